"""Geodesic distance along tracks, and the jitter and rounding of positions that stretch it.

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

Check = Callable[[Floats, Floats], None]
_FEWEST_FIXES = 64  # With fewer, real turns may look like jitter by chance.
_CHANCE = 5.0  # More misses jitter on short tracks, and less takes a random walk for it.
_LEAST_STRETCH = 0.01
_JITTER_RATIO = 1.7
"""The length lost by skipping every other fix, over that lost by skipping as many again.

Jitter gives 2 to 4, a random walk 1.4, corners 1/2, and bends 1/4.
"""


def distance_along(lon: Any, lat: Any, check: Check, window: int | None = None) -> Any:
    """Return kilometres along the last axis, lazily if an angle is. `check` sees each chunk.

    With a `window`, only the part of each step along the course over so many rows counts.
    """
    _geodesic()  # Without pyproj, fail now and not when the result is computed.
    if not (is_lazy(lon) or is_lazy(lat)):
        course = None if window is None else _course_at(lon, lat, window)
        return _distances(_no_fix(lon.shape), lon, lat, course, check)
    chunks = (lon if is_lazy(lon) else lat).chunks
    inputs = [dask.array.asarray(angle).rechunk(chunks) for angle in (lon, lat)]
    if window is not None:
        reach = {lon.ndim - 1: min(window, lon.shape[-1])}
        steer = partial(_course_at, window=window)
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


def jitter(lon: Floats, lat: Floats) -> tuple[float, int] | None:
    """Return the share by which jitter or rounding stretches a track, and a window that cures it.

    Both make the track turn at every fix and get nowhere by it.
    """
    fixed = np.flatnonzero(~np.isnan(lon + lat))
    moved = np.append(True, (np.diff(lon[fixed]) != 0) | (np.diff(lat[fixed]) != 0))[: len(fixed)]
    if moved.sum() < _FEWEST_FIXES:
        return None
    places = _on_sphere(lon[fixed[moved]], lat[fixed[moved]])
    lengths = [_length(places, 1), _length(places, 2)]
    for skip in (4, 8, 16):  # The stairs of rounding may be a few fixes long.
        lengths.append(_length(places, skip))
        fine, middle, coarse = lengths[-3:]
        chance = _CHANCE * np.sqrt(skip / len(places))
        if (
            fine - middle > (_JITTER_RATIO + chance) * (middle - coarse)
            or lengths[0] > _JITTER_RATIO * lengths[1]
        ):
            break
    else:
        return None
    if lengths[0] <= (1 + _LEAST_STRETCH) * lengths[-1]:
        return None
    # Skip more, until that no longer shortens the track, or starts to cut its real bends.
    while 2 ** (len(lengths) + 2) < len(places):
        shorter = _length(places, 2 ** len(lengths))
        if not 1e-3 * shorter < lengths[-1] - shorter < lengths[-2] - lengths[-1]:
            break
        lengths.append(shorter)
    return lengths[0] / lengths[-1] - 1, round(2 ** (len(lengths) - 1) * len(lon) / len(places))


def _length(places: Floats, skip: int) -> float:
    """Return the length of the track through every `skip`th fix, averaged over where it starts."""
    padded = np.pad(places, [(skip, skip), (0, 0)], "edge")
    return float(np.linalg.norm(padded[skip:] - padded[:-skip], axis=1).sum() / skip)


def _on_sphere(lon: Floats, lat: Floats) -> Floats:
    east, north = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _course_at(lon: Floats, lat: Floats, window: int) -> Floats:
    """Return the azimuth at each fix, from the mean of the fixes before it to that of the rest."""
    from scipy.ndimage import correlate1d

    fixed = ~np.isnan(lon + lat)[..., None]
    weighted = np.where(fixed, np.concatenate([_on_sphere(lon, lat), fixed], -1), 0)
    earlier = np.arange(2 * window) < window
    before, after = (
        correlate1d(weighted, 1.0 * side, -2, mode="constant") for side in (earlier, ~earlier)
    )
    with np.errstate(invalid="ignore"):
        course = after[..., :3] / after[..., 3:] - before[..., :3] / before[..., 3:]
    east, north = _on_sphere(lon + 90, 0 * lat), _on_sphere(lon, lat + 90)
    return np.degrees(np.arctan2((course * east).sum(-1), (course * north).sum(-1)))
