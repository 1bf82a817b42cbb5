"""How often the background alone gives a peak of some height, anywhere in a range."""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from xspectral._base.points import Floats


@dataclass(frozen=True)
class Trials:
    """A search of a periodogram whose ordinates each average `degrees` exponentials."""

    degrees: float
    breadth: float
    """The range of angular frequency, times the standard deviation of the locations."""

    def log_count(self, height: Floats) -> Floats:
        """Return the log of the number of peaks above `height` that chance would give.

        This is Rice's count of upcrossings for a χ² process, as Baluev (2008) uses it, plus the
        chance that the range starts above.
        """
        degrees, total = self.degrees, self.degrees * np.maximum(height, 1)
        trials = self.breadth * np.sqrt(total / np.pi) + total / (total - degrees + 1)
        return np.log(trials) + (degrees - 1) * np.log(total) - total - lgamma(degrees)

    def p_value(self, height: Floats) -> Floats:
        return -np.expm1(-np.exp(self.log_count(height)))

    def threshold(self, chance: float) -> float:
        """Return the height whose p-value is `chance`."""
        heights = 1 + np.geomspace(1e-3, 200, 256) / np.sqrt(self.degrees)
        return float(np.interp(-np.log(-np.log1p(-chance)), -self.log_count(heights), heights))


def discounted(height: Floats, doubt: Floats | float) -> Floats:
    """Lower heights to those that would be as rare if the background were known exactly.

    `doubt` is the variance of its logarithm, times the degrees of the height.
    """
    return 1 + np.log1p(doubt * np.maximum(height - 1, 0)) / doubt
