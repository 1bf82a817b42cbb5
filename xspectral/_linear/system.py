"""A factorised kriging system, and the dense algebra on it.

A red spectrum can have a variance 10¹⁰ times that of its increments, and C(0) - γ(h) would round
those away. So the first observation, the anchor, is conditioned on by hand, in a form that has no
cancellation. What is left to factorise is as small as the semivariogram.

Many small systems can be stacked along a first axis of every array, since they then take no more
calls of NumPy than one.
"""

from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._model.averaging import Intervals, MeanKernel
from xspectral._model.kernel import Kernel, fill_semivariogram

EXACT_POINTS = 2000
"""Up to this many points make one system. Its cost grows with their cube."""
ENTRIES = 2**17
"""The most entries of a stack of matrices, or of the targets' covariances, that the cache holds."""
ROUNDINGS = 1e-14 * 100.0 ** np.arange(8)
"""The relative error of a tabulated semivariogram, which the diagonal has to cover, and then the
allowances that are tried while the factorisation fails."""
NOT_DEFINITE = "The model's covariance is not positive definite. Fit it again."


class System(NamedTuple):
    """Observations with the Cholesky factor of their covariance given the anchor, entry 0."""

    sill: float
    anchor_noise: Floats
    """With a last axis of one, as `rounding` has."""
    x: Floats
    to_anchor: Floats
    """The semivariogram from each observation to the anchor."""
    factor: Floats
    """Its upper triangle is U, where UᵀU is the matrix. Its first row is the identity's."""
    whitened: Floats
    """Shape (columns, observations). The anchor's entries are left as they are."""
    width: Floats | None
    """Of means over intervals. The anchor's noise is then less by what its mean averages away."""
    rounding: Floats
    """A variance below this is lost to rounding."""

    def semivariogram(self, kernel: Kernel, at: Floats, width: Floats | None = None) -> Floats:
        """Return that from some targets to the observations."""
        return between(kernel, Intervals(at, width), Intervals(self.x, self.width))

    def take(self, index: Flags | int) -> System:
        """Return some systems of a stack."""
        return System._make([self.sill, *(a if a is None else a[index] for a in self[1:])])


def between(kernel: Kernel, rows: Intervals, columns: Intervals) -> Floats:
    """Return the semivariogram of each pair of points, or its mean over their intervals."""
    out = np.empty((*rows.x.shape, columns.x.shape[-1]))
    if rows.width is None and columns.width is None:
        x, other = (np.array(each.x, float, ndmin=2, order="C") for each in (rows, columns))
        _fill_stack(kernel, x, other, out if out.ndim > 2 else out[None])
        return out
    means = MeanKernel.of(kernel)
    for k in np.ndindex(out.shape[:-2]):
        own = (
            Intervals(x[k], width if width is None else width[k]) for x, width in (rows, columns)
        )
        out[k] = means.between(*own)
    return out


@compiled
def _fill_stack(kernel: Kernel, rows: Floats, columns: Floats, out: Floats) -> None:
    for k in range(len(out)):
        fill_semivariogram(kernel, rows[k], columns[k], out[k])


class Projection(NamedTuple):
    """What a system says about some quantities."""

    explained: Floats
    """The simple-kriging estimate of each column, with shape (quantities, columns)."""
    loadings: Floats
    """L, where L Lᵀ is the covariance that the observations besides the anchor explain."""
    to_anchor: Floats
    mass: float


def factorise(kernel: Kernel, data: Measurements) -> System:
    """Return the system of all the observations, in the order of `from_middle`."""
    return factorise_in_order(kernel, data.take(from_middle(len(data.x))))


def from_middle(count: int) -> Integers:
    """Return an order that starts in the middle, where an anchor is nearest to all the rest."""
    return np.arange(count // 2, count // 2 + count) % count


def factorise_in_order(kernel: Kernel, data: Measurements) -> System:
    """Return the system of some observations, the first of which is the anchor."""
    x, own = data.x, Intervals(data.x, data.width)
    if data.width is not None:
        matrix = between(kernel, own, own)
    else:
        matrix, step = np.zeros((*x.shape, x.shape[-1])), max(x.shape[-1] // 8, 16)
        for low in range(0, x.shape[-1], step):  # The upper triangle, in strips.
            strip, rest = Intervals(x[..., low : low + step]), Intervals(x[..., low:])
            matrix[..., low : low + step, low:] = between(kernel, strip, rest)
    size = rounding_scale(kernel, matrix[..., 0, :])
    return system_of(float(kernel.sills.sum()), matrix, data, size)


def system_of(sill: float, semivariogram: Floats, data: Measurements, size: Floats) -> System:
    """Factorise the covariance `sill` - `semivariogram`, of which the upper triangle is read.

    Each observation's variance is a difference of terms of the given `size`.
    """
    from scipy.linalg.lapack import dpotrf

    to_anchor, count = semivariogram[..., 0, :].copy(), data.x.shape[-1]
    noise = data.noise[..., :1] - to_anchor[..., :1]
    rounding = np.full(noise.shape, ROUNDINGS[0])
    for _ in ROUNDINGS:
        factor = given_anchor(sill, noise, semivariogram, to_anchor, to_anchor)
        np.einsum("...ii->...i", factor)[:] += data.noise + rounding * size
        factor[..., 0, :] = np.arange(count) == 0
        # LAPACK sees the transpose of each matrix, and works in place.
        each = factor.reshape(-1, count, count)
        failed = [dpotrf(own.T, lower=1, clean=0, overwrite_a=1)[1] > 0 for own in each]
        if not any(failed):
            break
        rounding[np.reshape(failed, noise.shape)] *= ROUNDINGS[1] / ROUNDINGS[0]
    else:
        raise ValueError(NOT_DEFINITE)
    anchor_weight = (sill - to_anchor) / (sill + noise) * (np.arange(count) > 0)
    whitened = np.moveaxis(data.columns - data.columns[..., :1] * anchor_weight, 0, -2)
    whitened, least = _eliminate(factor, whitened), rounding * size[..., :1]
    return System(sill, noise, data.x, to_anchor, factor, whitened, data.width, least)


def given_anchor(
    sill: float, noise: Floats, between: Floats, rows: Floats, columns: Floats, mass: float = 1.0
) -> Floats:
    """Return the covariance of two sets of quantities, given an anchor observed with `noise`.

    `between` is their semivariogram, and `rows` and `columns` are theirs with the anchor. `mass`
    is what the rows give for a constant field of one: 1 for a value or a mean, 0 for a slope.
    """
    level, slope = (
        sill / (sill + noise) * (rows + mass * noise),
        (mass * sill - rows) / (sill + noise),
    )
    # A product of matrices gives level + slope × columns in one pass.
    covariance = np.stack([level, slope], -1) @ np.stack([np.ones_like(columns), columns], -2)
    covariance -= between
    return covariance


def rounding_scale(kernel: Kernel, to_anchor: Floats) -> Floats:
    """Return the size of the terms that each observation's variance is a difference of."""
    step = between(kernel, Intervals(np.zeros(1)), Intervals(np.ones(1) / kernel.scale))[0]
    return to_anchor + np.maximum(np.sort(to_anchor)[..., to_anchor.shape[-1] // 2, None], step)


def standardised(system: System, whitened: Floats) -> Floats:
    """Return W, where W Wᵀ holds the products of the columns under the inverse covariance."""
    scaled = whitened.copy()
    scaled[:, 0] /= np.sqrt(system.sill + system.anchor_noise)
    return scaled


def project(system: System, semivariogram: Floats, mass: float = 1.0) -> Projection:
    """Krige quantities, given their (quantities, observations) semivariogram."""
    sill, noise, to_anchor = system.sill, system.anchor_noise, semivariogram[..., 0]
    covariance = given_anchor(sill, noise, semivariogram, to_anchor, system.to_anchor, mass)
    covariance[..., 0] = 0.0
    loadings = _eliminate(system.factor, covariance)
    # For the product alone, the anchor's weight takes its empty place among the loadings.
    loadings[..., 0] = (mass * sill - to_anchor) / (sill + noise)
    explained = loadings @ system.whitened.swapaxes(-1, -2)
    loadings[..., 0] = 0.0
    return Projection(explained, loadings, to_anchor, mass)


def unexplained(
    system: System, a: Projection, between: Floats | float = 0.0, b: Projection | None = None
) -> Floats:
    """Return the variance of the error of each quantity in `a`, or its covariance with one in `b`.

    `between` is their semivariogram. That of a quantity without mass is minus its variance.
    """
    b, sill, noise = b or a, system.sill, system.anchor_noise
    prior = a.mass * sill * (a.to_anchor + b.to_anchor + noise) - a.to_anchor * b.to_anchor
    return prior / (sill + noise) - between - np.einsum("...j,...j", a.loadings, b.loadings)


def _eliminate(factor: Floats, rows: Floats) -> Floats:
    """Solve for each row by forward substitution. The `rows` may be overwritten."""
    from scipy.linalg.blas import dtrsm

    rows = np.ascontiguousarray(rows)
    if rows.size:
        stacks = (each.reshape(-1, *each.shape[-2:]).swapaxes(1, 2) for each in (factor, rows))
        for lower, right in zip(*stacks, strict=True):
            dtrsm(1.0, lower, right, lower=1, overwrite_b=1)
    return rows
