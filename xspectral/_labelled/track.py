"""Distance along a track, from longitude and latitude."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.table import group_runs, ungroup
from xspectral._chunked.track import distance_along, jitter
from xspectral._labelled.messages import quoted, warn
from xspectral._labelled.reading.arrays import numbers
from xspectral._labelled.reading.options import whole
from xspectral._labelled.reading.ragged import ragged_along
from xspectral._labelled.reading.selection import look_up, variables_of
from xspectral._labelled.reading.validity import valid
from xspectral._labelled.units import Unit, attach, convert, strip

_USUAL_NAMES = {
    "longitude": ("lon", "long", "longitude", "lng", "lons", "nav_lon"),
    "latitude": ("lat", "latitude", "lats", "nav_lat"),
}


def along_track[Track: (xr.DataArray, xr.Dataset)](
    obj: Track,
    lon: Hashable | None = None,
    lat: Hashable | None = None,
    *,
    dim: Hashable | None = None,
    window: int | None = None,
) -> Track:
    """Add a ``distance`` coordinate: kilometres along the track, on the WGS84 ellipsoid.

    The track runs through the fixes in the order of the rows, and may cross the antimeridian or
    stand still. A row without a fix gets NaN, and the track goes on from the fix before it.
    Each track of a CF ragged array starts at zero. Chunked input stays lazy. This needs pyproj.

    Parameters
    ----------
    obj : DataArray or Dataset
    lon, lat : str, optional
        Names of the longitude and latitude, in degrees. Longitudes may run from -180 or from 0.
        By default they are found by their CF attributes, or else by their usual names.
    dim : str, optional
        The dimension along the track, if the positions have several. By default the longest.
        On a grid of longitudes and latitudes, it makes a track of each row or column.
    window : int, optional
        For positions that jitter or are rounded: each step counts only as far as it leads along
        the course, which is taken over this many rows on either side.

    Returns
    -------
    DataArray or Dataset
        `obj` with the new coordinate, which is 0 at the first fix.

    Warns
    -----
    SpectralWarning
        If jitter or rounding stretches the distance by over 1%. Chunked positions are checked
        when the distance is computed.

    Examples
    --------
    >>> import xarray as xr
    >>> import xspectral
    >>> ship = xr.Dataset({"lon": ("fix", [179.5, -179.5]), "lat": ("fix", [0.0, 0.0])})
    >>> xspectral.along_track(ship)["distance"].values.round(1)
    array([  0. , 111.3])
    """
    names = _find(obj, lon, "lon", "longitude", "east"), _find(obj, lat, "lat", "latitude", "north")
    east, north = (_degrees(name, variables_of(obj)[name]) for name in names)
    sizes = {**north.sizes, **east.sizes}
    is_grid = len(sizes) > max(east.ndim, north.ndim)
    if not sizes or (is_grid and dim is None):
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} have dimensions {east.dims} and {north.dims}, so they "
            "are not a track. Both must run along the same dimension; on a grid, name it with "
            "`dim=`."
        )
    if dim is not None and dim not in sizes:
        raise ValueError(f"dim={dim!r} is unknown. Choose from {quoted(sizes)}.")
    along = max(reversed(sizes), key=sizes.__getitem__) if dim is None else dim
    east, north = east.set_dims(sizes).transpose(..., along), north.set_dims(sizes)
    angles = east.data, north.transpose(*east.dims).data
    window = None if window is None else whole(window, "window", 1)
    check = partial(_check, name=str(names[1]), window=window)
    measure = partial(distance_along, check=check, window=window)
    if ragged := ragged_along(obj, east.dims if east.ndim == 1 else ()):
        groups = group_runs(*ragged.runs(obj))
        tracks = np.concatenate([measure(*(angle[group] for angle in angles)) for group in groups])
        kilometres = ungroup(tracks, groups, 1, east.size)[0]
    else:
        kilometres = measure(*angles)
    unit = Unit.named("km", strip(variables_of(obj)[names[0]])[1].registry)
    return obj.assign_coords(distance=attach(east.dims, kilometres, "distance along track", unit))


def _check(lon: Floats, lat: Floats, name: str, window: int | None) -> None:
    """Refuse angles that are out of range. Warn of jitter, unless a `window` sees past it."""
    if (np.abs(lat) > 90).any() or (np.abs(lon) > 720).any():
        raise ValueError(
            f"{name!r} or its longitude is out of range: they reach {np.nanmax(np.abs(lat)):g} and "
            f"{np.nanmax(np.abs(lon)):g} degrees. Mask null values with `where`, and check that "
            "longitude and latitude are not swapped."
        )
    found = (jitter(lon[track], lat[track]) for track in np.ndindex(lon.shape[:-1]))
    if window is None and (worst := max(filter(None, found), default=None)):
        warn(
            f"The positions ({name!r} and its longitude) jitter, or are rounded too coarsely for "
            f"their spacing, which stretches the distance by about {worst[0]:.0%}. Positions alone "
            "cannot tell that from a real zigzag. If it is none, measure along the course with "
            f"`along_track(window={worst[1]})`."
        )


def _find(obj: Any, given: Hashable | None, option: str, angle: str, direction: str) -> Hashable:
    if given is not None:
        look_up(obj, given, option)
        return given
    variables = variables_of(obj)
    tails = (f"_{direction}", f"_{direction[0]}", direction[0])
    units = {head + tail for head in ("degree", "degrees") for tail in tails}
    by_attributes = [
        name
        for name, variable in variables.items()
        if str(variable.attrs.get("standard_name")) == angle
        or str(variable.attrs.get("units")).lower() in units
    ]
    by_name = [name for name in variables if str(name).lower() in _USUAL_NAMES[angle]]
    found = [name for name in by_attributes if variables[name].ndim] or by_name
    if len(found) != 1:
        problem = f"Several variables may be the {angle}: {quoted(found)}"
        missing = f"No {angle} was found among {quoted(variables)}"
        raise ValueError(f"{problem if found else missing}. Name it with `{option}=`.")
    return found[0]


def _degrees(name: Hashable, variable: xr.Variable) -> xr.Variable:
    data, unit = strip(valid(variable, name))
    values = numbers(data, repr(name))
    if unit.registry is not None or str(unit) in ("rad", "radian", "radians"):
        values = convert(values, unit, Unit.named("degree"), repr(name))
    return xr.Variable(variable.dims, values)
