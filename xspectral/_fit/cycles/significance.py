"""How often the background alone gives a peak of some height, anywhere in a range."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from xspectral._base.points import Floats

_START = 0.7  # A breadth that stands for the chance that the range starts above the height.
_EXCESSES = np.geomspace(1e-3, 200, 128)  # Over the mean, in standard deviations.
_MOST_ABSORBED = 0.6  # Of a peak's excess. The first-order rule fails for a peak that gives more.


@dataclass(frozen=True)
class Trials:
    """A search of a periodogram whose ordinates each average `degrees` exponentials."""

    degrees: float
    breadth: Any
    """The range of angular frequency, times the standard deviation of the locations."""

    @classmethod
    def at(cls, omega: Any, low: float, high: float, degrees: float, spread: float) -> Self:
        """Return the trials that peaks at some frequencies of a range are held to.

        Half of the false alarms are shared evenly among the frequencies, and half among the
        octaves. Otherwise a slow cycle would be held to the count of all the fast ones.
        """
        high = max(high, low * (1 + 1e-9))
        density = 1 / (high - low) + 1 / (
            np.minimum(np.maximum(omega, low), high) * math.log(high / low)
        )
        return cls(degrees, 2 * spread / density)

    def log_count(self, height: Any) -> Floats:
        """Return the log of the number of peaks above `height` that chance would give.

        This is Rice's count of upcrossings for a χ² process, as Baluev (2008) uses it.
        """
        return np.log(self.breadth + _START) + _log_rate(height, self.degrees)

    def p_value(self, height: Any) -> Floats:
        return -np.expm1(-np.exp(self.log_count(height)))

    def threshold(self, chance: float) -> Any:
        """Return the height whose p-value is `chance`."""
        rarity = np.log((self.breadth + _START) / -math.log1p(-chance))
        return np.interp(rarity, *_rarities(self.degrees))


def _log_rate(height: Any, degrees: float) -> Floats:
    total = degrees * np.maximum(height, 1)
    return (degrees - 0.5) * np.log(total) - total - math.lgamma(degrees) - math.lgamma(0.5)


@lru_cache(maxsize=8)
def _rarities(degrees: float) -> tuple[Floats, Floats]:
    heights = 1 + _EXCESSES / np.sqrt(degrees)
    return -_log_rate(heights, degrees), heights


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
