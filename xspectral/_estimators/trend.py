"""The trend's coefficients, by generalised least squares."""

from dataclasses import replace

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.linear import cholesky
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._estimators.refinement.blocks import GIVEN, arrange
from xspectral._estimators.statistics.sample import Sample, scatter
from xspectral._kriging.prediction.trend import Trend
from xspectral._kriging.solvers.measurements import observe
from xspectral._kriging.solvers.system import EXACT_POINTS, factorise, standardised
from xspectral._model.interface import Model
from xspectral._model.kernel import Kernel, fill_semivariogram

_ROUNDING = 1e-13  # Of the variance: the least noise that a covariance matrix can hold.
_GRID = 128
_SLOPE_RADIANS = 4.0  # In the record: where a fitted slope responds most.
_ONE_SIGMA = 0.8413
_MOST_SPREAD = 1.5  # Of a log variance. Beyond it the data, and not a normal tail, bound the mean.
_MANY_TERMS = 16


def least_squares(terms: TrendTerms, points: Points, centre: float) -> Floats:
    """Return the ordinary least-squares coefficients, or say why the terms cannot be told apart."""
    if terms.flat:
        return np.full(len(terms), points.y.mean())
    precision = terms.prior_precision
    free = precision == 0
    if len(points) < free.sum() + 3:
        raise EmptySeriesError(
            f"has {len(points)} points, too few for a trend of {free.sum()} terms. Use fewer terms."
        )
    points = points[scatter(len(points), 2**17)]
    design, basis = _conditioned(terms, points, centre)
    design = design @ basis
    coefficients, _, rank, _ = np.linalg.lstsq(design[:, free], points.y, rcond=1e-9)
    if rank < free.sum():
        raise DataError(
            "cannot separate the terms of the trend: at these locations one is a combination of "
            "the others. Drop a constant or repeated covariate, or a period that is repeated, far "
            "longer than the record, or a divisor of twice the step.",
            "covariates" if terms.covariates else "coordinate",
        )
    start = np.zeros(len(terms))
    start[free] = coefficients
    if free.all():
        return basis @ start
    residual = points.y - design @ start
    products, moments, change = design.T @ design, design.T @ residual, np.zeros(len(terms))
    # The prior is weighed against the variance that is left, which a first round finds.
    for _ in range(2):
        variance = max(np.mean((residual - design @ change) ** 2), _ROUNDING / precision.max())
        change = np.linalg.lstsq(products + np.diag(variance * precision), moments, rcond=1e-14)[0]
    return basis @ (start + change)


def estimate_trend(
    model: Model, terms: TrendTerms, sample: Sample, centre: float
) -> tuple[Floats, Floats]:
    """Return the coefficients of `terms.design` and their covariance.

    They are exact up to `EXACT_POINTS`, and follow Vecchia's approximation beyond.
    """
    if not len(terms):
        return np.empty(0), np.empty((0, 0))
    points = sample.points
    # Residuals from a rough fit keep a large offset from costing precision.
    start = np.zeros(len(terms))
    start[terms.prior_precision == 0] = least_squares(replace(terms, tones=()), points, centre)
    design, basis = _conditioned(terms, points[scatter(len(points), EXACT_POINTS)], centre)
    if len(points) <= EXACT_POINTS:
        data = observe(model, replace(points, y=points.y - design @ start), design @ basis)
        system = factorise(model.kernel, data)
        whitened = standardised(system, system.whitened)
    else:
        whitened = _whiten_in_blocks(model, terms, sample, centre, basis, start).T
    trend = Trend.by_least_squares(centre, whitened[:1], whitened[1:], terms.prior_precision)
    covariance = basis @ trend.root @ trend.root.T @ basis.T
    if len(points) > EXACT_POINTS and terms.powers:
        # Blocks take a signal far longer than themselves for independent noise, and so can claim
        # to know the polynomial better than a complete and noiseless record would.
        x, powers = np.linspace(points.x[0], points.x[-1], _GRID), slice(terms.powers)
        polynomial = TrendTerms(terms.powers).design(x, None, centre)
        size = np.abs(polynomial).max(axis=0)
        polynomial /= size
        precision = polynomial.T @ np.linalg.solve(_smooth_covariance(model, x), polynomial)
        least = np.linalg.inv(precision) / np.outer(size, size)
        covariance[powers, powers] = _larger(covariance[powers, powers], least)
    return start + basis @ trend.coefficients[:, 0], covariance


def polynomial_inflation(model: Model, start: float, stop: float, count: int) -> float:
    """Return the posterior mean of a slope's variance, over its value at the fitted spectrum.

    A slope draws on less than one cycle a record, where the spectrum is least known. Its variance
    is therefore about log-normal, with a mean well above the median.
    """
    omega = np.array([_SLOPE_RADIANS / (stop - start)])
    middle, high = model.spectrum_quantiles(omega, np.array([0.5, _ONE_SIGMA]))[:, 0]
    floor = model.nugget * (stop - start) / (2 * np.pi * count)
    spread = np.log(high / middle) * middle / (middle + floor) if middle > 0 else 0.0
    return float(np.exp(min(spread, _MOST_SPREAD) ** 2 / 2))


def variance_of_average(model: Model, start: float, stop: float, count: int) -> float:
    """Return the variance of the mean of `count` values at random places between two."""
    smooth = _smooth_covariance(model, np.linspace(start, stop, _GRID)).mean()
    return float(smooth + (max(model.variance - smooth, 0) + model.nugget) / count)


def _conditioned(terms: TrendTerms, points: Points, centre: float) -> tuple[Floats, Floats]:
    """Return the design, and a matrix that centres its columns and gives them one size."""
    design, basis = terms.design(points.x, points.covariates, centre), np.eye(len(terms))
    covariates = slice(len(terms) - terms.covariates, None)
    if terms.powers:
        basis[0, covariates] = -design[:, covariates].mean(axis=0)
    size = np.maximum(np.abs(design @ basis).max(axis=0), 1e-4 * np.abs(basis[0]))
    size[terms.powers : covariates.start] = 1
    return design, basis / np.where(size > 0, size, 1)


def _whiten_in_blocks(
    model: Model, terms: TrendTerms, sample: Sample, centre: float, basis: Floats, start: Floats
) -> Floats:
    """Return the standardised errors of predicting the design and the residual, block by block."""
    blocks = arrange([sample], terms, [centre])
    # A polynomial is settled at coarse scales; cycles and covariates gain from every point.
    blocks = blocks.thinned(512 if len(terms) == terms.powers else 16384)
    whitened = []
    for which in blocks.slices():
        batch = blocks.batch(which)
        design = blocks.nodes.design[batch.rows]
        columns = np.dstack([batch.y - design @ start, design @ basis])
        noise = batch.known_noise + model.nugget + 100 * _ROUNDING * model.variance
        _whiten_each(model.kernel, model.variance, batch.x, noise, columns)
        whitened += [columns[:, GIVEN:][batch.present[:, GIVEN:]]]
        whitened += [columns[blocks.depth[which] < 0, 0]]
        if len(terms) > _MANY_TERMS and sum(map(len, whitened)) > 16 * len(terms):
            # The triangular factor has the same products, in far less memory.
            whitened = [np.asarray(np.linalg.qr(np.concatenate(whitened), mode="r"))]
    return np.concatenate(whitened)


@compiled
def _whiten_each(kernel: Kernel, sill: float, x: Floats, noise: Floats, columns: Floats) -> None:
    size, width = np.uint64(x.shape[1]), np.uint64(columns.shape[2])
    matrix = np.empty((size, size))
    for b in range(len(x)):
        fill_semivariogram(kernel, x[b], x[b], matrix)
        for i in range(size):
            for j in range(i + np.uint64(1)):
                matrix[i, j] = sill - matrix[i, j]
            matrix[i, i] += noise[b, i]
        cholesky(matrix, noise[b])
        for i in range(size):
            for j in range(i):
                link = matrix[i, j]
                for c in range(width):
                    columns[b, i, c] -= link * columns[b, j, c]
            for c in range(width):
                columns[b, i, c] /= matrix[i, i]


def _smooth_covariance(model: Model, grid: Floats) -> Floats:
    """Return the covariance, on an even grid, of the frequencies that the grid resolves."""
    points = 8 * len(grid)
    step = np.pi / (grid[1] - grid[0]) / points
    spectrum = model.spectrum(step * np.arange(points + 1))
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
