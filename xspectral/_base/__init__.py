"""What every layer shares: plain points, options, errors and numerical tools."""
