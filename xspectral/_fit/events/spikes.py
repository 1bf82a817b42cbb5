"""Spikes: runs of up to 16 points that leave the record abruptly, and return as abruptly."""

from dataclasses import replace

import numpy as np

from xspectral._base.normal import median
from xspectral._base.points import Flags, Floats
from xspectral._fit.events.runs import Runs
from xspectral._fit.events.series import Series
from xspectral._fit.events.tails import AROUND, CANDIDATE, NEAR, TAIL, chances, recurring, typical
from xspectral._linear.regression import Regression, sums_from
from xspectral._model.nonstationarity import Events, Spikes

_SWEEPS, _REFINEMENTS = 4, 12
_APART = 2.5 * CANDIDATE  # A score that no Gaussian likelihood should be shown.
_FLAT = 0.8  # The share of a run's gain that one step gives, if the run is flat.
_NOISY = 0.1  # The share of noise in the variance of predicting a point.
_TAPER = 3.0  # A run whose peak is this many times its ends rose by degrees, as no error does.


def find_spikes(series: Series, last: Events, keep_apart: bool = False) -> Spikes:
    """Weigh the spikes anew, beginning from the `last` and given its jumps."""
    if series.short:
        return Spikes()
    points, regression = series.sample.points, series.with_steps(last.jumps)
    band, known = regression.whitener.band, last.spikes.at(series.sample.rows)
    marked, spared = np.zeros(len(points), bool), np.zeros(len(points))
    marked[known.rows], spared[known.rows] = known.apart > 0.5, known.apart - known.chance
    bare = regression.residual(series.values).weighted
    # Set the marked points free, mark the runs that stand out without them, and so on.
    for left in reversed(range(_SWEEPS + 1)):
        runs = Runs.of(marked & series.usable)
        sizes, weighted = _set_free(series, regression, runs, bare)
        scores = series.scores(weighted)
        scores[runs.rows] = np.nan
        level = series.usual(scores, series.precision)
        if not left or not _mark(band, weighted, scores, level, series.bar, marked):
            break
    if not 0 < len(rows := runs.rows) < len(points):
        return Spikes()

    single, lengths = np.flatnonzero(scores > TAIL * level), runs.lengths
    others = Runs(single, single + 1).freed(band, weighted, level, sizes, AROUND).scores
    of_runs, _, variance = runs.freed(band, weighted, level, sizes, AROUND)
    # The ends of a run say nothing of a far greater spike inside it, so each is judged alone too.
    of_points = Runs(rows, rows + 1).freed(band, bare, level, 0 * sizes, AROUND).scores
    firsts, stepping = runs.firsts, _stepping(series, runs, sizes, bare, weighted, level)
    # An end of a run that is an end of the series too says nothing.
    ends = np.abs(sizes[[runs.start, runs.stop - 1]]) * [runs.start > 0, runs.stop < len(sizes)]
    tapered = np.maximum.reduceat(np.abs(sizes[rows]), firsts) > _TAPER * ends.max(axis=0)
    of_runs[stepping | tapered] = 0.0
    of_points[of_points <= of_runs.repeat(lengths)] = 0.0
    of_points[(stepping | (lengths == 1)).repeat(lengths)] = 0.0
    # Beyond a long gap a quiet record promises nothing, and the model's own variance holds.
    unknown = (variance - points.known)[rows] - 1 / median(series.precision[series.usable])
    least = np.clip(unknown / series.values.var(), 1e-100, 1)
    most = np.maximum.reduceat(sizes[rows] ** 2 / variance[rows] / least, firsts)
    of_runs = np.minimum(of_runs, most)
    candidates = np.append(of_runs, of_points)
    moves = np.append(np.add.reduceat(sizes[rows], firsts), sizes[rows])
    ordinary = recurring(candidates, moves, len(points))
    chance = chances(candidates / ordinary, others / ordinary, series.share)
    chance = np.maximum(chance[: len(lengths)].repeat(lengths), chance[len(lengths) :])
    alone = points.x[runs.stop - 1] - points.x[runs.start] < np.ptp(points.x) / len(points) / 10
    isolated = np.maximum((of_runs * alone).repeat(lengths), of_points)
    # Where there is no noise, a real extreme is the signal's.
    noisy = np.minimum(series.nugget * series.precision[rows] / _NOISY, 1)
    apart = noisy * np.interp(isolated, [CANDIDATE, _APART], [0, 1])
    apart = np.max([apart, chance, keep_apart * spared[rows]], axis=0)
    # A model far from the truth can expect anything, and must not then be fitted to that.
    rest = points.y[sizes == 0]
    low, high = rest.min(), rest.max()
    expected = (points.y - sizes)[rows].clip(2 * low - high, 2 * high - low)
    found = Spikes(rows, points.x[rows], points.y[rows], expected, variance[rows], apart, chance)
    return _with_copies(series, found[apart > 0])


def _set_free(
    series: Series, regression: Regression, runs: Runs, weighted: Floats
) -> tuple[Floats, Floats]:
    """Return how far the runs lie from what all the rest expects, and r once they are there.

    Runs are linked only weakly, so conjugate gradients that solve each alone end in a few steps.
    """
    (sizes, direction), last = np.zeros((2, len(weighted))), np.inf
    for _ in range(_REFINEMENTS if len(runs.start) else 0):
        moves = runs.freed(regression.whitener.band, weighted, sizes, sizes).moves
        if (gain := float(moves @ weighted)) <= typical(series.scores(weighted)) / 100:
            break
        direction, last = moves + gain / last * direction, gain
        response = regression.residual(direction).weighted
        # A run at an end may be the same as a step, and then has nothing left to explain.
        step = gain / max(float(direction @ response), 1e-6 * gain)
        sizes, weighted = sizes + step * direction, weighted - step * response
    return sizes, weighted


def _mark(
    band: Floats, weighted: Floats, scores: Floats, level: Floats, bar: float, marked: Flags
) -> bool:
    """Mark the outlying points of the best runs that pass a `bar`. Say whether any are new."""
    # Taken alone, the end of a run has at least half of the run's score.
    if not len(ends := np.flatnonzero(scores > bar / 3 * level)):
        return False
    runs, unmoved = Runs.between(ends), np.zeros(len(band))
    of_runs, taken, chosen = runs.freed(band, weighted, level, unmoved).scores, unmoved > 0, []
    passing = np.flatnonzero((of_runs > bar) & (runs.lengths < len(band)))
    for run in passing[np.argsort(-(of_runs / runs.lengths)[passing])].tolist():
        if not taken[(start := runs.start[run]) : (stop := runs.stop[run])].any():
            taken[max(start - NEAR, 0) : stop + NEAR] = True
            chosen.append(run)
    if not chosen:
        return False
    best = Runs(runs.start[chosen], runs.stop[chosen])
    _, moves, variance = best.freed(band, weighted, level, unmoved)
    new = (moves**2 > CANDIDATE / 2 * variance * level) & ~marked
    marked |= new
    return bool(new.any())


def _stepping(
    series: Series, runs: Runs, sizes: Floats, bare: Floats, weighted: Floats, level: Floats
) -> Flags:
    """Say which runs a step explains better. r is `bare` with them, and `weighted` without."""
    information, firsts = series.regression.whitener.step_information, runs.firsts
    both = sums_from(np.column_stack([bare, weighted])) ** 2
    scores = np.vstack([both / np.where(information > 0, information, np.inf)[:, None], [0, 0]])
    rows = runs.rows
    instead, besides = np.maximum.reduceat(np.maximum(scores[rows], scores[rows + 1]), firsts).T
    gain = np.add.reduceat((sizes * bare)[rows], firsts)
    at_end = (runs.start == 0) | (runs.stop == len(sizes))
    # At an end of the record a step is a flat run, which is one if it lasts.
    lasting = (runs.lengths > NEAR) & (instead > _FLAT * gain)
    # Beside a close neighbour, moving one point gains nearly as much as the step that it follows.
    return np.where(at_end, lasting, (instead > gain) & (besides > TAIL * level[runs.start]))


def _with_copies(series: Series, spikes: Spikes) -> Spikes:
    """Let the copies of a spike share its fate, and number them all by their rows in the record."""
    y, places = series.sample.points.y, np.arange(len(series.usable))
    original, number = np.maximum.accumulate(places * series.usable), np.full(len(y), -1)
    number[spikes.rows] = np.arange(len(spikes))
    places = np.flatnonzero((number[original] >= 0) & (y == y[original]))
    return replace(spikes[number[original[places]]], rows=series.sample.rows[places])
