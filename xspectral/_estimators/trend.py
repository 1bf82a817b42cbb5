"""The trend's coefficients, by generalised least squares."""

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.linear import cholesky
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Points
from xspectral._estimators.refinement.blocks import GIVEN, arrange
from xspectral._estimators.statistics.sample import Sample, scatter
from xspectral._model.interface import Model
from xspectral._model.kernel import Kernel, fill_semivariogram, semivariogram_matrix

EXACT_POINTS = 2000
_ROUNDING = 1e-13  # Of the variance: the least noise that a covariance matrix can hold.
_GRID = 128


def least_squares(terms: TrendTerms, points: Points, centre: float) -> Floats:
    """Return the ordinary least-squares coefficients, or say why the terms cannot be told apart."""
    if terms.flat:
        return np.full(len(terms), points.y.mean())
    if len(points) < len(terms) + 3:
        raise EmptySeriesError(
            f"has {len(points)} points, too few for a trend of {len(terms)} terms. Use fewer terms."
        )
    points = points[scatter(len(points), 2**17)]
    design, basis = _conditioned(terms, points, centre)
    coefficients, _, rank, _ = np.linalg.lstsq(design @ basis, points.y, rcond=1e-9)
    if rank < len(terms):
        raise DataError(
            "cannot separate the terms of the trend: at these locations one is a combination of "
            "the others. Drop a constant or repeated covariate, or a period that is repeated, far "
            "longer than the record, or a divisor of twice the step.",
            "covariates" if terms.covariates else "coordinate",
        )
    return basis @ coefficients


def estimate_trend(
    model: Model, terms: TrendTerms, sample: Sample, centre: float
) -> tuple[Floats, Floats]:
    """Return the coefficients of `terms.design` and their covariance.

    They are exact up to `EXACT_POINTS`, and follow Vecchia's approximation beyond.
    """
    if not len(terms):
        return np.empty(0), np.empty((0, 0))
    points = sample.points
    start = least_squares(terms, points, centre)
    design, basis = _conditioned(terms, points[scatter(len(points), EXACT_POINTS)], centre)
    if len(points) <= EXACT_POINTS:
        columns = np.column_stack([design @ basis, points.y - design @ start])
        whitened = _whiten(model, points, columns)
    else:
        whitened = _whiten_in_blocks(model, terms, sample, centre, basis, start)
    inverse = np.linalg.pinv(whitened[:, :-1], rcond=1e-14)
    covariance = basis @ inverse @ inverse.T @ basis.T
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
    return start + basis @ inverse @ whitened[:, -1], covariance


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


def _whiten(model: Model, points: Points, columns: Floats) -> Floats:
    from scipy.linalg import LinAlgError, cho_factor, solve_triangular

    matrix = model.variance - semivariogram_matrix(model.kernel, points.x, points.x)
    noise = model.nugget + (0 if points.error_variance is None else points.error_variance)
    rounding = _ROUNDING * model.variance
    while True:
        np.fill_diagonal(matrix, model.variance + noise + rounding)
        try:
            factor, _ = cho_factor(matrix, lower=True, check_finite=False)
        except LinAlgError:
            # The kernel's table is not exact, which shows in a smooth and noiseless record.
            rounding = max(100 * rounding, np.finfo(float).tiny)
        else:
            return solve_triangular(factor, columns, lower=True, check_finite=False)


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
        columns = np.dstack([design @ basis, batch.y - design @ start])
        noise = batch.known_noise + model.nugget + 100 * _ROUNDING * model.variance
        _whiten_each(model.kernel, model.variance, batch.x, noise, columns)
        whitened += [columns[:, GIVEN:][batch.present[:, GIVEN:]]]
        whitened += [columns[blocks.depth[which] < 0, 0]]
    return np.concatenate(whitened)


@compiled
def _whiten_each(kernel: Kernel, sill: float, x: Floats, noise: Floats, columns: Floats) -> None:
    size = x.shape[1]
    matrix = np.empty((size, size))
    for b in range(len(x)):
        fill_semivariogram(kernel, x[b], x[b], matrix)
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = sill - matrix[i, j]
            matrix[i, i] += noise[b, i]
        cholesky(matrix, noise[b])
        for c in range(columns.shape[2]):
            for i in range(size):
                value = columns[b, i, c]
                for j in range(i):
                    value -= matrix[i, j] * columns[b, j, c]
                columns[b, i, c] = value / matrix[i, i]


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
