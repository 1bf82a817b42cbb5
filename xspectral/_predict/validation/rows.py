"""Cross-validation of the points that one section of a record answers for."""

from typing import NamedTuple

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Flags, Floats, Integers, Points
from xspectral._linear.measurements import observe
from xspectral._linear.neighbourhood import RunMeans
from xspectral._linear.system import EXACT_POINTS
from xspectral._model.interface import Model
from xspectral._model.local import Locality
from xspectral._predict.kriging.distribution import Distribution
from xspectral._predict.kriging.predictor import Predictor
from xspectral._predict.validation.omission import Omission, joined

_STRETCH = 2048  # Points that are solved for at a time.
_BATCH = 128


class Results(NamedTuple):
    """Of some points, each of which was withheld."""

    prediction: Floats
    variance: Floats
    residual: Floats
    """The error over its standard deviation."""
    outlier: Floats | Flags
    linear: Floats
    """Linear interpolation under the same omission."""
    inside: Floats | Flags
    """Whether the value lies in its 95% interval."""
    error: Floats
    linear_error: Floats


class Withheld(NamedTuple):
    """Points, and the rows of their `Results`."""

    points: Points
    results: Floats

    def look_up(self, x: Floats, y: Floats, *others: Floats) -> tuple[Integers, Floats]:
        """Return the rows that are among the points, and their results.

        `others` are the rows' error variances and covariates, as far as the points have them.
        """
        points = self.points
        valid = (x >= points.x[0]) & (x <= points.x[-1]) & ~np.isnan([y, *others]).any(axis=0)
        rows = np.flatnonzero(valid)
        index = np.searchsorted(points.x, x[rows])
        tied = np.searchsorted(points.x, x[rows], "right") > index + 1
        if tied.any():
            columns = [points.x, points.y]
            columns += [] if points.error_variance is None else [points.error_variance]
            columns += [] if points.covariates is None else list(points.covariates.T)
            keys = np.rec.fromarrays(columns)
            wanted = np.rec.fromarrays([column[rows[tied]] for column in (x, y, *others)])
            order = np.lexsort(columns[::-1])
            index[tied] = order[np.searchsorted(keys[order], wanted)]
        return rows, self.results[:, index]


def validate(
    predictor: Predictor,
    model: Model,
    terms: TrendTerms,
    gap: float | None,
    spikes: tuple[float, float],
    outliers: Integers,
) -> Withheld:
    """Predict each point without itself, or without all the points within `gap` / 2 of it.

    `spikes` are the share and the variance of those that an observation may be. `outliers` are
    the rows of the record to flag.
    """
    trend, section, scales, _ = predictor
    points, exact = section.points, section.total <= EXACT_POINTS
    design = terms.design_of(points, trend.centre)
    # In this basis the coefficients are zero, and have unit covariance.
    data = observe(model, points, design @ trend.root)
    data.columns[0] -= design @ trend.coefficients[:, 0]
    prior = np.sqrt(terms.prior_precision)[:, None] * np.hstack([-trend.coefficients, trend.root])
    runs = RunMeans.of(model.kernel, data, section.offset)
    wide = Omission(model.kernel, runs, *_holes(points.x, gap), exact)
    own = section.own
    errors, variance = np.full((2, len(points)), np.nan)
    outlier = np.isin(section.offset + np.arange(len(points)), outliers)
    for stretch, _ in section.stretches(_STRETCH, _STRETCH // 4):
        if stretch.stop > own.start and stretch.start < own.stop:
            errors[stretch], variance[stretch] = _withhold(wide, prior, stretch.start, stretch.stop)
    mean, spread = points.y - errors + trend.jumps.mean(points.x), np.zeros(len(points))
    if scales is not None:
        of_repeats = np.maximum(data.noise - (model.nugget + points.known), 0)
        points, near = scales.points, Locality._make([*scales.at(points.x), np.zeros(len(points))])
        signal, spread = np.maximum(variance - data.noise, 0), near.spread
        variance = near.factor(signal) * signal + scales.noise * np.exp(spread / 2) + near.doubt
        variance += of_repeats
    errors, none = errors if scales is None else points.y - mean, np.zeros(len(points))
    expected = Distribution(mean, variance, spread, none, none, *spikes)
    inside = np.abs(errors) <= expected.quantiles((0.975,))[0] - mean
    linear = interpolated(points, gap)
    residual = errors / np.sqrt(expected.variance)
    missed = errors, points.y - linear
    results = Results(mean, expected.variance, residual, outlier, linear, inside, *missed)
    return Withheld(points[own], np.array(results, float)[:, own])


def _holes(x: Floats, gap: float | None) -> tuple[Integers, Integers]:
    """Return the first point that is left out with each, and the first after those."""
    if gap is None:
        return np.arange(len(x)), np.arange(1, len(x) + 1)
    half = gap / 2 * (1 + 1e-7)  # On a grid, rounding must not decide about the points at the ends.
    return np.searchsorted(x, x - half), np.searchsorted(x, x + half, "right")


def _withhold(omission: Omission, prior: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
    """Return the errors of universal kriging, and their variances.

    The rows of `prior` are the trend's prior, as whitened observations of the columns.
    """
    if not omission.exact:
        lows = range(start, stop, _BATCH)
        columns, variance, _ = joined(*(omission.errors(k, min(k + _BATCH, stop)) for k in lows))
        return columns[:, 0], variance + (columns[:, 1:] ** 2).sum(axis=1)
    # The trend is estimated again from what each point leaves.
    columns, variance, products = omission.errors(start, stop)
    left, products = columns[:, 1:], products + prior.T @ prior
    # A term that only the withheld points determine gets a vast variance, and no failure.
    information = products[:, 1:, 1:] + 1e-13 * np.eye(left.shape[1])
    solved = np.linalg.solve(information, left[:, :, None])[:, :, 0]
    shift = (solved * products[:, 1:, 0]).sum(axis=1)
    return columns[:, 0] - shift, variance + np.abs((solved * left).sum(axis=1))


def interpolated(points: Points, gap: float | None) -> Floats:
    """Interpolate linearly across each point's hole, between the means at the nearest locations."""
    x, y, (first, last) = points.x, points.y, _holes(points.x, gap)
    location = np.append(0, np.cumsum(x[1:] > x[:-1]))
    counts = np.bincount(location)[location]
    means = np.bincount(location, y)[location] / counts
    before = np.where(first > 0, first - 1, np.minimum(last, len(x) - 1))
    after = np.where(last < len(x), last, before)
    span = x[after] - x[before]
    across = np.divide(x - x[before], span, out=np.zeros(len(x)), where=span > 0)
    linear = means[before] + across * (means[after] - means[before])
    repeats = means + (means - y) / np.maximum(counts - 1, 1)
    linear = np.where(last - first < counts, repeats, linear)
    return np.where(last - first < len(x), linear, np.nan)
