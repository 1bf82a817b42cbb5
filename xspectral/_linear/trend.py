"""The trend's coefficients, by generalised least squares."""

from copy import copy
from dataclasses import replace

import numpy as np

from xspectral._base.caching import with_cached
from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.normal import median
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._linear.blocks import lay_out
from xspectral._linear.measurements import noise_variance, observe
from xspectral._linear.regression import inverse
from xspectral._linear.system import EXACT_POINTS, factorise, standardised
from xspectral._linear.whitener import Whitener
from xspectral._model.interface import Estimate, Model, SeriesFit
from xspectral._model.kernel import Kernel
from xspectral._statistics.sample import Sample, scatter
from xspectral._statistics.summary import Summary

_GRID = 64
_DENSE_POINTS = 400
_SLOPE_RADIANS = 4.0  # In the record: where a fitted slope responds most.
_RISE_RADIANS = (12.0, 48.0)  # The lowest at which the data show how the spectrum rises.
_ONE_SIGMA = 0.8413
_MOST_SPREAD = 1.5  # Of a log variance. Beyond it the data, and not a normal tail, bound the mean.
_POLYNOMIAL_BLOCKS = 512  # Of each level. A polynomial is settled at coarse scales.
_MOST_POINTS = 2**17  # Of a first, unweighted fit.


def reliability(points: Points) -> Floats:
    """Return a weight for each point: one, unless its known error exceeds the record's scatter."""
    if (known := points.error_variance) is None:
        return np.ones(len(points))
    good = points.y[known <= (usual := median(known))]
    good -= good.sum() / len(good)
    scatter = good @ good / len(good) + usual
    return 1 / np.maximum(known / scatter, 1) if scatter else np.ones(len(points))


def least_squares(terms: TrendTerms, points: Points, centre: float) -> Floats:
    """Return the ordinary least-squares coefficients, or say why the terms cannot be told apart.

    Those of the sinusoids are left at zero.
    """
    free = terms.given
    if free.sum() == terms.powers <= 1:
        return free * (points.y @ (weights := reliability(points)) / weights.sum())
    if len(points) < free.sum() + 3:
        raise EmptySeriesError(
            f"has {len(points)} points, too few for a trend of {free.sum()} terms. Use fewer terms."
        )
    points = _some(points, _MOST_POINTS)
    design, basis = conditioned(replace(terms, sinusoids=()), points, centre)
    root = np.sqrt(reliability(points))
    found, _, rank, _ = np.linalg.lstsq(design @ basis * root[:, None], points.y * root, rcond=1e-9)
    # A series may lack some labels, but the other terms must be its own.
    others = np.delete(design @ basis, replace(terms, sinusoids=()).label_columns, axis=1)
    if rank < free.sum() and np.linalg.matrix_rank(others, 1e-9 * np.sqrt(len(others))) < len(
        others.T
    ):
        raise DataError(
            "cannot separate the terms of the trend: at these locations one is a combination of "
            "the others. Drop a constant or repeated covariate, or a period that is repeated, far "
            "longer than the record, or a divisor of twice the step.",
            "covariates" if terms.covariates else "coordinate",
        )
    coefficients = np.zeros(len(terms))
    coefficients[free] = basis @ found
    return coefficients


def estimate_trend(
    model: Model, terms: TrendTerms, sample: Sample, centre: float
) -> tuple[Floats, Floats]:
    """Return the coefficients of `terms.design` and their covariance.

    Short records are solved exactly. Vecchia's approximation takes over sooner where the noise is
    slight, since its coarse levels then lose nothing by leaving points out.
    """
    if not len(terms):
        return np.empty(0), np.empty((0, 0))
    points = sample.points
    # Residuals from a rough fit keep a large offset from costing precision.
    start = least_squares(terms, points, centre)
    basis = conditioned(terms, _some(points, EXACT_POINTS), centre)[1]

    def columns(at: Integers) -> Floats:
        own = points[at]
        design = terms.design_of(own, centre)
        return np.column_stack([own.y - design @ start, design @ basis])

    if exact := len(points) <= _DENSE_POINTS or (
        len(points) <= EXACT_POINTS and _noisy(model, points)
    ):
        values = columns(np.arange(len(points)))
        data = observe(model, replace(points, y=values[:, 0]), values[:, 1:])
        system = factorise(model.kernel, data)
        whitened = standardised(system, system.whitened)
        products = whitened @ whitened.T
    else:
        layout = lay_out(sample)
        if len(terms) == terms.powers:
            layout = layout.take(layout.standing_for_all(_POLYNOMIAL_BLOCKS)[0])
        whitener = Whitener.of(layout, model.kernel, points, noise_variance(model, points))
        products = whitener.products(columns)
    spread = inverse(products[1:, 1:] + np.diag(terms.prior_precision))
    covariance = basis @ spread @ basis.T
    if not exact and terms.powers:
        # Blocks take a signal far longer than themselves for independent noise, and so can claim
        # to know the polynomial better than a complete and noiseless record would.
        x, powers = np.linspace(points.x[0], points.x[-1], _GRID), slice(terms.powers)
        polynomial = TrendTerms(terms.powers).design(x, None, centre)
        size = np.abs(polynomial).max(axis=0)
        polynomial /= size
        precision = polynomial.T @ np.linalg.solve(_smooth_covariance(model, x), polynomial)
        least = np.linalg.inv(precision) / np.outer(size, size)
        covariance[powers, powers] = _larger(covariance[powers, powers], least)
    return start + basis @ spread @ products[1:, 0], covariance


def _noisy(model: Model, points: Points) -> bool:
    step = np.array([median(np.diff(points.x))])
    return bool(model.nugget + median(points.known) > model.semivariogram(step)[0])


def series_of(
    summary: Summary, coefficients: Floats, covariance: Floats | None = None
) -> SeriesFit:
    if covariance is None:
        covariance = np.zeros((len(coefficients), len(coefficients)))
    extent = summary.count, summary.start, summary.stop, summary.average
    return SeriesFit(*extent, coefficients, covariance, fingerprint=summary.fingerprint)


def fitted_series(
    estimate: Estimate, series: int, sample: Sample, summary: Summary, kernel: Kernel | None = None
) -> SeriesFit:
    """Return the trend of one series under an estimate's model, whose `kernel` may be at hand."""
    model, terms = estimate.residual_model, estimate.terms(series)
    if kernel is not None:
        model = with_cached(copy(model), kernel=kernel)
    fitted = series_of(summary, *estimate_trend(model, terms, sample, summary.centre))
    if terms.powers < 2 or estimate.options.method != "refined":
        return fitted
    inflation = polynomial_inflation(model, summary.start, summary.stop, summary.count)
    return replace(fitted, polynomial_inflation=inflation)


def polynomial_inflation(model: Model, start: float, stop: float, count: int) -> float:
    """Return the posterior mean of a slope's variance, over its value at the fitted spectrum.

    A slope draws on less than one cycle a record, where the spectrum is least known. Its variance
    is therefore about log-normal, with a mean well above the median. And the fit levels off there
    whether or not the truth does, so a rise above it is taken to go on, as a random walk's would.
    """
    omega = np.array([_SLOPE_RADIANS / (stop - start)])
    middle, high = model.spectrum_quantiles(omega, np.array([0.5, _ONE_SIGMA]))[:, 0]
    floor = model.nugget * (stop - start) / (2 * np.pi * count)
    spread = np.log(high / middle) * middle / (middle + floor) if middle > 0 else 0.0
    radians = np.array([_SLOPE_RADIANS, *_RISE_RADIANS])
    here, above, beyond = np.log(model.spectrum(radians / (stop - start)) + floor + 1e-300)
    inner, outer = np.diff(np.log(radians))
    hidden = above + np.clip((above - beyond) / outer, 0, 2) * inner - here
    return float(np.exp(min(spread, _MOST_SPREAD) ** 2 / 2 + max(hidden, 0)))


def variance_of_average(model: Model, start: float, stop: float, count: int) -> float:
    """Return the variance of the mean of `count` values at random places between two."""
    smooth = _smooth_covariance(model, np.linspace(start, stop, _GRID)).mean()
    return float(smooth + (max(model.variance - smooth, 0) + model.nugget) / count)


def conditioned(terms: TrendTerms, points: Points, centre: float) -> tuple[Floats, Floats]:
    """Return the design, and a matrix that centres its columns and gives them one size."""
    design, basis = terms.design_of(points, centre), np.eye(len(terms))
    if not len(terms):
        return design, basis
    covariates = slice(len(terms) - terms.covariates, None)
    if terms.powers:
        basis[0, covariates] = -design[:, covariates].mean(axis=0)
    size = np.maximum(np.abs(design @ basis).max(axis=0), 1e-4 * np.abs(basis[0]))
    size[terms.powers : covariates.start] = 1
    return design, basis / np.where(size > 0, size, 1)


def _some(points: Points, most: int) -> Points:
    """Return about the `most` points, with those at which a covariate is least or greatest."""
    rows, columns = scatter(len(points), most), points.covariates
    if columns is not None:
        rows = np.union1d(rows, [columns.argmin(axis=0), columns.argmax(axis=0)])
    return points[rows]


def _smooth_covariance(model: Model, grid: Floats) -> Floats:
    """Return the covariance, on an even grid, of the frequencies that the grid resolves."""
    points = 8 * len(grid)
    step = np.pi / (grid[1] - grid[0]) / points
    knots = np.unique((points ** np.linspace(0, 1, len(grid))).round())
    knots = np.arange(points + 1.0) if len(model.kernel.sills) > 1 else np.append(0, knots)
    spectrum = np.interp(np.arange(points + 1), knots, model.spectrum(step * knots))
    spectrum += 1e-10 * spectrum.max() + 1e-20 * model.variance / step
    row = np.fft.irfft(spectrum) * 2 * points * step
    index = np.arange(len(grid))
    return row[np.abs(index - index[:, None])]


def _larger(first: Floats, second: Floats) -> Floats:
    """Return the covariance that matches the larger of two along each of their common axes."""
    size = np.sqrt(np.diagonal(first + second))
    root = size[:, None] * np.linalg.cholesky((first + second) / np.outer(size, size))
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, first).T))
    return (root @ axes * np.maximum(shares, 1 - shares)) @ (root @ axes).T
