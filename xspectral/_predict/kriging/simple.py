"""Simple kriging of every column at rising targets: from all the points, or tile by tile."""

from collections.abc import Iterator

import numpy as np

from xspectral._base.points import Flags, Floats
from xspectral._base.threads import serial_blas
from xspectral._linear.measurements import Measurements
from xspectral._linear.neighbourhood import RunMeans
from xspectral._linear.section import Section
from xspectral._linear.system import System
from xspectral._linear.tiles import Shares, Stack, Tiling, share_out
from xspectral._predict.kriging.supports import Kriged, Means, Support, Values

_BATCH = 512  # Targets at a time, which bounds the (targets, observations) temporaries.


def krige_exactly(support: Support, system: System, at: Floats) -> Kriged:
    """Krige from all the observations of one system."""
    total = _zeros(len(at), len(system.whitened))
    for batch in batches(0, len(at)):
        total.explained[batch], total.variance[batch] = support.taking(batch).krige(
            system, at[batch]
        )
    return total


@serial_blas()
def krige_locally(support: Support, section: Section, data: Measurements, at: Floats) -> Kriged:
    """Krige from tiles. Of a block, only the part that the section answers for is counted."""
    total = _zeros(len(at), len(data.columns))
    runs = RunMeans.of(support.model.kernel, data, section.offset)
    if isinstance(support, Means):
        _add_means(support, section, runs, at, total)
        return total
    (starts, stops, last, rising), stacks = _tiled(support, runs, section, at)
    for tiles, system, _, _ in stacks:
        start, stop = starts[tiles, None], stops[tiles, None]
        for batch in batches(0, np.max(stop - start)):
            # A tile that has run out of targets repeats its last, and that answer is not used.
            rows = start + np.arange(batch.start, batch.stop)
            explained, variance = support.krige(system, at[np.minimum(rows, stop - 1)])
            for tile_rises in (True, False):
                used = (rows < stop) & (
                    (last.take(rows, mode="clip") == tiles[:, None]) == tile_rises
                )
                own = rows[used]
                weights = rising[own] if tile_rises else 1 - rising[own]
                total.explained[own] += weights[:, None] * explained[used]
                total.variance[own] += weights * variance[used]
    return total


@serial_blas()
def points_used(support: Support, section: Section, data: Measurements, at: Floats) -> Flags:
    """Return which of the section's points have a say in the values at the targets."""
    runs = RunMeans.of(support.model.kernel, data, section.offset)
    used = np.zeros(len(runs.means.x), bool)
    for stack in _tiled(support, runs, section, at)[1]:
        used[stack.runs] = True
    return np.repeat(used, np.diff(runs.bounds))


def _tiled(
    support: Support, runs: RunMeans, section: Section, at: Floats
) -> tuple[Shares, Iterator[Stack]]:
    plain = isinstance(support, Values) and runs.data.width is None
    tiling = Tiling.for_values(support.model, section.heavy_tailed) if plain else Tiling()
    edges = tiling.edges(section.offset, len(runs.data.x))
    shares = share_out(runs.data.x, edges, tiling.blend, at)
    return shares, tiling.stacks(support.model.kernel, runs, edges, shares.stops - shares.starts)


def _add_means(support: Means, section: Section, runs: RunMeans, at: Floats, total: Kriged) -> None:
    """Cut blocks at the tiles' borders. An integral has no jumps, so nothing needs blending."""
    x, tiling = runs.data.x, Tiling()
    half, edges = np.broadcast_to(support.width / 2, len(at)), tiling.edges(section.offset, len(x))
    borders = np.concatenate([[-np.inf], x[edges[1:-1]], [np.inf]])
    borders = np.clip(borders, section.low, section.high)
    starts = np.searchsorted(np.maximum.accumulate(at + half), borders[:-1])
    stops = np.searchsorted(np.minimum.accumulate((at - half)[::-1])[::-1], borders[1:], "right")
    wanted = (stops > starts) & (borders[1:] > borders[:-1])
    for stack in tiling.stacks(support.model.kernel, runs, edges, wanted.astype(int)):
        for number, tile in enumerate(stack.tiles):
            system, resolved = stack.system.take(number), runs.unbroken(stack.runs[number])
            low, high = borders[tile : tile + 2]
            for batch in batches(starts[tile], stops[tile]):
                upper, lower = high - at[batch], low - at[batch]
                inside = np.minimum(upper, half[batch]) > np.maximum(lower, -half[batch])
                rows = batch.start + np.flatnonzero(inside)
                part = support.taking(rows).krige_part(system, at[rows], (low, high), resolved)
                total.explained[rows] += part.explained
                total.variance[rows] += part.variance


def _zeros(targets: int, columns: int) -> Kriged:
    return Kriged(np.zeros((targets, columns)), np.zeros(targets))


def batches(start: int, stop: int) -> Iterator[slice]:
    """Cut a range of targets into those that are kriged at once."""
    return (slice(low, min(low + _BATCH, stop)) for low in range(start, stop, _BATCH))
