"""Facts about the normal distribution."""

MEDIAN_SQUARE = 0.4549
"""The median of the square of a standard normal variable."""
