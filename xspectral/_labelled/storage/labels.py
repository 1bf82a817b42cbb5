"""The labels of the series and their names, in forms that any store can write, and back."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._labelled.reading.arrays import first_item, plain
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.units import strip

_TYPE = "xspectral_type"
_TIMES = re.compile(r"\bsince\b|^(days|hours|minutes|[a-z]*seconds)$")
_SIDES = ("left", "right")
_ORIGINAL_NAMES = "xspectral_names"
_STORABLE = re.compile(r"(?!__|zarr\.json$)\w[^/\\\x00-\x1f\x7f]*(?<! )")


def write(series: Dimensions) -> dict[str, xr.Variable]:
    coords: dict[str, xr.Variable] = {}
    levels: dict[Hashable, dict[str, int]] = {}
    for dim, index in series.coords.indexes.items():
        if isinstance(index, pd.MultiIndex) and dim in series.sizes:
            levels |= {name: {"level": place} for place, name in enumerate(index.names)}
            levels[dim] = {}
    for name, variable in series.coords.variables.items():
        if name in levels and name in series.sizes:
            continue  # The levels of a MultiIndex are coordinates too.
        data, unit = strip(variable)
        columns, kind = _storable(data)
        for suffix, values in columns.items():
            attrs = {"long_name": str(variable.attrs.get("long_name", name)) + suffix}
            if unit and values.dtype.kind in "iuf":
                # Opening a file would decode these as dates or durations.
                (kind if _TIMES.search(str(unit)) else attrs)["units"] = str(unit)
            if not suffix and (kind := kind | levels.get(name, {})):
                attrs[_TYPE] = json.dumps(kind)
            dims, shaped = tuple(map(str, variable.dims)), values.reshape(variable.shape)
            coords[f"{name}{suffix}"] = xr.Variable(dims, shaped, attrs)
    return coords


def read(saved: xr.Dataset, sizes: Mapping[Hashable, int]) -> Dimensions:
    own = {name: v for name, v in saved.coords.variables.items() if set(v.dims) <= set(sizes)}
    labels = xr.Dataset(coords=own).compute().copy(deep=True).drop_encoding()
    stacked: dict[Hashable, dict[int, Any]] = {}
    for name, variable in dict(labels.variables).items():
        kind = json.loads(variable.attrs.pop(_TYPE, "{}"))
        variable.attrs.update({"units": kind["units"]} if "units" in kind else {})
        if "level" in kind and variable.ndim == 1 and variable.dims[0] not in labels.coords:
            stacked.setdefault(variable.dims[0], {})[kind["level"]] = name
        if "interval" in kind:
            sides = [labels[f"{name}_{side}"].values.ravel() for side in _SIDES]
            index = pd.IntervalIndex.from_arrays(*sides, kind["interval"])
            labels = labels.drop_vars([f"{name}_{side}" for side in _SIDES])
        elif (index := _dates(variable.values.ravel(), kind)) is None:
            continue
        data = index if variable.ndim == 1 else np.array(index, object).reshape(variable.shape)
        labels = labels.assign_coords({name: (variable.dims, data, variable.attrs)})
    for dim, names in stacked.items():
        if len(names) > 1:
            levels: Any = [names[place] for place in sorted(names)]
            labels = labels.set_index({dim: levels})
    return Dimensions(dict(sizes), labels.coords)


def _storable(data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return flat arrays by the suffix of their names, and what it takes to restore their type."""
    if isinstance(data, np.ndarray) and data.dtype.kind != "O":
        return {"": data.copy()}, {}
    items = np.asarray(data, object).ravel()
    index = pd.Index(items.tolist(), tupleize_cols=False)  # It infers the type that all share.
    if isinstance(index, pd.IntervalIndex):
        sides = {f"_{side}": plain(getattr(index, side)) for side in _SIDES}
        return {"": _text(items), **sides}, {"interval": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"": plain(index)}, {"period": index.freqstr}
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        return {"": plain(index)}, {"zone": str(index.tz)}
    if index.inferred_type == "date":
        return {"": plain(pd.to_datetime(index))}, {"date": True}
    if index.dtype.kind != "O" or hasattr(first_item(items), "calendar"):
        return {"": np.array(plain(index))}, {}
    return {"": _text(items)}, {}


def _text(items: Any) -> Any:
    return np.array([str(item) for item in items], object)


def _dates(values: Any, kind: dict[str, Any]) -> Any:
    if "period" in kind:
        return pd.DatetimeIndex(values).to_period(kind["period"])
    if "zone" in kind:
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(kind["zone"])
    return pd.Index(pd.DatetimeIndex(values).date, object) if "date" in kind else None


def escaped(saved: xr.Dataset) -> xr.Dataset:
    """Spell in hexadecimal the names that NetCDF or Zarr cannot hold, such as "line/leg"."""
    names = sorted({str(name) for name in (*saved.dims, *saved.coords)})
    new = {name: f"name_{name.encode().hex()}" for name in names if not _STORABLE.fullmatch(name)}
    return saved.rename(new).assign_attrs({_ORIGINAL_NAMES: json.dumps(new)}) if new else saved


def restored(saved: xr.Dataset) -> xr.Dataset:
    new = json.loads(saved.attrs.get(_ORIGINAL_NAMES, "{}"))
    present = {*saved.dims, *saved.coords}
    return saved.rename({own: name for name, own in new.items() if own in present})
