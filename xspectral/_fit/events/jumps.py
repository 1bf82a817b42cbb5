"""Jumps: steps that are abrupt, that last, and that are too few to be the signal's own.

With r = Qy, the product of a step with the data is the sum of r from there on.
"""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._fit.events.series import Series
from xspectral._fit.events.tails import (
    AROUND,
    CANDIDATE,
    NEAR,
    TAIL,
    chances,
    p_value,
    typical,
    usual,
)
from xspectral._linear.regression import Regression, eliminated, sums_from
from xspectral._model.nonstationarity import Events, Jumps

# So many steps recur, and set the usual size of one: a share of the points, within limits.
_RECURRING, _FEWEST, _MOST = 0.01, 12, 128


def find_jumps(series: Series, last: Events) -> Jumps:
    """Weigh the jumps anew, among the `last` and any others, in the values less their spikes."""
    from scipy.special import chdtri

    if series.short:
        return Jumps()
    points, count = series.sample.points, len(series.values)
    values = series.values + (
        last.trimmed.spikes.at(series.sample.rows).replaced(points).y - points.y
    )
    information, held = _information(series), series.with_steps(last.jumps)
    weighted = held.residual(values).weighted
    scores = sums_from(weighted) ** 2 / information
    if not last.jumps and not (scores > series.bar * typical(series.scores(weighted))).any():
        return Jumps()
    # A jump that the model cannot absorb lifts the scores of all steps, but not those of points.
    level = _usual(series, weighted, information)
    recurring = int(min(np.clip(_RECURRING * count, _FEWEST, _MOST), count // 4 + 1))
    offered = [held.steps, _maxima(scores / level, series.bar, recurring)]
    if last.jumps:  # One of them may be better placed beside itself.
        bare = sums_from(series.regression.residual(values).weighted) ** 2 / information
        offered.append(_maxima(bare / level, CANDIDATE, len(last.jumps)))
    steps = _chosen(series.regression, values, np.unique(np.concatenate(offered)), level)
    if not len(steps):
        return Jumps()

    regression, terms = replace(series.regression, steps=steps), series.regression.design.shape[1]
    coefficients, _, weighted = regression.residual(values)
    size, variance = coefficients[terms:], regression.covariance.diagonal()[terms:]
    scores = sums_from(weighted) ** 2 / information
    level = usual(scores, _usual(series, weighted, information))
    ranked = np.sort(np.append(size**2 / variance / level[steps], np.nan_to_num(scores / level)))
    level *= max(ranked[-recurring] / chdtri(1, recurring / count), 1)
    others = (scores / level)[_maxima(scores / level, TAIL, count)]
    level = np.maximum(level[steps], _beside(scores, series.scores(weighted), steps))
    own = size**2 / (variance * level)
    chance = chances(own, others, series.share)
    # A doubtful jump is shrunk, and the doubt is left in its error.
    variance = variance * max(typical(series.scores(weighted)), 1)
    error = np.sqrt(chance * (variance + (1 - chance) * size**2))
    rarity = np.maximum(p_value(own, series.total), 1 - chance)
    return Jumps(points.x[steps - 1], points.x[steps], chance * size, error, rarity)[chance > 0]


def _information(series: Series) -> Floats:
    """Return that of a step before each point, given the trend. It is NaN where none can be."""
    regression, x = series.regression, series.sample.points.x
    whole, links = regression.whitener.step_information, sums_from(regression.weighted_design)
    left = whole - np.vecdot(links @ regression.covariance, links)
    possible = np.concatenate([[False], x[1:] > x[:-1]]) & (left > 1e-6 * whole)
    return np.where(possible, left, np.nan)


def _usual(series: Series, weighted: Floats, information: Floats) -> Floats:
    """Under noise the scores of steps are few and alike, so those of points bound their size."""
    return series.usual(series.scores(weighted), np.fmin(information, series.precision))


def _maxima(scores: Floats, above: float, most: int) -> Integers:
    """Return the highest of the scores that pass their neighbours."""
    from scipy.ndimage import maximum_filter1d

    scores = np.nan_to_num(scores)
    found = np.flatnonzero((scores > above) & (scores >= maximum_filter1d(scores, 2 * NEAR + 1)))
    return found[np.argsort(-scores[found])[:most]]


def _chosen(regression: Regression, values: Floats, offered: Integers, level: Floats) -> Integers:
    """Take the best step, judge the others given it, and so on. None may be near another."""
    if not len(offered):
        return offered
    left = regression.residual(values).values
    products = regression.products(lambda at: np.column_stack([at[:, None] >= offered, left[at]]))
    least, chosen, free = 1e-9 * products.diagonal()[:-1], [], np.ones(len(offered), bool)
    while (free := free & (products.diagonal()[:-1] > np.abs(least))).any():
        scores = products[-1, :-1][free] ** 2 / (products.diagonal()[:-1] * level[offered])[free]
        if scores.max() < CANDIDATE:
            break
        chosen.append(best := np.flatnonzero(free)[scores.argmax()])
        products = eliminated(products, np.array([best]))
        free &= np.abs(offered - offered[best]) > NEAR
    return np.sort(offered[chosen])


def _beside(of_steps: Floats, of_points: Floats, steps: Integers) -> Floats:
    """Return half the mean score that is left on both sides of each step, where that is highest."""
    means = []
    for reach in (NEAR, AROUND):
        offsets = np.arange(1, reach + 1)
        for scores, later in ((of_steps, offsets), (of_points, offsets - 1)):
            padded = np.pad(np.nan_to_num(scores), reach)
            means.append(padded[steps[:, None] + reach + np.append(-offsets, later)].mean(axis=1))
    return np.max(means, axis=0) / 2
