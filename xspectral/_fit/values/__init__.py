"""Values that are skewed, bounded, censored, circular, averaged or from several instruments."""
