"""The one place where labelled input becomes plain records."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.errors import DataError
from xspectral._chunked.batches import Records
from xspectral._chunked.blocks import runs
from xspectral._chunked.table import Selection, Table, group_runs
from xspectral._labelled.arrays import plain
from xspectral._labelled.axis import Axis, Label, read_axis
from xspectral._labelled.dates import time_unit_named
from xspectral._labelled.layout import Layout, as_rows
from xspectral._labelled.messages import quoted
from xspectral._labelled.selection import (
    Labelled,
    choose_coordinate,
    choose_dimension,
    choose_values,
    look_up,
)
from xspectral._labelled.units import strip


@dataclass(frozen=True)
class Request:
    """Where the user said that the parts of the record are."""

    variable: Hashable | None = None
    coord: Hashable | None = None
    dim: Hashable | None = None
    by: Any = None
    pool: tuple[Hashable, ...] = ()
    error: Any = None
    covariates: Mapping[str, Any] = field(default_factory=dict)
    time_unit: str = "day"


@dataclass(frozen=True)
class Schema:
    """What was read: enough to label results, and to read more data of the same kind."""

    values: Label
    axis: Axis
    dim: str
    by: str | None
    error: str | float | None
    """The name of the standard errors, or the one that every value has."""
    covariates: tuple[Label, ...]

    def explain(self, error: DataError, series: str = "") -> str:
        """Put the name of the variable at fault, and of the series, before a problem."""
        subject = {
            "values": repr(self.values.name),
            "coordinate": f"The coordinate {self.axis.label.name!r} of {self.values.name!r}",
            "error": f"The standard error {self.error!r} of {self.values.name!r}",
            "covariates": f"The covariate {quoted(label.name for label in self.covariates)}",
        }[error.role]
        return f"{subject}{f' ({series})' if series else ''} {error.problem}"


@dataclass(frozen=True, eq=False)
class Observations:
    """Input as plain records, with the labels that were taken off it."""

    schema: Schema
    records: Records
    series: Layout
    points: Layout
    """The dimensions and coordinates of the values themselves."""
    dim: Hashable


def read(
    obj: Labelled, request: Request, *, like: Schema | None = None, copy: bool = False
) -> Observations:
    """Read `obj`, in the units of `like` if that is given, and to keep if `copy` is."""
    time_unit = time_unit_named(request.time_unit)
    roles = [request.coord, request.by, request.error, *request.covariates.values()]
    taken = [role.name if isinstance(role, xr.DataArray) else role for role in roles]
    taken = [name for name in taken if isinstance(name, Hashable)]
    values = choose_values(obj, request.variable, taken)
    name = "values" if values.name is None else values.name
    if not values.ndim:
        raise ValueError(f"{name!r} is a single value. A fit needs a series along a dimension.")
    labels = None if request.by is None else _companion(obj, values, request.by, "by")
    dims = _possible_dims(values, request, labels)
    coord = choose_coordinate(obj, values, taken, dims) if request.coord is None else request.coord
    coordinate = _companion(obj, values, look_up(obj, coord, "coord"), "coord")
    dim = choose_dimension(coord, coordinate, dims)
    error = None if request.error is None else _companion(obj, values, request.error, "error", dim)
    covariates = [
        _companion(obj, values, c, "covariates", dim) for c in request.covariates.values()
    ]
    if copy:
        values = values.copy(deep=True)
        coordinate = values.coords.variables.get(coord, coordinate).copy(coord not in values.coords)
        covariates = [covariate.copy() for covariate in covariates]

    label = like.values if like else Label.of(name, values.variable)
    if like:
        axis, x = like.axis, like.axis.positions(coordinate, f"The coordinate {coord!r}")
    else:
        axis, x = read_axis(str(coord), coordinate, time_unit, label.unit)
    terms = like.covariates if like else tuple(map(Label.of, request.covariates, covariates))
    columns = [(x, coordinate.dims), (label.numbers(values.variable, repr(name)), values.dims)]
    error_name, error_variance = _read_error(request.error, error, label)
    columns.append((error_variance, () if error is None else error.dims))
    for term, covariate in zip(terms, covariates, strict=True):
        columns.append((term.numbers(covariate, f"The covariate {term.name!r}"), covariate.dims))

    points = Layout(dict(values.sizes), values.coords.to_dataset().coords)
    rows, along = points.without([dim]), Layout({dim: values.sizes[dim]})
    by = None if labels is None else name_of(request.by, "group")
    series, groups = _split(rows, along, by, labels)
    if not series.size:
        raise ValueError(f"{name!r} is empty: its series have sizes {dict(series.sizes)}.")
    table = Table(tuple(c if c is None else as_rows(c, d, rows, along) for c, d in columns), groups)
    schema = Schema(label, axis, str(dim), by, error_name, terms)
    return Observations(schema, Records(table, _precision(coordinate)), series, points, dim)


def read_like(obj: Labelled, schema: Schema) -> Observations:
    """Read more data of the kind that was fitted."""
    present = obj.variables if isinstance(obj, xr.Dataset) else getattr(obj, "coords", None)
    covariates = {label.name: label.name for label in schema.covariates}
    needed = [name for name in (schema.by, schema.error, *covariates) if isinstance(name, str)]
    if present is not None and (missing := [name for name in needed if name not in present]):
        raise ValueError(
            f"The fit used {quoted(missing)}, which `data` lacks. Pass a Dataset that holds it, "
            "or add it with `assign_coords`."
        )
    variable, coord = (
        name if name in (present or ()) else None
        for name in (schema.values.name, schema.axis.label.name)
    )
    dim = schema.dim if schema.dim in getattr(obj, "dims", ()) else None
    request = Request(variable, coord, dim, schema.by, (), schema.error, covariates)
    return read(obj, request, like=schema)


def name_of(argument: Any, default: str) -> str:
    name = argument if isinstance(argument, str) else getattr(argument, "name", None)
    return default if name is None else str(name)


def named_covariates(covariates: Any) -> dict[str, Any]:
    """Name the covariates, which come as one name or array, as several, or as a mapping."""
    if isinstance(covariates, Mapping):
        return {str(name): covariate for name, covariate in covariates.items()}
    if not isinstance(covariates, list | tuple):
        covariates = [] if covariates is None else [covariates]
    named = {name_of(c, f"covariate_{k}"): c for k, c in enumerate(covariates, start=1)}
    if len(named) < len(covariates):
        raise ValueError("Two of the `covariates` have the same name. Drop one, or rename it.")
    return named


def label_runs(labels: xr.Variable) -> tuple[Any, Any]:
    """Return the label and length of each run of equal labels."""
    data = plain(strip(labels)[0])
    if data.dtype.kind == "O" and isinstance(data, np.ndarray):
        data = np.where(pd.isna(data), None, data)  # `pandas.NA` cannot be compared.
    return runs(data)


def _possible_dims(values: xr.DataArray, request: Request, labels: xr.Variable | None) -> list[Any]:
    """Return the dimensions that a series may run along."""
    if request.dim is not None and request.dim not in values.dims:
        raise ValueError(f"dim={request.dim!r} is unknown. Choose from {quoted(values.dims)}.")
    if labels is not None and labels.ndim != 1:
        raise ValueError(
            f"`by` must label each point along one dimension, but it has dimensions {labels.dims}. "
            "Other dimensions are fitted one series at a time without it."
        )
    if labels is not None:
        return list(labels.dims)
    dims = [dim for dim in values.dims if request.dim in (None, dim) and dim not in request.pool]
    if not dims:
        raise ValueError(
            f"pool={request.pool} leaves no dimension for the series to run along. "
            "Pool only the dimensions that tell one series from another."
        )
    return dims


def _companion(
    obj: Labelled, values: xr.DataArray, given: Any, option: str, dim: Hashable | None = None
) -> xr.Variable:
    """Return a name, array or number as a variable that broadcasts against `values`."""
    if isinstance(given, str):
        given = look_up(obj, given, option)
    elif isinstance(given, xr.DataArray):
        given = _aligned(given, values, option)
    elif not isinstance(given, xr.Variable):
        data = given if hasattr(given, "dims") or hasattr(given, "units") else plain(given)
        shape = np.shape(data)
        dims = values.dims if len(shape) > 1 else (dim or values.dims[-1],)[: len(shape)]
        if len(dims) != len(shape):
            raise ValueError(f"`{option}` has shape {shape}, and the values have {values.shape}.")
        given = xr.Variable(dims, data if shape or hasattr(data, "units") else data[()])
    if any(values.sizes.get(name) != size for name, size in given.sizes.items()):
        raise ValueError(
            f"`{option}` has sizes {dict(given.sizes)}, which do not fit those of the values, "
            f"{dict(values.sizes)}. Give one for each value."
        )
    return given


def _aligned(given: xr.DataArray, values: xr.DataArray, option: str) -> xr.Variable:
    here, there = Layout(given.sizes, given.coords), Layout(values.sizes, values.coords)
    variable = given.variable
    for dim in set(given.dims) & set(values.dims):
        order = here.locate(there, dim)
        if order is None or (order < 0).any():
            raise ValueError(f"`{option}` does not cover the values along {dim!r}. Align the two.")
        if not np.array_equal(order, np.arange(given.sizes[dim])):
            variable = variable.isel({dim: order})
    return variable


def _read_error(given: Any, error: xr.Variable | None, values: Label) -> tuple[Any, Any]:
    """Return what the schema keeps of the standard errors, and their squares, signs kept."""
    if error is None:
        return None, None
    name = name_of(given, "error")
    deviations = values.differences(error, f"The standard error {name!r}")
    if error.ndim == 0 and not 0 <= float(deviations) < np.inf:
        raise ValueError(f"`error` must be a finite number, not negative, but it is {deviations}.")
    return name if error.ndim else float(deviations), plain(deviations * abs(deviations))


def _split(
    rows: Layout, along: Layout, by: str | None, labels: xr.Variable | None
) -> tuple[Layout, tuple[Selection, ...]]:
    """Return the layout of the series, and the points of each label. Unlabelled points have none."""
    if by is None or labels is None:
        return rows, (slice(0, along.size),)
    rows.require_free(by)
    run_labels, lengths = label_runs(labels)
    codes, unique = pd.factorize(run_labels, sort=True)
    if labels.dtype.kind in "iu":  # A nullable column has come as floats.
        unique = unique.astype(np.int64)
    coords = rows.coords.assign({by: (by, unique, dict(labels.attrs))})
    return Layout({**rows.sizes, by: len(unique)}, coords), group_runs(codes, lengths, len(unique))


def _precision(coordinate: xr.Variable) -> float:
    dtype = getattr(coordinate.dtype, "numpy_dtype", coordinate.dtype)
    return float(np.finfo(dtype).eps) if dtype.kind == "f" and dtype.itemsize < 8 else 0.0
