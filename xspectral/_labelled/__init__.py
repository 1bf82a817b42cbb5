"""All of xarray and pint: reads input once, and labels, stores and plots results."""
