"""Geodesic distance along tracks, one chunk at a time.

A chunk needs to know only the last fix before it, and the distance so far.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xspectral._base.points import Floats
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.jitter import course_at

Check = Callable[[Floats, Floats], None]


def distance_along(lon: Any, lat: Any, check: Check, window: int | None = None) -> Any:
    """Return kilometres along the last axis, lazily if an angle is. `check` sees each chunk.

    With a `window`, only the part of each step along the course over so many rows counts.
    """
    _geodesic()  # Without pyproj, fail now and not when the result is computed.
    if not (is_lazy(lon) or is_lazy(lat)):
        course = None if window is None else course_at(lon, lat, window)
        return _distances(_no_fix(lon.shape), lon, lat, course, check)
    chunks = (lon if is_lazy(lon) else lat).chunks
    inputs = [dask.array.asarray(angle).rechunk(chunks) for angle in (lon, lat)]
    if window is not None:
        reach = {lon.ndim - 1: min(window, lon.shape[-1])}
        steer = partial(course_at, window=window)
        course = dask.array.map_overlap(steer, *inputs, depth=reach, boundary="none", dtype=float)
        inputs.append(course.rechunk(chunks))
    token = tokenize(*inputs)
    distance, last_fix = f"distance-{token}", f"last-fix-{token}"
    # One layer, because dask takes quadratic time over a chain of `delayed` calls.
    layer: dict[Any, Any] = {}
    for index in np.ndindex(inputs[0].numblocks):
        if index[-1] == 0:
            before: Any = _no_fix(tuple(sizes[at] for sizes, at in zip(chunks, index, strict=True)))
        blocks = [*((each.name, *index) for each in inputs), None][:3]
        layer[distance, *index] = (partial(_distances, check=check), before, *blocks)
        layer[last_fix, *index] = (_last_fix, before, *blocks[:2], (distance, *index))
        before = (last_fix, *index)
    graph = HighLevelGraph.from_collections(distance, layer, inputs)
    return dask.array.Array(graph, distance, chunks, float)


def _no_fix(shape: tuple[int, ...]) -> Floats:
    return np.tile([np.nan, np.nan, 0.0], (*shape[:-1], 1))


def _distances(
    before: Floats, lon: Floats, lat: Floats, course: Floats | None, check: Check
) -> Floats:
    """Go on from `before`, which holds the longitude, latitude and distance of each last fix."""
    check(lon, lat)
    distances, geodesic = np.full(lon.shape, np.nan), _geodesic()
    for track in np.ndindex(lon.shape[:-1]):
        fixed = ~np.isnan(lon[track] + lat[track])
        if not fixed.any():
            continue
        east = np.append(before[track][0], lon[track][fixed])
        north = np.append(before[track][1], lat[track][fixed])
        if course is None:
            steps = geodesic.line_lengths(east, north)
        else:
            _, back, steps = geodesic.inv(east[:-1], north[:-1], east[1:], north[1:])
            # A step back counts against the distance, so that errors along the track cancel.
            steps = steps * np.nan_to_num(-np.cos(np.radians(back - course[track][fixed])), nan=1)
        # Summing on from the distance so far gives the same floats for any chunks.
        so_far = np.append(before[track][2], np.nan_to_num(steps) / 1000)
        distances[track][fixed] = np.cumsum(so_far)[1:]
    return distances


def _last_fix(before: Floats, lon: Floats, lat: Floats, distances: Floats) -> Floats:
    after = before.copy()
    for track in np.ndindex(lon.shape[:-1]):
        for last in np.flatnonzero(~np.isnan(distances[track]))[-1:]:
            after[track] = lon[track][last], lat[track][last], distances[track][last]
    return after


def _geodesic() -> Any:
    try:
        from pyproj import Geod
    except ImportError:
        raise ImportError("`along_track` needs pyproj: pip install pyproj") from None
    return Geod(ellps="WGS84")
