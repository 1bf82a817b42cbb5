"""Runs of consecutive points, and their shapes."""

from typing import NamedTuple, Self

import numpy as np

from xspectral._base.points import Flags, Floats, Integers
from xspectral._fit.events.tails import NEAR
from xspectral._linear.whitener import REACH

LONGEST = REACH - NEAR
_ONE_PLACE = 0.1  # Of the mean step.
_TAPER = 3.0  # A run whose peak is this many times its ends rose by degrees, as no error does.
_FLAT = 0.25  # The most that a flat top varies, over its height, beyond the noise.


class Runs(NamedTuple):
    """In rising order. Arguments have an entry for every point of the series."""

    start: Integers
    stop: Integers

    @classmethod
    def of(cls, marked: Flags) -> Self:
        """Return the runs of marked points that are no longer than `LONGEST`."""
        start, stop = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).T
        short = stop - start <= LONGEST
        return cls(start[short], stop[short])

    @property
    def lengths(self) -> Integers:
        return self.stop - self.start

    @property
    def rows(self) -> Integers:
        lengths = self.lengths
        return np.arange(lengths.sum()) + np.repeat(self.stop - np.cumsum(lengths), lengths)

    def marked(self, count: int) -> Flags:
        marked = np.zeros(count, bool)
        marked[self.rows] = True
        return marked

    def reduced(self, operation: np.ufunc, values: Floats) -> Floats:
        return operation.reduceat(values[self.rows], np.cumsum(self.lengths) - self.lengths)

    def alone(self, x: Floats) -> Flags:
        """Say which are one point, or its repeats."""
        return x[self.stop - 1] - x[self.start] < _ONE_PLACE * np.ptp(x) / len(x)

    def tapered(self, sizes: Floats) -> Flags:
        """Say which are small at their ends. One that is an end of the series too says nothing."""
        first, last = np.abs(sizes[self.start]), np.abs(sizes[self.stop - 1])
        ends = np.maximum(first * (self.start > 0), last * (self.stop < len(sizes)))
        return self.reduced(np.maximum, np.abs(sizes)) > _TAPER * ends

    def flat(self, sizes: Floats, errors: Floats) -> Flags:
        high, low = self.reduced(np.maximum, sizes), self.reduced(np.minimum, sizes)
        return high - low < _FLAT * np.maximum(high, -low) + 2 * self.reduced(np.maximum, errors)
