"""A kriging system that compiled loops build in place, a few observations at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats
from xspectral._linear.measurements import Measurements
from xspectral._linear.system import System, given_anchor
from xspectral._model.kernel import (
    UNIFORM_FROM,
    Cells,
    Kernel,
    fill_semivariogram,
    interpolate,
    semivariogram_matrix,
)

PROBES = 4
BATCH = 16
"""The most rows that `fill_covariances` takes."""
RING_LIMIT = 1280
"""The most observations around a core."""

_FLAT_CELLS = 2**14
_CELLS_PER_RADIAN = 3.0
_given_anchor = inlined(given_anchor)


class Workspace(NamedTuple):
    """Memory for a `System`, which one core after another fills from the front."""

    sill: float
    flat: Kernel
    """The whole semivariogram in one table, which holds out to the lag `flat_reach`."""
    flat_reach: float
    x: Floats
    noise: Floats
    to_anchor: Floats
    factor: Floats
    whitened: Floats
    scratch: Floats
    probes: Floats
    """Locations to judge the rings by, which the caller sets."""
    resolved: Floats
    """The two ends of the stretch in which no information was thinned away."""
    used: NDArray[np.bool_]
    """Marks each point whose columns were read."""

    def system(self, count: int) -> System:
        """Return the first `count` observations, which stay valid until the next `grow`."""
        factor = np.asfortranarray(self.factor[:count, :count])
        x, to_anchor, whitened = self.x[:count], self.to_anchor[:count], self.whitened[:, :count]
        return System(self.sill, self.noise[0], x, to_anchor, factor, whitened)


def allocate(kernel: Kernel, data: Measurements, core: int) -> Workspace:
    """Allocate a workspace for cores of up to `core` points."""
    size = core + RING_LIMIT
    flat, flat_reach = _flatten(kernel)
    return Workspace(
        flat=flat,
        flat_reach=flat_reach,
        sill=float(kernel.sills.sum()),
        x=np.empty(size),
        noise=np.empty(size),
        to_anchor=np.empty(size),
        factor=np.empty((size, size)),
        whitened=np.empty((len(data.columns), size)),
        scratch=np.empty((BATCH, size)),
        probes=np.empty(PROBES),
        resolved=np.empty(2),
        used=np.zeros(len(data.x), bool),
    )


def _flatten(kernel: Kernel) -> tuple[Kernel, float]:
    """Merge spectral lines into one table, whose cost does not grow with their number."""
    if len(kernel.sills) == 1:
        return kernel, np.inf
    scale = _CELLS_PER_RADIAN * float(kernel.frequencies.max())
    cells = Cells(kernel.cells.octave, _FLAT_CELLS, UNIFORM_FROM)
    lags = cells.nodes() / scale
    values = semivariogram_matrix(kernel, np.zeros(1), lags.ravel()).reshape(1, *lags.shape)
    sills = kernel.sills.sum(keepdims=True)
    flat = Kernel(scale, cells, interpolate(values), sills, np.zeros(1), kernel.exponent)
    return flat, float(lags[-1, 0])


@inlined
def prior_variance(work: Workspace, to_anchor: float) -> float:
    """Return the variance of the signal at a location, given the anchor alone."""
    return _given_anchor(work.sill, work.noise[0], 0.0, to_anchor, to_anchor, 1.0)


@inlined
def anchor_weight(work: Workspace, to_anchor: float) -> float:
    """Return the weight of the anchor, were it the only observation."""
    return (work.sill - to_anchor) / (work.sill + work.noise[0])


@compiled
def fill_covariances(
    kernel: Kernel,
    work: Workspace,
    locations: Floats,
    start: int,
    stop: int,
    to_anchor: Floats,
    out: Floats,
) -> None:
    """Write the covariance of each location with observations `start` to `stop`, given the anchor.

    `to_anchor` belongs to the locations. It is written if `start` is 0, and read otherwise.
    """
    scratch, theirs, sill, noise = work.scratch, work.to_anchor, work.sill, work.noise[0]
    x = work.x
    near = _within_reach(x, start, stop, locations, work.flat_reach)
    for part in range(2):
        first, last = (near, stop) if part else (start, near)
        if first == last:
            continue
        fill_semivariogram(kernel if part else work.flat, locations, x[first:last], scratch)
        skipped = np.uint64(first)
        for i in range(0 if first else len(locations)):
            to_anchor[i] = scratch[i, 0]
        for i in range(len(locations)):
            own = to_anchor[i]
            for j in range(skipped, np.uint64(last)):
                out[i, j] = _given_anchor(sill, noise, scratch[i, j - skipped], own, theirs[j], 1.0)
            out[i, 0] = 0.0


@inlined
def _within_reach(x: Floats, start: int, stop: int, locations: Floats, reach: float) -> int:
    """Return the first of `x[start:stop]` that is out of some location's reach, or else `stop`."""
    if reach == np.inf:
        return stop
    low, high = -np.inf, np.inf
    for location in locations:
        low, high = max(low, location - reach), min(high, location + reach)
    while start < stop and low < x[start] < high:
        start += 1
    return start


@compiled
def eliminate(factor: Floats, rows: Floats, start: int, stop: int) -> None:
    """Solve by forward substitution for entries `start` to `stop` of each row, in place."""
    last = len(rows) - 1
    for i in range(0, len(rows), 4):
        # Four rows and two entries share each read. Past the end, the last is done again.
        p, q = np.uint64(i), np.uint64(min(i + 1, last))
        r, s = np.uint64(min(i + 2, last)), np.uint64(min(i + 3, last))
        for entry in range(start, stop, 2):
            j, n = np.uint64(entry), np.uint64(min(entry + 1, stop - 1))
            a, b, c, d = rows[p, j], rows[q, j], rows[r, j], rows[s, j]
            e, f, g, h = rows[p, n], rows[q, n], rows[r, n], rows[s, n]
            inverse, next_inverse, link = 1 / factor[j, j], 1 / factor[n, n], factor[n, j]
            for k in range(j):
                this, following = factor[j, k], factor[n, k]
                a, e = a - rows[p, k] * this, e - rows[p, k] * following
                b, f = b - rows[q, k] * this, f - rows[q, k] * following
                c, g = c - rows[r, k] * this, g - rows[r, k] * following
                d, h = d - rows[s, k] * this, h - rows[s, k] * following
            a, b, c, d = a * inverse, b * inverse, c * inverse, d * inverse
            rows[p, n], rows[q, n] = (e - a * link) * next_inverse, (f - b * link) * next_inverse
            rows[r, n], rows[s, n] = (g - c * link) * next_inverse, (h - d * link) * next_inverse
            rows[p, j], rows[q, j], rows[r, j], rows[s, j] = a, b, c, d


@compiled
def extend(
    kernel: Kernel, work: Workspace, start: int, stop: int, rounding: float, size: float
) -> bool:
    """Add observations `start` to `stop` to the factor, and say whether that went well.

    The diagonal allows for `rounding` of a semivariogram of at least `size`.
    """
    factor = work.factor
    for low in range(start, stop, 8):
        high = min(low + 8, stop)
        rows, to_anchor = factor[low:high], work.to_anchor[low:high]
        fill_covariances(kernel, work, work.x[low:high], 0, high, to_anchor, rows)
        eliminate(factor, rows, 0, low)
        factor[0, 0] = 1.0
        for j in range(max(low, 1), high):
            allowance = rounding * (size + work.to_anchor[j])
            pivot = factor[j, j] + work.noise[j] + allowance
            for k in range(np.uint64(j)):
                pivot -= factor[j, k] * factor[j, k]
            if not pivot > allowance / 2:
                return False
            factor[j, j] = np.sqrt(pivot)
            eliminate(factor, factor[j + 1 : high], j, j + 1)
    return True


@inlined
def whiten(work: Workspace, count: int) -> None:
    """Turn the columns of the first `count` observations into `System.whitened`."""
    whitened = work.whitened
    for j in range(1, count):
        weight = anchor_weight(work, work.to_anchor[j])
        for c in range(len(whitened)):
            whitened[c, j] -= weight * whitened[c, 0]
    eliminate(work.factor, whitened, 0, count)
