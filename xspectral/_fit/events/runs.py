"""Runs of consecutive points, and what the other points expect of them.

With r = Qy, a run S that is set free moves by Q_SS⁻¹ r_S, and Q_SS⁻¹ is the covariance of that.
"""

from typing import NamedTuple, Self

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Flags, Floats, Integers
from xspectral._fit.events.tails import NEAR
from xspectral._linear.whitener import REACH

LONGEST = REACH - NEAR


class Freed(NamedTuple):
    """Runs, each set free by itself."""

    scores: Floats
    """Of each run: that of its less abrupt end, over what is usual or is left to its neighbours."""
    moves: Floats
    variance: Floats
    """At every point of the series. They mean nothing where runs overlap."""


class Runs(NamedTuple):
    """Arguments have an entry for every point of the series."""

    start: Integers
    stop: Integers

    @classmethod
    def of(cls, marked: Flags) -> Self:
        """Return the runs of marked points that are no longer than `LONGEST`."""
        padded = np.concatenate([[False], marked, [False]])
        start, stop = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).T
        short = stop - start <= LONGEST
        return cls(start[short], stop[short])

    @classmethod
    def between(cls, ends: Integers) -> Self:
        """Return every run that begins and ends at some rising points."""
        each = cls(np.arange(len(ends)), np.searchsorted(ends, ends + LONGEST))
        return cls(np.repeat(ends, each.lengths), ends[each.rows] + 1)

    @property
    def lengths(self) -> Integers:
        return self.stop - self.start

    @property
    def firsts(self) -> Integers:
        """Where each run begins among the `rows`."""
        return self.lengths.cumsum() - self.lengths

    @property
    def rows(self) -> Integers:
        lengths = self.lengths
        return np.arange(lengths.sum()) + (self.stop - lengths.cumsum()).repeat(lengths)

    def freed(
        self, band: Floats, weighted: Floats, level: Floats, moved: Floats, reach: int = NEAR
    ) -> Freed:
        """The runs have `moved` so far already. Neighbours count out to `reach`."""
        found = Freed(np.empty(len(self.start)), *np.zeros((2, len(band))))
        _free(*self, band, weighted, level, moved, reach, np.empty((LONGEST, LONGEST)), *found)
        return found


@compiled
def _free(
    starts: Integers,
    stops: Integers,
    band: Floats,
    weighted: Floats,
    level: Floats,
    moved: Floats,
    reach: int,
    inverse: Floats,
    scores: Floats,
    moves: Floats,
    variance: Floats,
) -> None:
    for run in range(len(starts)):
        start, stop = starts[run], stops[run]
        size = stop - start
        for i in range(size):
            for j in range(size):
                inverse[i, j] = band[start + min(i, j), abs(i - j)]
        for k in range(size):  # Gauss-Jordan elimination, in place.
            pivot = 1 / max(inverse[k, k], 1e-12 * band[start + k, 0], 1e-200)
            inverse[k, k] = 1.0
            for j in range(size):
                inverse[k, j] *= pivot
            for i in range(size):
                if i != k:
                    factor, inverse[i, k] = inverse[i, k], 0.0
                    for j in range(size):
                        inverse[i, j] -= factor * inverse[k, j]
        ends, usual = np.inf, max(level[start], level[stop - 1])
        for i in range(start, stop):
            moves[i], variance[i] = 0.0, inverse[i - start, i - start]
            for j in range(size):
                moves[i] += inverse[i - start, j] * weighted[start + j]
            if i == start or i == stop - 1:
                ends = min(ends, (moved[i] + moves[i]) * (moved[i] + moves[i]) / variance[i])
        total, count = 0.0, 0
        for k in range(2 * reach):  # The neighbours, on each side in turn.
            at = stop + k // 2 if k % 2 else start - 1 - k // 2
            if 0 <= at < len(band) and band[at, 0] > 0:
                left = weighted[at]
                for i in range(max(start, at - REACH + 1), min(stop, at + REACH)):
                    left -= band[min(i, at), abs(i - at)] * moves[i]
                total, count = total + left * left / band[at, 0], count + 1
            if k + 1 == 2 * NEAR or k + 1 == 2 * reach:
                usual = max(usual, total / (2 * max(count, 1)))
        scores[run] = ends / usual
