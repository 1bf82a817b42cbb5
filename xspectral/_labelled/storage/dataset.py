"""The saved format: what belongs to a series in variables, and what all share in a JSON header.

So a saved fit can be selected from and joined like any Dataset. docs/saved-format.md describes it.
Once a version is released, any change to what is written needs a new `FORMAT_VERSION`.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.options import Options, TrendTerms
from xspectral._labelled.estimation.every_series import worded
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.axis import Axis, Label
from xspectral._labelled.reading.dates import lasting
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.schema import Key, Schema
from xspectral._labelled.storage import labels
from xspectral._labelled.storage.fields import Leaves, flatten, rebuild, tuples
from xspectral._labelled.storage.migration import migrated
from xspectral._labelled.storage.variables import checksum, leaves_of, pack, unpack
from xspectral._labelled.units import restore_unit
from xspectral._model.closed_form import ClosedFormModel
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._model.refined import RefinedModel

FORMAT_VERSION = 3

_VERSION, _HEADER, _CONTENTS = "xspectral_format_version", "xspectral_header", "xspectral_contents"
_OF_TREND = "powers", "periods", "covariates", "labels"
_MODELS = {"refined": RefinedModel, "closed_form": ClosedFormModel, "hhc": ClosedFormModel}


def to_dataset(fitted: Fitted, prefix: str = "") -> xr.Dataset:
    """Save a fit. With a `prefix` for each, one Dataset can hold several fits."""
    options, origin = fitted.options, fitted.schema.axis.origin
    trend = {name: getattr(options.trend, name) for name in _OF_TREND}
    shared = {
        "schema": _write_schema(fitted.schema),
        "options": {"method": options.method, "trend": trend},
        "diagnostics": list(fitted.successes[0].diagnostics),
    }
    header = json.dumps(shared)
    estimates = [_estimate_leaves(each) if each else None for each in fitted.estimates]
    members = [
        member and flatten(member.fit, "series") | {"series_origin": float(origin)}
        for member in fitted.members
    ]
    saved = pack("estimate", estimates, fitted.models, checksum(header), prefix)
    seed = saved[f"{prefix}estimate_checksum"]
    saved.update(pack("series", members, fitted.series, seed, prefix))
    contents = {
        "dims": list(map(str, fitted.series.dims)),
        "variables": sorted(map(str, saved.data_vars)),
        "notes": fitted.notes,
        "checksum": checksum(saved[f"{prefix}series_checksum"].values),
    }
    attrs = {prefix + _HEADER: header, prefix + _CONTENTS: json.dumps(contents)}
    saved = saved.assign_coords(labels.write(fitted.series))
    return labels.escaped(saved.assign_attrs({_VERSION: FORMAT_VERSION} | attrs))


def from_dataset(saved: xr.Dataset, prefix: str = "") -> Fitted:
    with reading(saved) as version:
        return _read_version_1(saved) if version == 1 else _read(labels.restored(saved), prefix)


@contextmanager
def reading(saved: xr.Dataset) -> Iterator[int]:
    """Give the format version, and report whatever fails inside as damage."""
    if not isinstance(saved, xr.Dataset):
        raise TypeError(
            f"`from_dataset` takes a Dataset, not {type(saved).__name__}. "
            "Open the file with `xr.open_dataset` or `xr.open_zarr` first."
        )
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
    try:
        yield int(version)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The saved fit is damaged, or was edited: {cause}. "
            "Restore the whole file from a copy, or fit again and save with `to_dataset`."
        ) from None


def _estimate_leaves(estimate: Estimate) -> Leaves:
    return {
        **flatten(estimate.model, "model"),
        **flatten(estimate.options, "option", skip=("method", "trend")),
        **{f"diagnostic_{name}": float(value) for name, value in estimate.diagnostics.items()},
        # The fit's own notes name what was set aside.
        **flatten(estimate, "estimate", ("model", "options", "series", "diagnostics", "set_aside")),
    }


def _read(saved: xr.Dataset, prefix: str) -> Fitted:
    header, contents = (json.loads(saved.attrs[prefix + name]) for name in (_HEADER, _CONTENTS))
    if missing := [name for name in contents["variables"] if name not in saved]:
        raise KeyError(missing[0])
    of_models, of_series = (saved[f"{prefix}{part}_checksum"] for part in ("estimate", "series"))
    # The checksums lie on what `sel` and `concat` have left of the dimensions, or have added.
    known = [dim for dim in contents["dims"] if dim in of_series.dims]
    of_series = of_series.transpose(..., *known)
    if not of_series.notnull().any():
        raise ValueError("it holds no series that was fitted")
    series = labels.read(saved, of_series.sizes)
    pool = tuple(dim for dim in series.dims if dim not in of_models.dims)
    models = series.without(pool)
    estimates = unpack(saved, "estimate", models, checksum(saved.attrs[prefix + _HEADER]), prefix)
    members = unpack(saved, "series", series, of_models, prefix)
    fitted = _assemble(header, series, pool, estimates, members)
    if checksum(of_series.values) == contents["checksum"]:
        return replace(fitted, notes=tuple(contents["notes"]))
    said = [() if each is None else each.notes for each in fitted.estimates]
    return replace(fitted, notes=tuple(worded(fitted.schema, said, models)))


def _read_version_1(saved: xr.Dataset) -> Fitted:
    """Its header lists the series and has all options, and one checksum covers everything."""
    header = json.loads(text := saved.attrs[_HEADER])
    sizes, variables, pool = dict(header["sizes"]), header["variables"], tuple(header["pool"])
    saved = saved[[*variables, *header["coords"]]].compute()
    saved = saved.transpose(*sizes, ..., missing_dims="ignore")
    found = checksum(text, *(np.asarray(saved[name].values, float) for name in variables))
    if f"crc32:{found:08x}" != saved.attrs["xspectral_checksum"]:
        raise ValueError(
            "its contents do not match their checksum. A file of version 1 must be restored whole, "
            "and saved again, before series are selected from it"
        )
    series = labels.read(saved, sizes)
    own = [name for name in variables if name.startswith("series_")]
    shared = [name for name in variables if name not in own]
    estimates = leaves_of(saved, shared, series.without(pool))
    members = [each if each["series_count"] > 0 else None for each in leaves_of(saved, own, series)]
    fitted = _assemble(header, series, pool, estimates, members)
    return replace(fitted, notes=tuple(header["notes"]))


def _assemble(
    header: dict[str, Any],
    series: Dimensions,
    pool: tuple[Any, ...],
    estimates: Sequence[Any],
    members: Sequence[Any],
) -> Fitted:
    schema = _read_schema(header["schema"])
    if origins := [own["series_origin"] for own in members if "series_origin" in (own or ())]:
        schema = replace(schema, axis=replace(schema.axis, origin=int(min(origins))))
    restored = []
    for leaves, numbers in zip(estimates, series.pools(pool), strict=True):
        fits = tuple(_series_fit(members[k], schema.axis) for k in numbers if members[k])
        restored.append(_estimate(header, leaves, fits) if fits else None)
    return Fitted(schema, series, pool, tuple(restored), np.array(members, bool), (), None)


def _estimate(header: dict[str, Any], leaves: Leaves, series: tuple[SeriesFit, ...]) -> Estimate:
    shared, leaves = header["options"], migrated(leaves)
    trend = TrendTerms(**{k: tuples(v) for k, v in shared["trend"].items() if k in _OF_TREND})
    return rebuild(
        Estimate,
        leaves,
        "estimate",
        model=rebuild(_MODELS[shared["method"]], leaves, "model"),
        options=rebuild(Options, leaves, "option", **shared | {"trend": trend}),
        series=series,
        diagnostics={name: leaves[f"diagnostic_{name}"] for name in header["diagnostics"]},
    )


def _series_fit(leaves: Leaves, axis: Axis) -> SeriesFit:
    """Restore a series. Fits that were joined counted their dates from different origins."""
    fit = rebuild(SeriesFit, leaves, "series")
    if not (seconds := int(leaves.get("series_origin", axis.origin)) - axis.origin):
        return fit
    shift = float(lasting(np.array(seconds, "m8[s]"), str(axis.label.unit)))
    return fit.shifted(shift)


def _write_schema(schema: Schema) -> dict[str, Any]:
    def label(of: Label) -> dict[str, Any]:
        quantity = of.unit.registry is not None
        return {**vars(of), "unit": of.unit.factors, "quantity": quantity}

    return vars(schema) | {
        "values": label(schema.values),
        # Each series saves its own origin, so that fits can be joined.
        "axis": vars(schema.axis) | {"label": label(schema.axis.label), "origin": 0},
        "covariates": list(map(label, schema.covariates)),
        "instrument": schema.instrument and label(schema.instrument),
    }


def _read_schema(written: dict[str, Any]) -> Schema:
    def label(of: dict[str, Any]) -> Label:
        unit = restore_unit(tuples(of["unit"]), of["quantity"])
        return Label(
            of["name"], of["long_name"], unit, of.get("level"), tuple(of.get("levels", ()))
        )

    by = written["by"]
    parts: dict[str, Any] = {
        "keys": tuple(Key(*key) for key in written.get("keys", [(by, by)] if by else [])),
        "values": label(written["values"]),
        "axis": Axis(**written["axis"] | {"label": label(written["axis"]["label"])}),
        "covariates": tuple(map(label, written["covariates"])),
        "instrument": label(written["instrument"]) if written.get("instrument") else None,
        "block": tuples(written.get("block")),
    }
    return Schema(**written | parts)
