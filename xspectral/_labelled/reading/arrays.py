"""Whatever array arrives, as plain float64 in which NaN is missing."""

import datetime
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from xspectral._base.points import Floats
from xspectral._chunked.arrays import blockwise, is_lazy, require_room

Kind = Literal["number", "date", "duration", "text", "complex", "other"]

_SECONDS = {"Y": 31557600, "M": 2629800}
_KINDS: dict[str, Kind] = {
    **dict.fromkeys("biuf", "number"),
    **dict.fromkeys("UST", "text"),
    "M": "date",
    "m": "duration",
    "c": "complex",
}


def plain(data: Any) -> Any:
    """Return a NumPy or dask array, without pandas' own types. Zoned dates become UTC."""
    if is_lazy(data) or isinstance(data, np.ndarray):
        return _without_years(data)
    dtype = getattr(data, "dtype", None)
    if not isinstance(dtype, pd.api.extensions.ExtensionDtype):
        return _without_years(np.asarray(data))
    column = getattr(data, "array", data)
    if isinstance(dtype, pd.PeriodDtype):
        return np.asarray(column.to_timestamp())
    if dtype.kind == "M":
        return np.asarray(pd.to_datetime(column, utc=True).tz_localize(None))
    if dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return np.asarray(column)


def _without_years(data: Any) -> Any:
    """Give NumPy's years and months the length that they have everywhere else here."""
    seconds = data.dtype.kind == "m" and _SECONDS.get(np.datetime_data(data.dtype)[0])
    if not seconds:
        return data
    counts = data / np.timedelta64(1, np.datetime_data(data.dtype)[0])  # type: ignore[call-overload]
    return counts * np.timedelta64(seconds, "s")


def first_item(data: Any) -> Any:
    """Return the first element that is not missing, or None."""
    return next((item for item in np.asarray(data).flat if not pd.isna(item)), None)


def kind_of(data: Any) -> Kind:
    """Classify a plain array. A lazy array of objects cannot be told without reading it."""
    if data.dtype.kind != "O" or is_lazy(data):
        return _KINDS.get(data.dtype.kind, "other")
    item = first_item(data)
    if isinstance(item, datetime.date | np.datetime64) or hasattr(item, "calendar"):
        return "date"
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return "duration"
    return "text" if isinstance(item, str | bytes) else "number"


def numbers(data: Any, what: str) -> Any:
    """Return `data` as float64, lazily if it is lazy, or say why it holds no real numbers."""
    data = plain(data)
    if is_lazy(data) and data.dtype.kind != "O":
        _require_numbers(data, what)
    return blockwise(partial(_floats, what=what), data)


def texts(labels: Any) -> Any:
    """Return labels as str. NetCDF 3 holds them as bytes."""
    flat = [each.decode() if isinstance(each, bytes) else str(each) for each in labels.flat]
    return np.array(flat, str).reshape(labels.shape)


def require_room_for(argument: Any, what: str, remedy: str) -> None:
    """A range or a broadcast array can stand for more numbers than fit in memory."""
    size = len(argument) if isinstance(argument, range) else getattr(argument, "size", 1)
    require_room(size, what, remedy)


def _floats(block: Any, what: str) -> Floats:
    _require_numbers(block, what)
    if np.ma.isMaskedArray(block):
        return np.ma.filled(block.astype(float), np.nan)
    if block.dtype.kind == "O":
        text = next((item for item in block.flat if isinstance(item, str | bytes)), None)
        if text is not None:
            raise _text_error(what, text)
        try:
            return np.where(pd.isna(block), np.nan, block).astype(float)
        except TypeError as error:
            raise ValueError(f"{what} must hold real numbers: {error}.") from None
    return np.asarray(block, float)


def _require_numbers(data: Any, what: str) -> None:
    kind = kind_of(data)
    if kind == "text":
        raise _text_error(what, None if is_lazy(data) else first_item(data))
    if kind == "complex":
        raise ValueError(
            f"{what} is complex, and only real values can be used. "
            "Take `.real` and `.imag` one at a time, or `abs()`. For a current or a wind, "
            "`xspectral.fit_cross(w.real, w.imag).rotary()` gives the rotary spectra."
        )
    if kind != "number":
        held = f"{kind}s" if kind != "other" else f"values of type {data.dtype}"
        raise ValueError(f"{what} holds {held}, where numbers are needed. Convert it to numbers.")


def _text_error(what: str, example: Any) -> ValueError:
    such_as = "" if example is None else f", such as {str(example)!r}"
    return ValueError(
        f"{what} holds text (strings){such_as}. Convert numbers with `pandas.to_numeric` (or read "
        "decimal commas with `read_csv(decimal=',')`), and dates with `pandas.to_datetime`."
    )
