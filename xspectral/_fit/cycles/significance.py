"""How often the background alone gives a peak of some height, anywhere in a range.

Each ordinate averages `degrees` exponentials. The `breadth` of a search is its range of angular
frequency, times the standard deviation of the locations.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from xspectral._base.points import Floats

_EXCESSES = np.geomspace(1e-3, 200, 128)  # Over the mean, in standard deviations.
_MOST_ABSORBED = 0.6  # Of a peak's excess. The first-order rule fails for a peak that gives more.


def log_count(height: Any, degrees: float, breadth: Any) -> Any:
    """Return the log of the number of peaks above `height` that chance would give.

    This is Rice's count of upcrossings for a χ² process, as Baluev (2008) uses it. The breadth
    gains 1 for the chance that the range starts above the height.
    """
    total = degrees * np.maximum(height, 1)
    rate = (degrees - 0.5) * np.log(total) - total - math.lgamma(degrees) - math.lgamma(0.5)
    return np.log1p(breadth) + rate


def threshold(chance: float, degrees: float, breadth: Any) -> Any:
    """Return the height whose p-value is `chance`."""
    return np.interp(np.log((1 + breadth) / -math.log1p(-chance)), *_rarities(degrees))


@lru_cache(maxsize=8)
def _rarities(degrees: float) -> tuple[Floats, Floats]:
    heights = 1 + _EXCESSES / np.sqrt(degrees)
    return -log_count(heights, degrees, 0), heights


def against_truth(height: Any, leverage: Any, included: Any = False) -> Floats:
    """Return the heights that would be as rare if the background were known, and not estimated.

    `leverage` is the weight that one ordinate has in the estimate. A peak that was `included` in it
    has raised its own background, and follows a beta process. One that was left out follows
    Fisher's F.
    """
    excess = np.maximum(height - 1, 1e-9)
    share = np.where(included, -np.minimum(leverage * excess, _MOST_ABSORBED), leverage * excess)
    return 1 + excess * np.log1p(share) / share


def against_estimate(height: Floats, leverage: Floats) -> Floats:
    """Undo `against_truth` for peaks that were included."""
    share = np.minimum(leverage * (height - 1), -np.log1p(-_MOST_ABSORBED))
    return 1 - (height - 1) * np.expm1(-share) / share
