"""Tiles: stretches of a record whose targets share one neighbourhood.

Borders fall at fixed counts of points from the record's start, so they depend on neither chunks
nor targets. Around each border, the answers of the two tiles are blended.
"""

from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._linear.neighbourhood import REACH, Core, grow
from xspectral._linear.system import System, factorise
from xspectral._linear.workspace import (
    BATCH,
    Workspace,
    anchor_weight,
    eliminate,
    fill_covariances,
    prior_variance,
)
from xspectral._model.interface import Model
from xspectral._model.kernel import Kernel

MARGIN = REACH + 4096
"""No answer depends on a point that lies more than this many points from its target."""
_GAP_REACH = 3.1415  # Rings pass this many of a tile's widest steps. It must not tie on a grid.
_AROUND = np.append(np.arange(1, 16), 16 * 1.25 ** np.arange(25)).astype(int)


class Tiling(NamedTuple):
    """The size of tiles, in points, and how far their neighbourhoods grow."""

    tile: int
    blend: int
    """The points on each side of a border over which two tiles are blended."""
    halo: int
    """The further points that a core always holds."""
    tolerance: float

    @property
    def core(self) -> int:
        """The most points in a core. The record's last tile takes what is left over."""
        return self.tile + 3 * self.blend + 2 * self.halo

    def edges(self, offset: int, count: int) -> Integers:
        """Return the bounds of the tiles among `count` points that follow `offset` others."""
        return borders_among(offset, count, self.tile, self.blend)


def borders_among(offset: int, count: int, size: int, least: int) -> Integers:
    """Cut `count` points at the record's multiples of `size`, but not within `least` of an end."""
    borders = np.arange(-offset % size, count - least, size)
    return np.concatenate([[0], borders[borders > least], [count]])


SMALL = Tiling(tile=32, blend=4, halo=2, tolerance=2e-5)
LARGE = Tiling(tile=128, blend=12, halo=4, tolerance=1e-5)
FINE = Tiling(tile=128, blend=8, halo=16, tolerance=1e-6)
"""For means and slopes, whose errors the probes only hint at."""


def choose_tiling(model: Model, work: Workspace) -> Tiling:
    """Return large tiles if the model has lines, or needs large neighbourhoods without them."""
    if len(model.kernel.sills) > 1:
        return LARGE
    index = np.arange(4096.0)
    x = (index + index**2 * np.sqrt(2) % 1) * np.pi / model.cutoff
    trial = Measurements(x, np.full(len(x), float(model.nugget)), np.empty((0, len(x))))
    work = work._replace(whitened=work.whitened[:0], used=np.zeros(len(x), bool))
    system = grow_tile(model.kernel, trial, SMALL, 2048, 2048 + SMALL.tile, work)
    return SMALL if len(system.x) < 4 * SMALL.tile else LARGE


class Shares(NamedTuple):
    """Which of the rising targets each tile serves, and with what weight."""

    starts: Integers
    stops: Integers
    rising: Floats
    """For each target, the weight of the last tile that serves it. The one before has the rest."""


def share_out(x: Floats, edges: Integers, blend: int, at: Floats) -> Shares:
    """Share rising targets among the tiles."""
    low, high = x[edges[1:-1] - blend], x[edges[1:-1] + blend - 1]
    starts, stops = np.append(0, np.searchsorted(at, low)), np.searchsorted(at, high)
    zone = np.repeat(np.arange(len(low)), stops - starts[1:])
    blended = np.arange(len(zone)) + (stops - np.cumsum(stops - starts[1:]))[zone]
    across = (at[blended] - low[zone]) / (high - low)[zone]
    rising = np.ones(len(at))
    rising[blended] = across**2 * (3 - 2 * across)
    return Shares(starts, np.append(stops, len(at)), rising)


def grow_tile(
    kernel: Kernel, data: Measurements, tiling: Tiling, start: int, stop: int, work: Workspace
) -> System:
    """Factorise the neighbourhood of the tile from point `start` to `stop`."""
    core = _core(data.x, tiling, start, stop, work.probes)
    return system_around(kernel, data, core, tiling.tolerance, work)


def system_around(
    kernel: Kernel, data: Measurements, core: Core, tolerance: float, work: Workspace
) -> System:
    """Factorise the neighbourhood of a core.

    The rings that `grow` averages are made of points. Means over intervals get a fixed pattern of
    neighbours instead, which thins outwards.
    """
    if data.width is None:
        return work.system(grow(kernel, data, core, tolerance, work))
    inner = np.r_[core.start : core.hole_start, core.hole_stop : core.stop]
    chosen = np.concatenate([core.start - _AROUND[::-1], inner, core.stop - 1 + _AROUND])
    last = len(data.x) - 1
    work.resolved[0] = data.x[core.start] if core.start else -np.inf
    work.resolved[1] = data.x[core.stop - 1] if core.stop <= last else np.inf
    return factorise(kernel, data.take(chosen[(chosen >= 0) & (chosen <= last)]))


@compiled
def _core(x: Floats, tiling: Tiling, start: int, stop: int, probes: Floats) -> Core:
    """Return the core of a tile, and place its probes."""
    last = len(x) - 1
    first, final = max(start - tiling.blend, 0), min(stop + tiling.blend - 1, last)
    # The widest steps are the hardest to bridge, and the outermost have the least around them.
    for p in range(3):
        i = _widest_step(x, final - 6 if p == 1 else first, first + 6 if p == 0 else final)
        probes[p] = (x[i] + x[i + 1]) / 2
    gap = x[i + 1] - x[i]
    probes[3] = x[i] + gap / 8
    near, far = x[i] - _GAP_REACH * gap, x[i + 1] + _GAP_REACH * gap
    if start == 0 or stop > last:
        outwards, end = (x[first] - x[final], x[0]) if start == 0 else (x[final] - x[first], x[-1])
        probes[0 if start == 0 else 1], probes[3] = end + outwards / 8, end + 4 * outwards
        near, far = -np.inf, np.inf
    middle = (start + stop) // 2
    low, high = max(first - tiling.halo, 0), min(final + tiling.halo, last) + 1
    return Core(low, middle, middle, high, near, far)


@inlined
def _widest_step(x: Floats, start: int, stop: int) -> int:
    best = start
    for i in range(start + 1, stop):
        # Among steps that differ by rounding alone, the choice must not depend on it.
        if x[i + 1] - x[i] > 1.0137 * (x[best + 1] - x[best]):
            best = i
    return best


@compiled
def krige_tiles(
    kernel: Kernel,
    data: Measurements,
    tiling: Tiling,
    edges: Integers,
    shares: Shares,
    at: Floats,
    work: Workspace,
    explained: Floats,
    variance: Floats,
) -> None:
    """Add each tile's share of the simple-kriging estimates and variances at rising targets."""
    rows, to_anchor = np.empty((BATCH, len(work.x))), np.empty(BATCH)
    whitened = work.whitened
    for tile in range(len(edges) - 1):
        start, stop = shares.starts[tile], shares.stops[tile]
        if start == stop:
            continue
        falling = shares.starts[tile + 1] if tile + 2 < len(edges) else stop
        core = _core(data.x, tiling, edges[tile], edges[tile + 1], work.probes)
        count = grow(kernel, data, core, tiling.tolerance, work)
        for low in range(start, stop, BATCH):
            batch = at[low : min(low + BATCH, stop)]
            fill_covariances(kernel, work, batch, 0, count, to_anchor, rows)
            eliminate(work.factor, rows[: len(batch)], 0, count)
            for i in range(len(batch)):
                target, left = low + i, prior_variance(work, to_anchor[i])
                share = shares.rising[target] if target < falling else 1 - shares.rising[target]
                for j in range(np.uint64(count)):
                    left -= rows[i, j] * rows[i, j]
                variance[target] += share * left
                rows[i, 0] = anchor_weight(work, to_anchor[i])
                for c in range(len(whitened)):
                    estimate = 0.0
                    for j in range(np.uint64(count)):
                        estimate += rows[i, j] * whitened[c, j]
                    explained[target, c] += share * estimate
