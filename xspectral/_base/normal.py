"""Facts about the normal distribution."""

import numpy as np

from xspectral._base.points import Floats


def median(values: Floats) -> float:
    """Return that of some numbers. On a few hundred, `np.median` takes five times as long."""
    rising = np.sort(values)
    return float(rising[(len(values) - 1) // 2] + rising[len(values) // 2]) / 2


MEDIAN_SQUARE = 0.4549
"""The median of the square of a standard normal variable."""
NORMAL_95 = 1.959964
"""How many standard deviations hold 95%, to each side."""
