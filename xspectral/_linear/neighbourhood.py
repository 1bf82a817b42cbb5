"""The observations that a stretch of targets is kriged from, and their factorisation.

A neighbourhood starts from a core of single points and grows outwards, a ring of four observations
at a time. Each ring extends the Cholesky factor, which tells how much it lowers the variance at a
few probes. Rings coarsen as that gain falls, and a side is finished when nothing is left to gain.
"""

from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats
from xspectral._linear.groups import (
    average,
    compact_run,
    lossless_run,
    most_precise,
    oscillation,
    roughness,
)
from xspectral._linear.measurements import Measurements
from xspectral._linear.system import NOT_DEFINITE, ROUNDING, ROUNDING_STEPS
from xspectral._linear.workspace import (
    PROBES,
    RING_LIMIT,
    Workspace,
    eliminate,
    extend,
    fill_covariances,
    prior_variance,
    whiten,
)
from xspectral._model.kernel import Kernel

REACH = 2**14
"""The most points that the rings cover on either side."""
RING = 4

_COARSEN = 30.0  # Gains below this many tolerances widen the next ring.
_LOSS = 0.025  # How much signal an average may blur, over the variance of its noise.


class Core(NamedTuple):
    """The points from `start` to `stop`, but for those in the hole."""

    start: int
    hole_start: int
    hole_stop: int
    stop: int
    low: float
    high: float
    """The rings go on at least to `low` and `high`, however little they gain on the way."""


class _Probes(NamedTuple):
    """The kriging of `Workspace.probes` from the observations so far."""

    loadings: Floats
    to_anchor: Floats
    variance: Floats


@compiled
def grow(kernel: Kernel, data: Measurements, core: Core, tolerance: float, work: Workspace) -> int:
    """Choose and factorise the neighbourhood of a core, and return its size.

    A ring that lowers no probe's variance by the share `tolerance` is the last on its side.
    """
    anchor = core.hole_start - 1 if core.hole_start > core.start else core.hole_stop
    origin, hole = data.x[anchor], core.hole_stop - core.hole_start
    half = min(origin - data.x[core.start], data.x[core.stop - 1] - origin)
    size, rounding = roughness(kernel, max(half, 1 / kernel.scale)), ROUNDING
    for _ in range(ROUNDING_STEPS):
        count = 1
        for i in range(core.start, core.stop - hole):
            point = i if i < core.hole_start else i + hole
            _place(data, point, work, 0 if point == anchor else count)
            count += point != anchor
        count = _add_rings(kernel, data, core, tolerance, work, count, rounding, size)
        if count:
            whiten(work, count)
            return count
        rounding *= 100
    raise ValueError(NOT_DEFINITE)


@inlined
def _add_rings(
    kernel: Kernel,
    data: Measurements,
    core: Core,
    tolerance: float,
    work: Workspace,
    count: int,
    rounding: float,
    size: float,
) -> int:
    """Factorise the `count` placed observations and then rings. Return 0 if that breaks down."""
    x, done, side = data.x, 0, 1
    limit = count + RING_LIMIT - RING
    probes = _Probes(np.empty((PROBES, len(work.x))), np.empty(PROBES), np.empty(PROBES))
    # For the left side and the right: the next point, the points left, and the longest run.
    ahead, left, strides = np.empty(2, np.int64), np.empty(2, np.int64), np.empty(2, np.int64)
    ahead[0], left[0], strides[0] = core.start - 1, min(core.start, REACH), 1
    ahead[1], left[1], strides[1] = core.stop, min(len(x) - core.stop, REACH), 1
    work.resolved[0] = x[core.start] if core.start else -np.inf
    work.resolved[1] = x[core.stop - 1] if core.stop < len(x) else np.inf
    while True:
        if not extend(kernel, work, done, count, rounding, size):
            return 0
        gain = _gain(kernel, work, probes, done, count, 100 * rounding * size)
        if done:
            last = x[ahead[side] + 1 - 2 * side]
            if gain < tolerance and (last >= core.high if side else last <= core.low):
                left[side] = 0
            strides[side] = _next_stride(strides[side], gain / tolerance)
        side = 1 - side if left[1 - side] else side
        if not left[side] or count > limit:
            return count
        done, origin = count, x[core.stop - 1 if side else core.start]
        while count < done + RING and left[side]:
            taken = _place_run(
                kernel, data, ahead[side], side, left[side], strides[side], origin, work, count
            )
            ahead[side] += taken * (2 * side - 1)
            left[side] -= taken
            count += 1


@inlined
def _gain(
    kernel: Kernel, work: Workspace, probes: _Probes, start: int, stop: int, least: float
) -> float:
    """Return the most that observations `start` to `stop` lower a variance, over what is left."""
    loadings, to_anchor, variance = probes
    fill_covariances(kernel, work, work.probes, start, stop, to_anchor, loadings)
    eliminate(work.factor, loadings, start, stop)
    gain = 0.0
    for p in range(PROBES):
        explained = 0.0
        for j in range(start, stop):
            explained += loadings[p, j] * loadings[p, j]
        variance[p] = (variance[p] if start else prior_variance(work, to_anchor[p])) - explained
        gain = max(gain, explained / max(variance[p], least))
    return gain


@inlined
def _next_stride(stride: int, tolerances: float) -> int:
    """Return the longest run of the next ring, after one that gained this many tolerances."""
    if tolerances < _COARSEN:
        return min(stride * (4 if tolerances < 1 else 2), REACH)
    return max(stride // 2, 1) if tolerances > _COARSEN**2 else stride


@inlined
def _place_run(
    kernel: Kernel,
    data: Measurements,
    first: int,
    side: int,
    most: int,
    stride: int,
    origin: float,
    work: Workspace,
    slot: int,
) -> int:
    """Make one observation of the run that leads outwards from `first`. Return its length."""
    x, noise, direction = data.x, data.noise, 2 * side - 1
    lossless = lossless_run(kernel, x, noise, first, direction, most, _LOSS)
    count = max(lossless, compact_run(x, first, direction, min(stride, most), origin))
    last = first + direction * (count - 1)
    if count == lossless and work.resolved[side] == x[first - direction]:
        work.resolved[side] = x[last] if 0 < last < len(x) - 1 else direction * np.inf
    best = first if count == lossless else most_precise(noise, first, direction, count)
    width, averaged = abs(x[last] - x[first]), count
    # Lines carry the error of an average from ring to ring, so they allow less of it.
    blurred = oscillation(kernel, width) * count > 4 * _LOSS * noise[best]
    if count > lossless and (blurred or roughness(kernel, width) * lossless >= 2 * noise[best]):
        averaged, last = lossless, first + direction * (lossless - 1)
    if averaged == 1:
        _place(data, best, work, slot)
    else:
        start, out = min(first, last), work.whitened[:, slot]
        variation = roughness(kernel, abs(x[last] - x[first]))
        mean = average(x, noise, data.columns, start, start + averaged, variation, out)
        work.x[slot], work.noise[slot] = mean
        work.used[start : start + averaged] = True
    return count


@inlined
def _place(data: Measurements, point: int, work: Workspace, slot: int) -> None:
    work.x[slot], work.noise[slot], work.used[point] = data.x[point], data.noise[point], True
    for c in range(len(data.columns)):
        work.whitened[c, slot] = data.columns[c, point]
