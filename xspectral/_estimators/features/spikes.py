"""Spikes: runs of up to 16 points that leave the record abruptly, and return as abruptly.

With r = Qy, setting a run S free moves it by Q_SS⁻¹ r_S. Its score is that of the less abrupt of
its two ends, over what is usual there and what its neighbours are left with.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Flags, Floats, Integers
from xspectral._estimators.features.series import Series
from xspectral._estimators.features.tails import AROUND, CANDIDATE, NEAR, TAIL, chances, usual
from xspectral._estimators.regression import Regression
from xspectral._estimators.whitener import REACH
from xspectral._model.unevenness import Events, Spikes

_LONGEST = REACH - NEAR
_LONGEST_AT_END = 2  # A longer run at an end of the record never returns, and so is a jump.
_SWEEPS, _REFINEMENTS = 4, 12
_APART = 2.5 * CANDIDATE  # A score that no Gaussian likelihood should be shown.
_TAPER = 3.0  # A run whose peak is this many times its ends rose by degrees, as no error does.
_FLAT = 0.25  # The most that the top of a bed varies, over its height, beyond the noise.
_ONE_PLACE = 0.1  # Of the mean step. Repeats share an error, and make no bed.
_RECURRING = 2.5  # More beds than this, beyond those that spikes make by chance, are signal.


class _Runs(NamedTuple):
    start: Integers
    stop: Integers

    @classmethod
    def of(cls, marked: Flags) -> "_Runs":
        start, stop = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).T
        short = stop - start <= _LONGEST
        return cls(start[short], stop[short])

    @property
    def rows(self) -> Integers:
        lengths = self.stop - self.start
        return np.arange(lengths.sum()) + np.repeat(self.stop - np.cumsum(lengths), lengths)


def find_spikes(series: Series, last: Events, beds: bool) -> tuple[Spikes, bool]:
    """Weigh the spikes anew, beginning from the `last`. Also say whether beds recur."""
    sample, regression = series.sample, series.with_steps(last.jumps)
    band, floor = regression.whitener.band, series.resolution**2 * series.precision
    raw, held = sample.points.y - series.known, last.trimmed.spikes.likely.at(sample.rows)
    values, marked = raw.copy(), np.zeros(len(raw), bool)
    values[held.rows], marked[held.rows] = held.expected - series.known[held.rows], True
    for sweep in range(_SWEEPS + 1):
        runs = _Runs.of(marked & series.usable)
        kept = np.isin(np.arange(len(raw)), runs.rows)
        values, weighted = _set_free(series, regression, np.where(kept, values, raw), runs)
        scores = series.scores(weighted)
        level = usual(np.where(kept, np.nan, scores), floor)
        if sweep == _SWEEPS or not _mark(band, weighted, scores > TAIL * level, level, marked):
            break
    if not len(rows := runs.rows):
        return Spikes(), beds

    variance, sizes = np.zeros(len(raw)), raw - values
    single = np.flatnonzero(~kept & (scores > TAIL * level))
    others = _scores(band, weighted, sizes, level, single, single + 1, variance)
    own = _scores(band, weighted, sizes, level, *runs, variance)
    tapered, flat = _shapes(sizes, np.sqrt(variance * level), runs)
    lengths, clear = runs.stop - runs.start, own > _APART
    x = sample.points.x
    alone = x[runs.stop - 1] - x[runs.start] < np.ptp(x) / len(x) * _ONE_PLACE
    flat &= ~alone
    by_chance = 2 * np.sum(clear & alone) ** 2 / len(raw)
    beds = beds or bool(np.sum(flat & clear) > _RECURRING + by_chance)
    own[tapered | (flat & beds)] = 0.0
    # The ends of a run say nothing of a far greater spike inside it, which is judged by itself too.
    shared, own_rows = np.repeat(lengths > 1, lengths), np.repeat(own, lengths)
    bare, singly = regression.residual(raw).weighted if shared.any() else weighted, np.zeros(len(rows))
    singly[shared] = _scores(band, bare, 0 * raw, level, rows[shared], rows[shared] + 1, 0 * raw)
    singly[singly <= own_rows] = 0.0
    of_runs, of_points = np.split(chances(np.append(own, singly), others, series.share), [len(own)])
    chance = np.maximum(np.repeat(of_runs, lengths), of_points)
    isolated = np.maximum(own_rows * np.repeat(alone, lengths), singly)
    apart = np.maximum(np.interp(isolated, [CANDIDATE, _APART], [0, 1]), chance)
    points, expected = sample.points[rows], (values + series.known)[rows]
    found = Spikes(rows, points.x, points.y, expected, variance[rows], apart, chance)
    return _with_copies(series, found[apart > 0]), beds


def _set_free(
    series: Series, regression: Regression, values: Floats, runs: _Runs
) -> tuple[Floats, Floats]:
    """Give the runs what the other points expect. Return the values, and Q times their residual."""
    for _ in range(_REFINEMENTS):
        weighted = regression.residual(values).weighted
        if not len(runs.start):
            break
        moved = _relax(regression.whitener.band, weighted, values, *runs)
        if moved <= 0.01 * np.nanmedian(series.scores(weighted)):
            break
    return values, weighted


def _shapes(sizes: Floats, errors: Floats, runs: _Runs) -> tuple[Flags, Flags]:
    """Say which runs taper towards both ends, and which have a flat top."""
    rows, lengths = runs.rows, runs.stop - runs.start
    firsts = np.cumsum(lengths) - lengths
    high, error = (np.maximum.reduceat(each[rows], firsts) for each in (sizes, errors))
    low = np.minimum.reduceat(sizes[rows], firsts)
    peak = np.maximum(high, -low)
    ends = np.maximum(np.abs(sizes[runs.start]), np.abs(sizes[runs.stop - 1]))
    return peak > _TAPER * ends, high - low < _FLAT * peak + 2 * error


def _with_copies(series: Series, spikes: Spikes) -> Spikes:
    """Let the copies of a spike share its fate, and number them all by their rows in the record."""
    y, places = series.sample.points.y, np.arange(len(series.usable))
    original = np.maximum.accumulate(places * series.usable)
    places = np.flatnonzero(np.isin(original, spikes.rows) & (y == y[original]))
    found = spikes[np.searchsorted(spikes.rows, original[places])]
    return replace(found, rows=series.sample.rows[places])


@compiled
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


@compiled
def _left(band: Floats, weighted: Floats, start: int, stop: int, moves: Floats, at: int) -> float:
    """Return r at one point, once a run has been moved."""
    left = weighted[at]
    for i in range(max(start, at - REACH + 1), min(stop, at + REACH)):
        left -= band[min(i, at), abs(i - at)] * moves[i - start]
    return left


@compiled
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


@compiled
def _relax(
    band: Floats, weighted: Floats, values: Floats, starts: Integers, stops: Integers
) -> float:
    """Move each run in turn to where the others put it. Return the largest score of a move."""
    work, largest = np.empty((_LONGEST + 1, _LONGEST)), 0.0
    for start, stop in zip(starts, stops):  # noqa: B905
        _freed(band, weighted, start, stop, work)
        for i in range(start, stop):
            values[i] -= work[-1, i - start]
            largest = max(largest, work[-1, i - start] * weighted[i])
        for at in range(max(start - REACH, 0), min(stop + REACH, len(band))):
            weighted[at] = _left(band, weighted, start, stop, work[-1], at)
    return largest


def _mark(band: Floats, weighted: Floats, suspect: Flags, level: Floats, marked: Flags) -> int:
    """Mark the outlying points of the best runs that lie apart. Return how many are new."""
    merit, stops = _best_runs(band, weighted, suspect, level)
    starts = np.flatnonzero(merit)
    return _take(band, weighted, level, starts[np.argsort(-merit[starts])], stops, marked)


@compiled
def _best_runs(
    band: Floats, weighted: Floats, suspect: Flags, level: Floats
) -> tuple[Floats, Integers]:
    """Return the merit and the stop of the best run that starts at each point."""
    count, work = len(band), np.empty((_LONGEST + 1, _LONGEST))
    merit, stops = np.zeros(count), np.zeros(count, np.int64)
    for start in range(count):
        for stop in range(start + 1, min(start + _LONGEST * suspect[start], count) + 1):
            last, at_end = stop - start - 1, start == 0 or stop == count
            if not suspect[stop - 1] or (at_end and last >= _LONGEST_AT_END):
                continue
            _freed(band, weighted, start, stop, work)
            ends = min(work[-1, 0] ** 2 / work[0, 0], work[-1, last] ** 2 / work[last, last])
            beside = _beside(band, weighted, start, stop, work[-1], NEAR)
            score = ends / max(level[start], level[stop - 1], beside)
            if score > CANDIDATE and score / (last + 1) > merit[start]:
                merit[start], stops[start] = score / (last + 1), stop
    return merit, stops


@compiled
def _take(
    band: Floats, weighted: Floats, level: Floats, starts: Integers, stops: Integers, marked: Flags
) -> int:
    work, taken, added = np.empty((_LONGEST + 1, _LONGEST)), np.zeros(len(band), np.bool_), 0
    for start in starts:
        stop = stops[start]
        if taken[start:stop].any():
            continue
        taken[max(start - NEAR, 0) : stop + NEAR] = True
        _freed(band, weighted, start, stop, work)
        for i in range(stop - start):
            if work[-1, i] ** 2 > CANDIDATE / 2 * work[i, i] * level[start + i]:
                added += not marked[start + i]
                marked[start + i] = True
    return added


@compiled
def _scores(
    band: Floats,
    weighted: Floats,
    sizes: Floats,
    level: Floats,
    starts: Integers,
    stops: Integers,
    variance: Floats,
) -> Floats:
    """Score runs that have been moved by `sizes`, and write the `variance` of predicting them."""
    scores, work = np.empty(len(starts)), np.empty((_LONGEST + 1, _LONGEST))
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
    return scores
