"""The CF attributes that declare values missing, and that xarray leaves to its users."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise
from xspectral._chunked.record import INVALID
from xspectral._labelled.reading.arrays import numbers
from xspectral._labelled.reading.axis import Axis
from xspectral._labelled.units import attach, strip
from xspectral._statistics.summary import TIE

_FILLS = ("_FillValue", "missing_value")  # Decoding removes these. Otherwise they still hold.
_RANGES = {"valid_range", "valid_min", "valid_max"}
_DECLARING = {*_RANGES, *_FILLS}
_PACKING = {"scale_factor", "add_offset"}


def valid(variable: xr.Variable, name: object) -> xr.Variable:
    """Mark what lies outside `valid_range`, `valid_min` or `valid_max`, lazily if it is lazy."""
    attrs = variable.attrs
    if not attrs.keys() & {*_DECLARING, "_Unsigned"} or variable.dtype.kind not in "iuf":
        return variable
    if "_Unsigned" in attrs and variable.dtype.kind != "f":
        variable = _with_meant_sign(variable)
    (low, high), fills = _declared(variable, name)
    data, unit = strip(variable)
    marked = blockwise(partial(_marked, low=low, high=high, fills=fills), numbers(data, repr(name)))
    return attach(variable.dims, marked, attrs.get("long_name", str(name)), unit)


def has_range(variable: xr.Variable) -> bool:
    return bool(variable.attrs.keys() & _RANGES)


def valid_places(axis: Axis, coordinate: xr.Variable, name: object) -> Any:
    """Return a coordinate as floats on an axis. The limits of decoded times are still numbers."""
    x = axis.positions(valid(coordinate, name), f"The coordinate {name!r}")
    encoding = coordinate.encoding
    if coordinate.dtype.kind in "iuf" or "units" not in encoding or not has_range(coordinate):
        return x
    stored = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
    ticks = xr.decode_cf(xr.Dataset({"ticks": ("tick", [0, 1], stored)}), decode_timedelta=True)
    zero, one = axis.positions(ticks["ticks"], f"The units of {name!r}")
    limits, _ = _declared(xr.Variable((), 0.0, coordinate.attrs, encoding), name)
    # A time on a limit stays within it when decoded.
    low, high = zero + (one - zero) * np.add(limits, (-TIE, TIE))
    return blockwise(partial(_marked, low=low, high=high, fills=[]), x)


def _with_meant_sign(variable: xr.Variable) -> xr.Variable:
    """Decode `_Unsigned`, which marks integers that NetCDF 3 had to store with the other sign."""
    attrs = dict(variable.attrs)
    encoding = variable.encoding | {"_Unsigned": attrs.pop("_Unsigned"), "dtype": variable.dtype}
    for key in attrs.keys() & _FILLS:
        attrs[key] = _as_meant(np.asarray(attrs[key]), encoding)
    return xr.Variable(variable.dims, _as_meant(variable.data, encoding), attrs, encoding)


def _as_meant(integers: Any, encoding: Any) -> Any:
    kind = {"true": "u", "false": "i"}.get(str(encoding.get("_Unsigned")).lower())
    if kind is None or integers.dtype.kind not in "iu":
        return integers
    return integers.astype(f"{kind}{np.dtype(encoding.get('dtype', integers.dtype)).itemsize}")


def _declared(variable: xr.Variable, name: object) -> tuple[tuple[float, float], list[float]]:
    """Return the limits and the fill values."""
    attrs = variable.attrs
    try:
        fills = [fill for key in _FILLS for fill in _as_stored(attrs.get(key, []), variable)]
        return _limits(variable), fills
    except ValueError, TypeError:
        found = ", ".join(f"{key}={attrs[key]!r}" for key in sorted(attrs.keys() & _DECLARING))
        raise ValueError(
            f"{name!r} has {found}, which is no range of numbers. Correct or delete the attribute."
        ) from None


def _marked(block: Floats, low: float, high: float, fills: list[float]) -> Floats:
    return np.where((block < low) | (block > high) | np.isin(block, fills), INVALID, block)


def _limits(variable: xr.Variable) -> tuple[float, float]:
    """Return the least and the greatest valid value, in the units that the values have now."""
    attrs, encoding = variable.attrs, variable.encoding
    low, high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    given = np.array([limit for limit in (low, high) if limit is not None])
    given = _as_meant(given, encoding)
    limits = np.array([-np.inf, np.inf])
    limits[[low is not None, high is not None]] = given
    if not limits[0] <= limits[1]:
        raise ValueError
    if _PACKING & encoding.keys() and _is_packed(given, encoding):
        # Half a step allows for the rounding of the unpacked values.
        margin = 0.5 * (given.dtype.kind != "f")
        limits = np.sort(_unpacked(limits + np.array([-margin, margin]), encoding))
    elif _PACKING & attrs.keys() and not _is_packed(given, attrs | {"dtype": variable.dtype}):
        limits = np.sort((limits - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1))
    low, high = _as_stored(limits, variable)
    return low, high


def _is_packed(limits: Any, packing: Any) -> bool:
    """CF gives packed limits the packed type. Zarr keeps no types, and not all files comply."""
    stored = np.dtype(packing.get("dtype", np.int16))
    if limits.dtype.kind == "f" or limits.dtype.itemsize == stored.itemsize:
        return (limits.dtype.kind == "f") == (stored.kind == "f")
    if stored.kind == "f":
        return False
    reach = np.sort(_unpacked(np.array([np.iinfo(stored).min, np.iinfo(stored).max]), packing))
    return bool(((limits < reach[0]) | (limits > reach[1])).any())


def _unpacked(values: Any, packing: Any) -> Any:
    return values * float(packing.get("scale_factor", 1)) + float(packing.get("add_offset", 0))


def _as_stored(values: Any, variable: xr.Variable) -> list[float]:
    """Round as the values were, so that a float32 of 0.1 does not exceed a limit of 0.1."""
    dtype = variable.dtype if variable.dtype in (np.float16, np.float32) else float
    with np.errstate(over="ignore"):
        return np.ravel(values).astype(dtype).tolist()
