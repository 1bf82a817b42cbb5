"""The one place where labelled input becomes plain records."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._chunked.batches import Records
from xspectral._chunked.table import Selection, Table, group_runs
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import plain
from xspectral._labelled.reading.axis import Label, read_axis
from xspectral._labelled.reading.companions import companion, name_of
from xspectral._labelled.reading.dates import time_unit_named
from xspectral._labelled.reading.layout import Layout, as_rows, label_runs
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.selection import (
    Labelled,
    choose_coordinate,
    choose_dimension,
    choose_values,
    look_up,
    variables_of,
)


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


@dataclass(frozen=True, eq=False)
class Observations:
    """Input as plain records, with the labels that were taken off it."""

    schema: Schema
    records: Records
    series: Layout
    points: Layout
    """The dimensions and coordinates of the values themselves."""
    dim: Hashable
    coordinate: xr.Variable

    def released(self) -> "Observations":
        """Let go of the chunk that was kept from finding a date origin: it may be on a cluster."""
        coordinate, table = self.coordinate, self.records.table
        if self.schema.axis.kind != "date" or coordinate.chunks is None or coordinate.ndim > 1:
            return self
        x = self.schema.axis.positions(coordinate, "The coordinate")
        return replace(self, records=Records(Table((x[None], *table.columns[1:]), table.groups)))


class _Parts(NamedTuple):
    """The variables of a record, still labelled."""

    values: xr.DataArray
    coord: Hashable
    coordinate: xr.Variable
    dim: Hashable
    labels: xr.Variable | None
    error: xr.Variable | None
    covariates: list[xr.Variable]

    def copy(self) -> "_Parts":
        # An index cannot be changed through xarray or pandas, and may be long.
        coords = self.values.coords.variables
        copies = {name: coords[name].copy() for name in coords if name not in self.values.xindexes}
        values = self.values.copy(False, self.values.variable.copy().data).assign_coords(copies)
        coordinate = copies.get(self.coord, self.coordinate)
        if self.coord not in copies and not _is_sealed_index(coordinate):
            coordinate = coordinate.copy()
        covariates = [covariate.copy() for covariate in self.covariates]
        return self._replace(values=values, coordinate=coordinate, covariates=covariates)


def read(obj: Labelled, request: Request, *, keep: bool = False) -> Observations:
    """Read `obj`. To `keep` the result, copy what is in memory, since the input may change."""
    time_unit = time_unit_named(request.time_unit)
    parts = _find(obj, request)
    parts = parts.copy() if keep else parts
    values = Label.of(_name(parts.values), parts.values.variable)
    axis, x = read_axis(str(parts.coord), parts.coordinate, time_unit, values.unit)
    by = None if parts.labels is None else name_of(request.by, "group")
    error: str | float | None = None if parts.error is None else name_of(request.error, "error")
    if parts.error is not None and not parts.error.ndim:
        error = float(values.differences(parts.error, "`error`"))
        if not 0 <= error < np.inf:
            raise ValueError(f"`error` must be finite and not negative, but it is {error}.")
    covariates = tuple(map(Label.of, request.covariates, parts.covariates))
    return _observe(parts, Schema(values, axis, str(parts.dim), by, error, covariates), x)


def read_like(obj: Labelled, schema: Schema) -> Observations:
    """Read more data of the kind that was fitted, in the units of the fit."""
    present = {str(name): name for name, each in variables_of(obj).items() if each.ndim}
    covariates = {label.name: label.name for label in schema.covariates}
    needed = [name for name in (schema.error, *covariates) if isinstance(name, str)]
    if missing := [name for name in needed if name not in variables_of(obj)]:
        raise ValueError(
            f"The fit used {quoted(missing)}, which `data` lacks. Pass a Dataset that holds it, "
            "or add it with `assign_coords`."
        )
    variable = present.get(schema.values.name) if isinstance(obj, xr.Dataset) else None
    coord, by = present.get(schema.axis.label.name), schema.by if schema.by in present else None
    dim = schema.dim if schema.dim in obj.dims else None
    parts = _find(obj, Request(variable, coord, dim, by, (), schema.error, covariates)).copy()
    x = schema.axis.positions(parts.coordinate, f"The coordinate {parts.coord!r}")
    return _observe(parts, replace(schema, by=by), x)


def _find(obj: Labelled, request: Request) -> _Parts:
    roles = [request.coord, request.by, request.error, *request.covariates.values()]
    taken: list[Hashable] = [role for role in roles if isinstance(role, str | int)]
    arrays = [role.name for role in roles if isinstance(role, xr.DataArray)]
    values = choose_values(obj, request.variable, taken + arrays)
    if not values.ndim:
        raise ValueError(f"{_name(values)!r} is one value. A fit needs a series along a dimension.")
    labels = None if request.by is None else companion(obj, values, request.by, "by")
    dims = _possible_dims(values, request, labels)
    taken += [name for name in arrays if name not in values.dims]
    coord = choose_coordinate(obj, values, taken, dims) if request.coord is None else request.coord
    coordinate = companion(obj, values, look_up(obj, coord, "coord"), "coord")
    dim = choose_dimension(coord, coordinate, dims)
    error = None if request.error is None else companion(obj, values, request.error, "error", dim)
    covariates = [companion(obj, values, c, "covariates", dim) for c in request.covariates.values()]
    return _Parts(values, coord, coordinate, dim, labels, error, covariates)


def _observe(parts: _Parts, schema: Schema, x: Any) -> Observations:
    """Lay the parts out as a table of floats. `x` is the coordinate's."""
    values, name = parts.values, repr(_name(parts.values))
    points = Layout(dict(values.sizes), values.coords.to_dataset().coords)
    rows, along = points.without([parts.dim]), Layout({parts.dim: values.sizes[parts.dim]})
    series, groups = _split(rows, along, schema.by, parts.labels)
    if not series.size:
        raise ValueError(f"{name} holds no series: their sizes are {dict(series.sizes)}.")
    error_variance = None
    if parts.error is not None:
        error = schema.values.differences(parts.error, f"The standard error of {name}")
        # The sign survives, so that screening can refuse a negative error.
        error_variance = as_rows(plain(error * abs(error)), parts.error.dims, rows, along)
    columns = (
        as_rows(x, parts.coordinate.dims, rows, along),
        as_rows(schema.values.numbers(values.variable, name), values.dims, rows, along),
        error_variance,
        *(
            as_rows(label.numbers(each, f"The covariate {label.name!r}"), each.dims, rows, along)
            for label, each in zip(schema.covariates, parts.covariates, strict=True)
        ),
    )
    records = Records(Table(columns, groups), _precision(parts.coordinate))
    return Observations(schema, records, series, points, parts.dim, parts.coordinate)


def _is_sealed_index(coordinate: xr.Variable) -> bool:
    """Before pandas 3, an index is a writable view of the array that it was made from."""
    data = coordinate.data if isinstance(coordinate, xr.IndexVariable) else None
    return isinstance(data, np.ndarray) and not data.flags.writeable


def _name(values: xr.DataArray) -> Hashable:
    return "values" if values.name is None else values.name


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


def _split(
    rows: Layout, along: Layout, by: str | None, labels: xr.Variable | None
) -> tuple[Layout, tuple[Selection, ...]]:
    """Return the layout of the series, and the points of each label. Some may have no label."""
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
