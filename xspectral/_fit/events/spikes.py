"""Spikes: runs of up to 16 points that leave the record abruptly, and return as abruptly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Flags, Floats
from xspectral._fit.events import freeing
from xspectral._fit.events.runs import Runs
from xspectral._fit.events.series import Series
from xspectral._fit.events.tails import (
    CANDIDATE,
    NEAR,
    TAIL,
    chances,
    showers,
    typical,
    usual,
)
from xspectral._linear.regression import Regression, sums_from
from xspectral._model.nonstationarity import Events, Spikes

_SWEEPS, _REFINEMENTS = 4, 12
_RELAXED = 0.01  # A move, as a share of the usual score.
_APART = 2.5 * CANDIDATE  # A score that no Gaussian likelihood should be shown.
_NOISY = 0.1  # The share of noise in the variance of predicting a point.
_STEP_MARGIN = 1.05  # At an end of the record, a step and a spike are the same.


class _Freed(NamedTuple):
    """A series whose suspect runs have been given what the other points expect."""

    runs: Runs
    values: Floats
    weighted: Floats
    """Q times their residual."""
    scores: Floats
    level: Floats
    """The score of each point that is in no run, and what is usual there."""


def find_spikes(series: Series, last: Events) -> Spikes:
    """Weigh the spikes anew, beginning from the `last` and given its jumps."""
    points, regression = series.sample.points, series.with_steps(last.jumps)
    raw, band = points.y - series.known, regression.whitener.band
    freed = _freed(series, regression, last.trimmed.spikes.likely)
    runs, values, weighted, scores, level = freed
    if not 0 < len(rows := runs.rows) < len(raw):
        return Spikes()

    variance = np.zeros(len(raw))
    sizes = raw - values
    single = np.flatnonzero(scores > TAIL * level)
    others = freeing.scores_of(band, weighted, sizes, level, single, single + 1, variance)
    of_runs = freeing.scores_of(band, weighted, sizes, level, *runs, variance)
    # The ends of a run say nothing of a far greater spike inside it, so each is judged alone too.
    bare, unused = regression.residual(raw).weighted, np.zeros((2, len(raw)))
    of_points = freeing.scores_of(band, bare, unused[0], level, rows, rows + 1, unused[1])
    stepping = _stepping(regression, freed, sizes, np.sqrt(variance * level), bare)
    of_runs[stepping | runs.tapered(sizes)] = 0.0
    shared = np.repeat(of_runs, runs.lengths)
    of_points[(of_points <= shared) | np.repeat(stepping | (runs.lengths == 1), runs.lengths)] = 0.0

    candidates = np.append(of_runs, of_points)
    moves = np.append(runs.reduced(np.add, sizes), sizes[rows])
    ordinary = showers(candidates, moves, values + series.known)
    chance = chances(candidates / ordinary, others / ordinary, series.share)
    chance = np.maximum(np.repeat(chance[: len(of_runs)], runs.lengths), chance[len(of_runs) :])
    isolated = np.maximum(shared * np.repeat(runs.alone(points.x), runs.lengths), of_points)
    apart = np.interp(isolated, [CANDIDATE, _APART], [0, 1])
    if series.noise is not None:  # Where there is no noise, a real extreme is the signal's.
        apart *= np.minimum((series.noise * series.precision)[rows] / _NOISY, 1)
    apart, rest = np.maximum(apart, chance), np.delete(points.y, rows)
    # A model far from the truth can expect anything, and must not then be fitted to that.
    limits = rest.min() - np.ptp(rest), rest.max() + np.ptp(rest)
    expected = np.clip((values + series.known)[rows], *limits)
    found = Spikes(rows, points.x[rows], points.y[rows], expected, variance[rows], apart, chance)
    return _with_copies(series, found[apart > 0])


def _freed(series: Series, regression: Regression, held: Spikes) -> _Freed:
    """Set the `held` points free, then the runs that stand out without them, and so on."""
    raw, held = series.sample.points.y - series.known, held.at(series.sample.rows)
    band, floor = regression.whitener.band, series.least_change**2 * series.precision
    values, marked = raw.copy(), np.zeros(len(raw), bool)
    values[held.rows], marked[held.rows] = held.expected - series.known[held.rows], True
    for sweep in range(_SWEEPS + 1):
        runs = Runs.of(marked & series.usable)
        free = runs.marked(len(raw))
        values, before = np.where(free, values, raw), None
        for _ in range(_REFINEMENTS):
            after = np.array([values, regression.residual(values).weighted])
            before = after if before is None else _downhill(before, after)
            values, weighted = before.copy()
            scores = np.where(free, np.nan, series.scores(weighted))
            negligible = _RELAXED * typical(scores)
            if not free.any() or freeing.relax(band, weighted, values, *runs) <= negligible:
                break
        level = usual(scores, np.maximum(floor, series.least_usual))
        suspect, bar = scores > TAIL * level, series.caution * CANDIDATE
        if sweep == _SWEEPS or not freeing.mark(band, weighted, suspect, level, bar, marked):
            break
    return _Freed(runs, values, weighted, scores, level)


def _downhill(before: Floats, after: Floats) -> Floats:
    """Shorten a move that raised the misfit, as runs that the band takes for unrelated can.

    Each argument holds the values, and Q times their residual.
    """
    move = after[0] - before[0]
    first, last = move @ before[1], move @ after[1]
    if first + last <= 0:
        return after
    return before + (after - before) * (first / (first - last) if first < 0 else 0.0)


def _stepping(
    regression: Regression, freed: _Freed, sizes: Floats, errors: Floats, bare: Floats
) -> Flags:
    """Say which runs a step explains better. `bare` is Q times the residual that holds them."""
    runs, information = freed.runs, regression.whitener.step_information

    def best_step(weighted: Floats) -> Floats:
        scores = sums_from(weighted) ** 2 / np.where(information > 0, information, np.inf)
        return runs.reduced(np.maximum, np.maximum(scores, np.append(scores[1:], 0.0)))

    gain, at_end = runs.reduced(np.add, sizes * bare), (runs.start == 0) | (runs.stop == len(sizes))
    # Beside a close neighbour, moving one point gains nearly as much as the step that it follows.
    better = best_step(bare) > np.where(at_end, _STEP_MARGIN, 1.0) * gain
    remains = best_step(freed.weighted) > TAIL * freed.level[runs.start]
    never_returns = at_end & (runs.lengths > NEAR)
    return (better & remains) | (never_returns & runs.flat(sizes, errors))


def _with_copies(series: Series, spikes: Spikes) -> Spikes:
    """Let the copies of a spike share its fate, and number them all by their rows in the record."""
    y, places = series.sample.points.y, np.arange(len(series.usable))
    original = np.maximum.accumulate(places * series.usable)
    places = np.flatnonzero(np.isin(original, spikes.rows) & (y == y[original]))
    found = spikes[np.searchsorted(spikes.rows, original[places])]
    return replace(found, rows=series.sample.rows[places])
