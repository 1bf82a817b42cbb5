"""Facts about the normal distribution."""

import numpy as np

from xspectral._base.points import Floats


def median(values: Floats) -> float:
    """Return that of some numbers. On a few hundred, `np.median` takes five times as long."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return float(
        parted[middle] if len(values) % 2 else (parted[:middle].max() + parted[middle]) / 2
    )


MEDIAN_SQUARE = 0.4549
"""The median of the square of a standard normal variable."""
NORMAL_95 = 1.959964
"""How many standard deviations hold 95%, to each side."""
