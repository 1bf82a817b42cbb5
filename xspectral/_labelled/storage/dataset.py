"""The saved format: numbers in variables, and everything else in one JSON attribute.

docs/saved-format.md describes it. Any change to what is written needs a new `FORMAT_VERSION`.
"""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.options import Options, TrendTerms
from xspectral._base.points import Floats
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.arrays import plain
from xspectral._labelled.reading.axis import Axis, Label
from xspectral._labelled.reading.layout import Layout
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.units import restore_unit, strip
from xspectral._model.closed_form import ClosedFormModel
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._model.refined import RefinedModel

FORMAT_VERSION = 1

_VERSION, _HEADER, _CHECKSUM = "xspectral_format_version", "xspectral_header", "xspectral_checksum"
_MODELS = {"refined": RefinedModel, "closed_form": ClosedFormModel, "hhc": ClosedFormModel}


def to_dataset(fitted: Fitted) -> xr.Dataset:
    estimates, first = fitted.estimates, fitted.successes[0]
    variables = {
        **_pack("model", [_fields(e.model) if e else None for e in estimates], fitted.models),
        **_pack(
            "diagnostic", [dict(e.diagnostics) if e else None for e in estimates], fitted.models
        ),
        **_pack("series", [m and _fields(m.fit) for m in fitted.members], fitted.series),
    }
    header: dict[str, Any] = {
        "schema": _write_schema(fitted.schema),
        "options": asdict(first.options),
        "sizes": [[str(dim), size] for dim, size in fitted.series.sizes.items()],
        "pool": list(map(str, fitted.pool)),
        "diagnostics": list(first.diagnostics),
        "notes": fitted.notes,
        "variables": sorted(variables),
        "coords": sorted(map(str, coords := _plain_coords(fitted.series))),
    }
    saved = xr.Dataset(variables, coords, {_VERSION: FORMAT_VERSION, _HEADER: json.dumps(header)})
    return saved.assign_attrs({_CHECKSUM: _checksum(saved, header["variables"])})


def from_dataset(saved: xr.Dataset) -> Fitted:
    if not isinstance(saved, xr.Dataset):
        raise TypeError(
            f"`from_dataset` takes a Dataset, not {type(saved).__name__}. "
            "Open the file with `xr.open_dataset` or `xr.open_zarr` first."
        )
    _require_version(saved)
    try:
        header = json.loads(saved.attrs[_HEADER])
        saved = saved[[*header["variables"], *header["coords"]]].compute().copy(deep=True)
        saved = saved.transpose(*dict(header["sizes"]), ..., missing_dims="ignore")
        if _checksum(saved, header["variables"]) != saved.attrs[_CHECKSUM]:
            raise ValueError("its contents do not match their checksum")
        return _restore(saved, header)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The saved fit is damaged, or was edited: {cause}. "
            "Restore the whole file from a copy, or fit again and save with `to_dataset`."
        ) from None


def _fields(instance: Any) -> dict[str, Any]:
    """Return the fields of a dataclass, without what it has cached."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _require_version(saved: xr.Dataset) -> None:
    version = saved.attrs.get(_VERSION)
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(
            f"This is not a saved fit, or it is damaged: its format version, {_VERSION!r}, is "
            f"{version!r}. Pass what `to_dataset` returned, with its attributes."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The saved fit has format version {version}, which is newer than version "
            f"{FORMAT_VERSION}, the latest that this xspectral reads. Upgrade xspectral."
        )


def _checksum(saved: xr.Dataset, names: Iterable[str]) -> str:
    total = zlib.crc32(saved.attrs[_HEADER].encode())
    for name in names:
        values = np.asarray(saved[name].values, float)
        # NaN has many bit patterns, and a store may drop the sign of zero.
        canonical = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8")
        total = zlib.crc32(canonical.tobytes(), total)
    return f"crc32:{total:08x}"


def _pack(
    prefix: str, entries: Sequence[dict[str, Any] | None], layout: Layout
) -> dict[str, xr.Variable]:
    """Lay out each field. Arrays are flattened and padded, and their shapes kept beside them."""
    variables = {}

    def add(name: str, rows: list[Floats], last: tuple[str, ...]) -> None:
        # NetCDF takes a dimension of length zero for an unlimited one.
        padded = np.full((layout.size, max(1, *map(len, rows))), np.nan)
        for row, values in zip(padded, rows, strict=True):
            row[: len(values)] = values
        data = padded.reshape(layout.shape + padded.shape[1:] * len(last))
        attrs = {"long_name": name.replace("_", " ")}
        variables[name] = xr.Variable((*map(str, layout.dims), *last), data, attrs)

    for key, example in next(entry for entry in entries if entry is not None).items():
        name, absent = f"{prefix}_{key}", np.empty(0)
        values = [absent if entry is None else np.ravel(entry[key]) for entry in entries]
        add(name, values, (f"{name}_entry",) if np.ndim(example) else ())
        if np.ndim(example):
            shapes = [absent if e is None else np.array(e[key].shape) for e in entries]
            add(f"{name}_shape", shapes, (f"{name}_axis",))
    return variables


def _unpack(saved: xr.Dataset, prefix: str, keys: Iterable[str], layout: Layout) -> list[Any]:
    """Undo `_pack`. An absent entry has NaN, or None, for each field."""
    entries: list[dict[str, Any]] = [{} for _ in range(layout.size)]
    for key in keys:
        name = f"{prefix}_{key}"
        rows = saved[name].values.reshape(layout.size, -1)
        if f"{name}_shape" not in saved:
            values: list[Any] = rows[:, 0].tolist()
        else:
            shapes = saved[f"{name}_shape"].values.reshape(layout.size, -1)
            values = [_unpadded(row, shape) for row, shape in zip(rows, shapes, strict=True)]
        for entry, value in zip(entries, values, strict=True):
            entry[key] = value
    return entries


def _unpadded(row: Floats, shape: Floats) -> Floats | None:
    if np.isnan(shape).any():
        return None
    return row[: int(shape.prod())].reshape(shape.astype(int)).astype(float)


def _restore(saved: xr.Dataset, header: dict[str, Any]) -> Fitted:
    coords = saved.drop_vars(header["variables"]).drop_encoding().coords
    series, pool = Layout(dict(header["sizes"]), coords), tuple(header["pool"])
    layout, options = series.without(pool), _read_options(header["options"])
    kind = _MODELS[options.method]
    models = _unpack(saved, "model", [field.name for field in fields(kind)], layout)
    diagnostics = _unpack(saved, "diagnostic", header["diagnostics"], layout)
    members = _unpack(saved, "series", [field.name for field in fields(SeriesFit)], series)

    estimates, places = [], np.full(series.size, -1)
    for model, own, numbers in zip(models, diagnostics, series.pools(pool), strict=True):
        kept = [number for number in numbers if members[number]["count"] > 0]
        places[kept] = np.arange(len(kept))
        fits = tuple(SeriesFit(**members[k] | {"count": int(members[k]["count"])}) for k in kept)
        estimates.append(Estimate(kind(**model), options, fits, own) if kept else None)
    schema, notes = _read_schema(header["schema"]), tuple(header["notes"])
    return Fitted(schema, series, pool, tuple(estimates), places, notes, None)


def _plain_coords(series: Layout) -> dict[Any, xr.Variable]:
    """Return the labels of the series in a form that any store can write."""
    coords = {}
    for name, variable in series.coords.variables.items():
        data, unit = strip(variable)
        values = np.array(plain(data))
        if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], tuple):
            continue  # A MultiIndex. Its levels are coordinates too.
        attrs = {"long_name": str(variable.attrs.get("long_name", name))}
        if unit and values.dtype.kind in "iuf":
            attrs["units"] = str(unit)
        coords[str(name)] = xr.Variable(tuple(map(str, variable.dims)), values, attrs)
    return coords


def _write_schema(schema: Schema) -> dict[str, Any]:
    def label(of: Label) -> dict[str, Any]:
        quantity = of.unit.registry is not None
        return {**_fields(of), "unit": of.unit.factors, "quantity": quantity}

    return _fields(schema) | {
        "values": label(schema.values),
        "axis": _fields(schema.axis) | {"label": label(schema.axis.label)},
        "covariates": list(map(label, schema.covariates)),
    }


def _read_schema(written: dict[str, Any]) -> Schema:
    def label(of: dict[str, Any]) -> Label:
        unit = restore_unit(tuple(map(tuple, of["unit"])), of["quantity"])
        return Label(of["name"], of["long_name"], unit)

    parts: dict[str, Any] = {
        "values": label(written["values"]),
        "axis": Axis(**written["axis"] | {"label": label(written["axis"]["label"])}),
        "covariates": tuple(map(label, written["covariates"])),
    }
    return Schema(**written | parts)


def _read_options(written: dict[str, Any]) -> Options:
    trend = written["trend"] | {"periods": tuple(written["trend"]["periods"]), "tones": ()}
    return replace(Options(**written), trend=TrendTerms(**trend))
