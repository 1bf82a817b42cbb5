"""Geodesic distance along tracks, one chunk at a time.

A chunk needs to know only the last fix before it, and the distance so far.
"""

from typing import Any

import dask.array
import numpy as np

from xspectral._base.points import Floats
from xspectral._chunked.blocks import is_lazy
from xspectral._chunked.tasks import apply


def distance_along(lon: Any, lat: Any, name: str) -> Any:
    """Return kilometres along the last axis, lazily if an angle is. `name` is the latitude's."""
    _geodesic()  # Without pyproj, fail now and not when the result is computed.
    if not (is_lazy(lon) or is_lazy(lat)):
        return _distances(_no_fix(lon.shape), lon, lat, name)
    chunks = (lon if is_lazy(lon) else lat).chunks
    lons, lats = (dask.array.asarray(angle).rechunk(chunks).to_delayed() for angle in (lon, lat))
    blocks = np.empty(lons.shape, object)
    for index in np.ndindex(lons.shape):
        shape = tuple(sizes[at] for sizes, at in zip(chunks, index, strict=True))
        if index[-1] == 0:
            before: Any = _no_fix(shape)
        distances = apply(_distances, before, lons[index], lats[index], name)
        blocks[index] = dask.array.from_delayed(distances, shape, float)
        before = apply(_last_fix, before, lons[index], lats[index], distances)
    return dask.array.block(blocks.tolist())


def _no_fix(shape: tuple[int, ...]) -> Floats:
    return np.tile([np.nan, np.nan, 0.0], (*shape[:-1], 1))


def _distances(before: Floats, lon: Floats, lat: Floats, name: str) -> Floats:
    """Go on from `before`, which holds the longitude, latitude and distance of each last fix."""
    if (np.abs(lat) > 90).any() or (np.abs(lon) > 720).any():
        raise ValueError(
            f"{name!r} or its longitude is out of range: they reach {np.nanmax(np.abs(lat)):g} and "
            f"{np.nanmax(np.abs(lon)):g} degrees. Mask null values with `where`, and check that "
            "longitude and latitude are not swapped."
        )
    distances, geodesic = np.full(lon.shape, np.nan), _geodesic()
    for track in np.ndindex(lon.shape[:-1]):
        fixed = ~np.isnan(lon[track] + lat[track])
        east = np.append(before[track][0], lon[track][fixed])
        north = np.append(before[track][1], lat[track][fixed])
        steps = np.nan_to_num(geodesic.line_lengths(east, north)) / 1000 if fixed.any() else []
        # Summing on from the distance so far gives the same floats for any chunks.
        distances[track][fixed] = np.cumsum(np.append(before[track][2], steps))[1:]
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
        raise ImportError("`along_track` needs pyproj: pip install 'xspectral[track]'") from None
    return Geod(ellps="WGS84")
