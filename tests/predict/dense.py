"""Hand-built models, and textbook kriging with dense matrices, to test against."""

import numpy as np

from xspectral._base.options import Options, TrendTerms
from xspectral._chunked.record import Record, Source
from xspectral._model.bands import SPACING, band_layout
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.refined import RefinedModel

CONSTANT = TrendTerms()
LINES = [(0.8, 0.9, 0.002, 15.0), (0.3, 0.31, 0.01, 20.0)]


def matern(decay_rate=2.0, length=10.0, nugget=0.0, lines=(), cutoff=np.pi):
    """Return a model whose background has unit variance and flattens beyond `length`."""
    free = int(np.log(cutoff * length) / SPACING) + 8
    omega = band_layout(free, 0)[0] * cutoff
    weights = np.append(2.45 * omega[1], omega[1:]) * (1 + (omega * length) ** 2) ** (
        -decay_rate / 2
    )
    bare = RefinedModel(cutoff, weights, decay_rate, nugget, np.empty((0, 4)), np.empty((0, 0)))
    lines = np.reshape(np.array(lines, float), (-1, 4))
    return RefinedModel(
        cutoff, weights / bare.variance, decay_rate, nugget, lines, np.empty((0, 0))
    )


def estimate_of(model, terms=CONSTANT):
    """Return an estimate that was fitted to no data in particular."""
    series = SeriesFit(0, 0.0, 0.0, 0.0, np.zeros(len(terms)), np.zeros((len(terms),) * 2))
    return Estimate(model, Options(trend=terms), (series,), {})


def source_of(x, y, error_variance=None, covariates=()):
    return Source(Record(x, y, error_variance, tuple(covariates)))


def covariance(model, rows, columns):
    """Return C(h) from the model's own formula, which shares nothing with the kernel's tables."""
    lags = np.subtract.outer(rows, columns)
    return model.covariance(lags.ravel()).reshape(lags.shape)


def tabulated(model, rows, columns):
    """Return C(h) from the kernel, for matrices too large for `covariance`."""
    return model.variance - semivariogram_matrix(model.kernel, rows, columns)


def draw(model, x, seed=0):
    """Return observations of the model at `x`."""
    matrix = tabulated(model, x, x) + (model.nugget + 1e-11 * model.variance) * np.eye(len(x))
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(x))


def solve(matrix, design, y, cross, target_design, prior):
    """Return the prediction and variance from the bordered system of universal kriging."""
    terms = design.shape[1]
    bordered = np.block([[matrix, design], [design.T, np.zeros((terms, terms))]])
    right = np.hstack([cross, target_design]).T
    weights = np.linalg.solve(bordered, right)
    return y @ weights[: len(y)], prior - (weights * right).sum(axis=0)


def poisson(count, seed=0):
    return np.cumsum(np.random.default_rng(seed).exponential(size=count))
