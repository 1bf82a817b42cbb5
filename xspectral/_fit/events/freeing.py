"""Compiled loops that set runs of points free, on the band of Q.

With r = Qy, setting a run S free moves it by Q_SS⁻¹ r_S. Its score is that of the less abrupt of
its two ends, over what is usual there and what its neighbours are left with.
"""

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Flags, Floats, Integers
from xspectral._fit.events.runs import LONGEST
from xspectral._fit.events.tails import AROUND, CANDIDATE, NEAR
from xspectral._linear.whitener import REACH


def _room() -> Floats:
    return np.empty((LONGEST + 1, LONGEST))


@inlined
def _freed(band: Floats, weighted: Floats, start: int, stop: int, work: Floats) -> None:
    """Write Q_SS⁻¹ to the first rows of `work`, and Q_SS⁻¹ r_S to its last."""
    size = stop - start
    for i in range(size):
        for j in range(size):
            work[i, j] = band[start + min(i, j), abs(i - j)]
    for k in range(size):  # Gauss-Jordan elimination, in place.
        pivot = 1 / max(work[k, k], 1e-12 * band[start + k, 0], 1e-200)
        work[k, k] = 1.0
        for j in range(size):
            work[k, j] *= pivot
        for i in range(size):
            if i != k:
                factor, work[i, k] = work[i, k], 0.0
                for j in range(size):
                    work[i, j] -= factor * work[k, j]
    for i in range(size):
        work[-1, i] = 0.0
        for j in range(size):
            work[-1, i] += work[i, j] * weighted[start + j]


@inlined
def _left(band: Floats, weighted: Floats, start: int, stop: int, moves: Floats, at: int) -> float:
    """Return r at one point, once a run has been moved."""
    left = weighted[at]
    for i in range(max(start, at - REACH + 1), min(stop, at + REACH)):
        left -= band[min(i, at), abs(i - at)] * moves[i - start]
    return left


@inlined
def _beside(
    band: Floats, weighted: Floats, start: int, stop: int, moves: Floats, reach: int
) -> float:
    """Return half the mean score that a run leaves to the points within `reach` of it."""
    total, count = 0.0, 0
    for at in range(max(start - reach, 0), min(stop + reach, len(band))):
        if not start <= at < stop and band[at, 0] > 0:
            total += _left(band, weighted, start, stop, moves, at) ** 2 / band[at, 0]
            count += 1
    return total / (2 * max(count, 1))


def relax(
    band: Floats, weighted: Floats, values: Floats, starts: Integers, stops: Integers
) -> float:
    """Move each run in turn to where the others put it. Return the largest score of a move."""
    return _relax(band, weighted, values, starts, stops, _room())


@compiled
def _relax(
    band: Floats, weighted: Floats, values: Floats, starts: Integers, stops: Integers, work: Floats
) -> float:
    largest = 0.0
    for run in range(len(starts)):
        start, stop = starts[run], stops[run]
        _freed(band, weighted, start, stop, work)
        for i in range(start, stop):
            values[i] -= work[-1, i - start]
            largest = max(largest, work[-1, i - start] * weighted[i])
        for at in range(max(start - REACH, 0), min(stop + REACH, len(band))):
            weighted[at] = _left(band, weighted, start, stop, work[-1], at)
    return largest


def mark(
    band: Floats, weighted: Floats, suspect: Flags, level: Floats, bar: float, marked: Flags
) -> int:
    """Mark the outlying points of the best runs that pass a `bar`. Return how many are new."""
    merit, stops, work = np.zeros(len(band)), np.zeros(len(band), np.int64), _room()
    _best_runs(band, weighted, suspect, level, bar, work, merit, stops)
    starts, taken, before = np.flatnonzero(merit), np.zeros(len(band), bool), marked.sum()
    for start in starts[np.argsort(-merit[starts])].tolist():
        if not taken[start : (stop := stops[start])].any():
            taken[max(start - NEAR, 0) : stop + NEAR] = True
            _mark_run(band, weighted, level, start, stop, work, marked)
    return int(marked.sum() - before)


@compiled
def _best_runs(
    band: Floats,
    weighted: Floats,
    suspect: Flags,
    level: Floats,
    bar: float,
    work: Floats,
    merit: Floats,
    stops: Integers,
) -> None:
    """Write the merit and the stop of the best run that starts at each point."""
    count = len(band)
    for start in range(count):
        for stop in range(start + 1, min(start + LONGEST * suspect[start], count) + 1):
            last = stop - start - 1
            if not suspect[stop - 1] or stop - start == count:
                continue
            _freed(band, weighted, start, stop, work)
            ends = min(work[-1, 0] ** 2 / work[0, 0], work[-1, last] ** 2 / work[last, last])
            beside = _beside(band, weighted, start, stop, work[-1], NEAR)
            score = ends / max(level[start], level[stop - 1], beside)
            if score > bar and score / (last + 1) > merit[start]:
                merit[start], stops[start] = score / (last + 1), stop


@compiled
def _mark_run(
    band: Floats,
    weighted: Floats,
    level: Floats,
    start: int,
    stop: int,
    work: Floats,
    marked: Flags,
) -> None:
    _freed(band, weighted, start, stop, work)
    for i in range(stop - start):
        if work[-1, i] ** 2 > CANDIDATE / 2 * work[i, i] * level[start + i]:
            marked[start + i] = True


def scores_of(
    band: Floats,
    weighted: Floats,
    sizes: Floats,
    level: Floats,
    starts: Integers,
    stops: Integers,
    variance: Floats,
) -> Floats:
    """Score runs that have been moved by `sizes`, and write the `variance` of predicting them."""
    scores = np.empty(len(starts))
    _score(band, weighted, sizes, level, starts, stops, variance, _room(), scores)
    return scores


@compiled
def _score(
    band: Floats,
    weighted: Floats,
    sizes: Floats,
    level: Floats,
    starts: Integers,
    stops: Integers,
    variance: Floats,
    work: Floats,
    scores: Floats,
) -> None:
    for run in range(len(starts)):
        start, stop = starts[run], stops[run]
        _freed(band, weighted, start, stop, work)
        for i in range(start, stop):
            variance[i] = work[i - start, i - start]
        ends = np.inf
        for i in (start, stop - 1):
            ends = min(ends, (sizes[i] + work[-1, i - start]) ** 2 / variance[i])
        near = _beside(band, weighted, start, stop, work[-1], NEAR)
        around = _beside(band, weighted, start, stop, work[-1], AROUND)
        scores[run] = ends / max(level[start], level[stop - 1], near, around)
