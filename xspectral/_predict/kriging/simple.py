"""Simple kriging of every column at rising targets: from all the points, or tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats
from xspectral._linear.measurements import Measurements
from xspectral._linear.system import System
from xspectral._linear.tiles import (
    FINE,
    LARGE,
    choose_tiling,
    grow_tile,
    krige_tiles,
    share_out,
)
from xspectral._linear.workspace import Workspace, allocate
from xspectral._predict.kriging.supports import Kriged, Means, Slopes, Support, Values, taking

_BATCH = 512  # Targets at a time, which bounds the (targets, observations) temporaries.


def krige_exactly(support: Support, system: System, at: Floats) -> Kriged:
    """Krige from one system that holds the whole record."""
    total = _zeros(len(at), len(system.whitened))
    for batch in _batches(0, len(at)):
        total.explained[batch], total.variance[batch] = taking(support, batch).krige(
            system, at[batch]
        )
    return total


@dataclass(frozen=True)
class Window:
    """Observations that follow `offset` others in the record, and answer from `low` to `high`."""

    data: Measurements
    offset: int
    low: float
    high: float


def krige_locally(support: Support, window: Window, at: Floats) -> Kriged:
    """Krige from tiles. Of a block, only the part that the window answers for is counted."""
    total = _zeros(len(at), len(window.data.columns))
    if isinstance(support, Means):
        _add_means(support, window, at, total)
    elif type(support) is Values and window.data.width is None:
        _add_values(support, window, at, total)
    else:
        _add_by_tile(support, window, at, total)
    return total


def points_used(support: Values, window: Window, at: Floats) -> NDArray[np.bool_]:
    """Return which of the window's points have a say in the values at the targets."""
    if window.data.width is not None:
        return np.ones(len(window.data.x), bool)
    bare = window.data._replace(columns=np.empty((0, len(window.data.x))))
    return _add_values(
        support, Window(bare, window.offset, window.low, window.high), at, _zeros(len(at), 0)
    ).used


def _add_values(support: Values, window: Window, at: Floats, total: Kriged) -> Workspace:
    data, kernel = window.data, support.model.kernel
    work = allocate(kernel, data, LARGE.core)
    tiling = choose_tiling(support.model, work)
    edges = tiling.edges(window.offset, len(data.x))
    shares = share_out(data.x, edges, tiling.blend, at)
    krige_tiles(kernel, data, tiling, edges, shares, at, work, *total)
    return work


def _add_by_tile(support: Values | Slopes, window: Window, at: Floats, total: Kriged) -> None:
    data, kernel = window.data, support.model.kernel
    edges, work = FINE.edges(window.offset, len(data.x)), allocate(kernel, data, FINE.core)
    starts, stops, rising = share_out(data.x, edges, FINE.blend, at)
    falling = np.append(starts[1:], len(at))
    for tile in np.flatnonzero(stops > starts):
        system = grow_tile(kernel, data, FINE, edges[tile], edges[tile + 1], work)
        for batch in _batches(starts[tile], stops[tile]):
            share = np.where(batch < falling[tile], rising[batch], 1 - rising[batch])
            explained, variance = support.krige(system, at[batch])
            total.explained[batch] += share[:, None] * explained
            total.variance[batch] += share * variance


def _add_means(support: Means, window: Window, at: Floats, total: Kriged) -> None:
    """Cut blocks at the tiles' borders. An integral has no jumps, so nothing needs blending."""
    data, kernel = window.data, support.model.kernel
    half = np.broadcast_to(support.width / 2, len(at))
    edges, work = FINE.edges(window.offset, len(data.x)), allocate(kernel, data, FINE.core)
    borders = np.concatenate([[-np.inf], data.x[edges[1:-1]], [np.inf]])
    borders = np.clip(borders, window.low, window.high)
    starts = np.searchsorted(np.maximum.accumulate(at + half), borders[:-1])
    stops = np.searchsorted(np.minimum.accumulate((at - half)[::-1])[::-1], borders[1:], "right")
    for tile in np.flatnonzero((stops > starts) & (borders[1:] > borders[:-1])):
        system = grow_tile(kernel, data, FINE, edges[tile], edges[tile + 1], work)
        (low, high), resolved = borders[tile : tile + 2], (work.resolved[0], work.resolved[1])
        for batch in _batches(starts[tile], stops[tile]):
            upper, lower = high - at[batch], low - at[batch]
            batch = batch[np.minimum(upper, half[batch]) > np.maximum(lower, -half[batch])]
            explained, variance = support.taking(batch).krige(
                system, at[batch], (low, high), resolved
            )
            total.explained[batch] += explained
            total.variance[batch] += variance


def _zeros(targets: int, columns: int) -> Kriged:
    return Kriged(np.zeros((targets, columns)), np.zeros(targets))


def _batches(start: int, stop: int) -> Iterator[NDArray[np.intp]]:
    return (np.arange(low, min(low + _BATCH, stop)) for low in range(start, stop, _BATCH))
