"""Kriging of a record at any targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._model.interface import Estimate
from xspectral._model.kernel import semivariogram_matrix

_EXACT, _TILE, _HALO = 2000, 64, 64


def krige(
    estimate: Estimate,
    series: int,
    source: Any,
    at: Any,
    *,
    covariates: Sequence[Any] = (),
    include_nugget: bool = False,
    block: float | None = None,
    derivative: int = 0,
) -> tuple[Floats, Floats]:
    """Return the prediction and its variance at each target."""
    from scipy.linalg import cholesky, solve_triangular

    if block is not None or derivative:
        raise NotImplementedError("Only values at points can be kriged.")
    model, fitted, terms = estimate.model, estimate.series[series], estimate.options.trend
    points, at = _points(source.record), np.asarray(at, float)
    design = terms.design(at, np.column_stack(covariates) if covariates else None, fitted.centre)
    residual = points.y - terms.design(points.x, points.covariates, fitted.centre) @ (
        fitted.coefficients
    )
    noise = np.full(len(points), model.nugget + 1e-12 * model.variance)
    noise += 0 if points.error_variance is None else points.error_variance
    tile = _TILE if len(points) > _EXACT else _EXACT + 1
    tiles = np.where(np.isfinite(at), np.searchsorted(points.x, at) // tile, -1)
    prediction, variance = np.full((2, len(at)), np.nan)
    for index in np.unique(tiles[tiles >= 0]):
        near = slice(max(index * tile - _HALO, 0), (index + 1) * tile + _HALO)
        x, chosen = points.x[near], tiles == index
        matrix = model.variance - semivariogram_matrix(model.kernel, x, x) + np.diag(noise[near])
        factor = cholesky(matrix + 1e-10 * model.variance * np.eye(len(x)), lower=True)
        cross = model.variance - semivariogram_matrix(model.kernel, x, at[chosen])
        weights = solve_triangular(factor, cross, lower=True)
        prediction[chosen] = solve_triangular(factor, residual[near], lower=True) @ weights
        variance[chosen] = np.maximum(model.variance - (weights**2).sum(axis=0), 0)
    return prediction + design @ fitted.coefficients, variance + include_nugget * model.nugget


def _points(record: Any) -> Points:
    extra = [] if record.error_variance is None else [record.error_variance]
    table = np.column_stack([record.x, record.y, *extra, *record.covariates])
    table = table[np.isfinite(table).all(axis=1)]
    table = table[np.argsort(table[:, 0])]
    covariates = table[:, 2 + len(extra) :] if record.covariates else None
    return Points(table[:, 0], table[:, 1], table[:, 2] if extra else None, covariates)
