"""A factorised kriging system, and the dense algebra on it.

A red spectrum can have a variance 10¹⁰ times that of its increments, and C(0) - γ(h) would round
those away. So the first observation, the anchor, is conditioned on by hand, in a form that has no
cancellation. What is left to factorise is as small as the semivariogram.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._model.averaging import Intervals, MeanKernel
from xspectral._model.kernel import Kernel, semivariogram_matrix

EXACT_POINTS = 2000
"""Up to this many points make one system. Its cost grows with their cube."""
ROUNDING = 1e-14
"""The relative error of a tabulated semivariogram, which the diagonal has to cover."""
ROUNDING_STEPS = 8
"""How often that allowance may grow a hundredfold, while the factorisation fails."""
NOT_DEFINITE = "The model's covariance is not positive definite. Fit it again."

Result = TypeVar("Result")


def given_anchor(
    sill: float, noise: float, between: Any, first: Any, second: Any, mass: float
) -> Any:
    """Return the covariance of two quantities, given an anchor observed with `noise`.

    `between` is their semivariogram, and `first` and `second` are theirs with the anchor. `mass`
    is what the first gives for a constant field of one: 1 for a value or a mean, 0 for a slope.
    """
    inverse = 1 / (sill + noise)
    return sill * inverse * (first + mass * (second + noise)) - first * inverse * second - between


class System(NamedTuple):
    """Observations with the Cholesky factor of their covariance given the anchor, entry 0."""

    sill: float
    anchor_noise: float
    x: Floats
    to_anchor: Floats
    """The semivariogram from each observation to the anchor."""
    factor: Floats
    """Lower triangular. Its first row and column are the identity's."""
    whitened: Floats
    """Shape (columns, observations). The anchor's entries are left as they are."""
    width: Floats | None = None
    """Of means over intervals. The anchor's noise is then less by what its mean averages away."""
    noise: Floats | None = None

    def semivariogram(self, kernel: Kernel, at: Floats, width: Floats | None = None) -> Floats:
        """Return that from some targets to the observations."""
        return between(kernel, Intervals(at, width), Intervals(self.x, self.width))


def between(kernel: Kernel, rows: Intervals, columns: Intervals) -> Floats:
    """Return the semivariogram of each pair of points, or its mean over their intervals."""
    if rows.width is None and columns.width is None:
        return semivariogram_matrix(kernel, rows.x, columns.x)
    return MeanKernel.of(kernel).between(rows, columns)


class Projection(NamedTuple):
    """What a system says about some quantities."""

    explained: Floats
    """The simple-kriging estimate of each column, with shape (quantities, columns)."""
    loadings: Floats
    """L, where L Lᵀ is the covariance that the observations besides the anchor explain."""
    to_anchor: Floats


def factorise(kernel: Kernel, data: Measurements) -> System:
    """Return the system of all the observations, in the order of `from_middle`."""
    from scipy.linalg import cholesky

    x, noise, columns, width = data.take(from_middle(len(data.x)))
    matrix, sill = np.zeros((len(x), len(x))), float(kernel.sills.sum())
    means = None if width is None else between(kernel, Intervals(x, width), Intervals(x, width))
    to_anchor = (semivariogram_matrix(kernel, x[:1], x) if means is None else means)[0]
    size, anchor_noise = rounding_scale(kernel, to_anchor), noise[0] - to_anchor[0]

    def attempt(rounding: float) -> Floats:
        for start in range(0, len(x), 48):  # The upper triangle, in strips that fit the cache.
            rows = slice(start, start + 48)
            strip = (
                semivariogram_matrix(kernel, x[rows], x[start:])
                if means is None
                else means[rows, start:]
            )
            matrix[rows, start:] = given_anchor(
                sill, anchor_noise, strip, to_anchor[rows, None], to_anchor[start:], 1.0
            )
        np.fill_diagonal(matrix, matrix.diagonal() + noise + rounding * size)
        matrix[0] = matrix[:, 0] = 0.0
        matrix[0, 0] = 1.0
        return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    system = System(sill, anchor_noise, x, to_anchor, with_rounding(attempt), columns, width, noise)
    return system._replace(whitened=whiten(system, columns))


def from_middle(count: int) -> Integers:
    """Return an order that starts in the middle, where an anchor is nearest to all the rest."""
    return np.roll(np.arange(count), -(count // 2))


def rounding_scale(kernel: Kernel, to_anchor: Floats) -> Floats:
    """Return the size of the terms that each observation's variance is a difference of."""
    step = semivariogram_matrix(kernel, np.zeros(1), np.ones(1) / kernel.scale)[0, 0]
    return to_anchor + max(np.median(to_anchor), step)


def with_rounding(attempt: Callable[[float], Result]) -> Result:
    """Call `attempt` with the least allowance for rounding under which it can factorise."""
    for step in range(ROUNDING_STEPS):
        with suppress(np.linalg.LinAlgError):
            return attempt(ROUNDING * 100.0**step)
    raise ValueError(NOT_DEFINITE)


def whiten(system: System, columns: Floats) -> Floats:
    """Return `System.whitened` for columns that are in the system's own order."""
    anchor_weight = (system.sill - system.to_anchor) / (system.sill + system.anchor_noise)
    anchor_weight[0] = 0.0
    return _eliminate(system, columns - columns[:, :1] * anchor_weight)


def standardised(system: System, whitened: Floats) -> Floats:
    """Return W, where W Wᵀ holds the products of the columns under the inverse covariance."""
    scaled = whitened.copy()
    scaled[:, 0] /= np.sqrt(system.sill + system.anchor_noise)
    return scaled


def project(system: System, semivariogram: Floats, mass: float = 1.0) -> Projection:
    """Krige quantities, given their (quantities, observations) semivariogram."""
    sill, noise, to_anchor = system.sill, system.anchor_noise, semivariogram[:, :1]
    covariance = given_anchor(sill, noise, semivariogram, to_anchor, system.to_anchor, mass)
    covariance[:, 0] = 0.0
    loadings = _eliminate(system, covariance)
    anchor_weight = (mass * sill - to_anchor) / (sill + noise)
    explained = loadings @ system.whitened.T + anchor_weight * system.whitened[:, 0]
    return Projection(explained, loadings, to_anchor[:, 0])


def error_covariance(system: System, a: Projection, b: Projection, between: Floats) -> Floats:
    """Return the covariance of the errors of each value or mean in `a` and its partner in `b`."""
    prior = given_anchor(system.sill, system.anchor_noise, between, a.to_anchor, b.to_anchor, 1.0)
    return prior - np.einsum("ij,ij->i", a.loadings, b.loadings)


def _eliminate(system: System, rows: Floats) -> Floats:
    from scipy.linalg import solve_triangular

    return solve_triangular(
        system.factor, rows.T, lower=True, overwrite_b=True, check_finite=False
    ).T
