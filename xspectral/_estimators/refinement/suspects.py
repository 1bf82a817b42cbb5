"""Points that would mislead a Gaussian likelihood: spikes, and some repeats of a location."""

from dataclasses import dataclass

import numpy as np

from xspectral._base.points import Floats, Integers, Points
from xspectral._estimators.statistics.sample import scatter

_NEIGHBOURS = np.array([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5])
_THRESHOLD = 6.0  # In ranges of the middle six neighbours, about nine standard deviations.
_MOST = 0.05  # Any more of the points, and they are the nature of the record.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class GrossSpikes:
    """Points far from all the values around them."""

    rows: Integers
    variance: float
    """Their squared deviations, spread over all the points."""
    share: float
    """Their part of the variance from one point to the next."""


NO_SPIKES = GrossSpikes(np.empty(0, np.int64), 0.0, 0.0)


@dataclass(frozen=True)
class Repeats:
    """Second and later points at a location."""

    rows: Integers
    contradict_nugget: bool = False


def find_repeats(points: Points, within: float, nugget: float | None) -> Repeats:
    """Find the repeats if they are all copies, or differ far more than a given nugget allows.

    Taken as new observations, copies would rule out any noise.
    """
    rows = np.flatnonzero(np.diff(points.x) <= within) + 1
    squares = (points.y[rows] - points.y[rows - 1]) ** 2 / 2
    if not squares.any():
        return Repeats(rows)
    known = 0.0 if points.error_variance is None else points.error_variance[rows].mean()
    if nugget is not None and squares.mean() > 25 * (nugget + known):
        return Repeats(rows, contradict_nugget=True)
    return Repeats(rows[:0])


def find_spikes(points: Points) -> GrossSpikes:
    """Find the spikes, unless together they are too small to matter."""
    y = points.y
    if len(y) < 4 * len(_NEIGHBOURS):
        return NO_SPIKES
    jumps = np.abs(np.diff(y))
    # Zeros are left out, so that each step of a rounded record is not a spike.
    some = jumps[scatter(len(jumps), 2**12)]
    typical = 1.5 * np.median(some[some > 0]) if some.any() else np.inf
    large = np.flatnonzero(jumps > _THRESHOLD * typical / 2)
    if not len(large):
        return NO_SPIKES

    rows = np.union1d(large, large + 1)
    deviation, spread = _against_neighbours(y, rows)
    spread = np.maximum(spread, typical)
    if points.error_variance is not None:
        spread = np.maximum(spread, np.sqrt(points.error_variance[rows]))
    far = np.abs(deviation) > _THRESHOLD * spread
    squares = float(deviation[far] @ deviation[far])
    share = min(2 * squares / float(jumps @ jumps), 1.0)
    if share < _NEGLIGIBLE or far.sum() > _MOST * len(y):
        return NO_SPIKES
    return GrossSpikes(rows[far], squares / len(y), share)


def _against_neighbours(y: Floats, rows: Integers) -> tuple[Floats, Floats]:
    """Return the deviations from the neighbours' median, and the range of the middle six."""
    around = rows[:, None] + _NEIGHBOURS
    outside = (around < 0) | (around >= len(y))
    ranked = np.sort(y[np.where(outside, rows[:, None] - _NEIGHBOURS, around)], axis=1)
    return y[rows] - ranked[:, 4:6].mean(axis=1), ranked[:, 7] - ranked[:, 2]
