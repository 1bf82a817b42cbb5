"""The one place where labelled input becomes plain records."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.groupers import UniqueGrouper

from xspectral._chunked.batches import Records
from xspectral._chunked.table import Table
from xspectral._labelled.messages import quoted, warn
from xspectral._labelled.reading.arrays import plain
from xspectral._labelled.reading.axis import Axis, Label, read_axis
from xspectral._labelled.reading.categories import beside_values, instrument_label, sides, terms_of
from xspectral._labelled.reading.companions import companion, name_of
from xspectral._labelled.reading.dates import time_unit_named
from xspectral._labelled.reading.dimensions import Dimensions, as_rows
from xspectral._labelled.reading.groups import (
    Grouping,
    group_by,
    grouper_from,
    is_known,
    read_groupings,
    split,
)
from xspectral._labelled.reading.intervals import (
    GivenIntervals,
    declared_intervals,
    given_intervals,
    interval_names,
)
from xspectral._labelled.reading.ragged import describing_instances
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.selection import (
    Labelled,
    choose_coordinate,
    choose_dimension,
    choose_values,
    look_up,
    variables_of,
)
from xspectral._labelled.reading.validity import has_range, valid, valid_places


@dataclass(frozen=True, eq=False)
class Observations:
    """Input as plain records, with the labels that were taken off it."""

    schema: Schema
    records: Records
    series: Dimensions
    points: Dimensions
    """The dimensions and coordinates of the values themselves."""
    dim: Hashable
    coordinate: xr.Variable
    along: Dimensions
    """`dim`, and any other dimension that the labels of `by` lie on."""
    intervals: GivenIntervals | None = None
    standard_name: str | None = None

    def on_axis(self, axis: Axis, x: xr.Variable) -> Observations:
        """Count the locations on another axis, on which the coordinate is `x`."""
        schema, columns = replace(self.schema, axis=axis), list(self.records.table.columns)
        lay_out = partial(as_rows, rows=self.points.without(self.along.dims), along=self.along)
        if self.intervals is not None:
            x, widths = self.intervals.placed(axis, x)
            width = lay_out(widths.data, widths.dims)
            if self.schema.summed:  # Sums become rates, in the unit of this axis.
                factor = width / columns[-1]
                columns[1] = columns[1] / factor
                columns[2] = None if columns[2] is None else columns[2] / factor**2
            schema, columns[-1] = replace(schema, block=self.intervals.recipe_on(axis)), width
        table = replace(self.records.table, columns=(lay_out(x.data, x.dims), *columns[1:]))
        return replace(self, schema=schema, records=Records(table, self.records.x_precision))

    def released(self) -> Observations:
        """Let go of the chunk that was kept from finding a date origin: it may be on a cluster."""
        coordinate, table = self.coordinate, self.records.table
        if self.schema.axis.kind != "date" or coordinate.chunks is None:
            return self
        if coordinate.dims != (self.dim,) or len(self.along.dims) > 1 or self.intervals:
            return self
        x = valid_places(self.schema.axis, coordinate, self.schema.axis.label.name)
        return replace(self, records=Records(Table((x[None], *table.columns[1:]), table.groups)))


class _Sources(NamedTuple):
    """The variables of a record, still labelled."""

    values: xr.DataArray
    coord: Hashable
    coordinate: xr.Variable
    dim: Hashable
    groupings: list[Grouping]
    error: xr.Variable | None
    covariates: dict[str, xr.Variable]
    censored: xr.Variable | None
    instrument: xr.Variable | None
    intervals: GivenIntervals | None


def read(obj: Labelled, request: Request, *, keep: bool = False) -> Observations:
    """Read `obj`. To `keep` the result, copy what is in memory, since the input may change."""
    time_unit = time_unit_named(request.time_unit)
    parts = _find(obj, request, keep)
    values = Label.of(_name(parts.values), parts.values.variable)
    coordinate = valid(parts.coordinate, parts.coord)
    axis, x = read_axis(str(parts.coord), coordinate, time_unit, values.unit)
    if axis.kind != "number" and has_range(parts.coordinate):
        x = valid_places(axis, parts.coordinate, parts.coord)
    error: str | float | None = None if parts.error is None else name_of(request.error, "error")
    if parts.error is not None and not parts.error.ndim:
        error = float(values.differences(parts.error, "`error`"))
        if not 0 <= error < np.inf:
            raise ValueError(f"`error` must be finite and not negative, but it is {error}.")
    terms: list[Label] = []
    for name, covariate in parts.covariates.items():
        constant = str(request.trend) != "zero" or any(term.levels for term in terms)
        terms += terms_of(name, covariate, parts.values.variable, constant)
    schema = Schema(values, axis, str(parts.dim), None, error, tuple(terms))
    if parts.censored is not None:
        schema = replace(schema, censored=name_of(request.censored, "censored"))
    if (labels := parts.instrument) is not None:
        name = name_of(request.instrument, "instrument")
        label = instrument_label(name, labels, parts.values.variable)
        numeric = str(labels.dtype) if labels.dtype.kind in "iuf" else None
        schema = replace(schema, instrument=label, instrument_type=numeric)
    if (own := parts.intervals) is not None:
        block = own.recipe_on(axis)
        schema = replace(schema, block=block, declared=own.declared, summed=own.summed)
    return _observe(parts, schema, x)


def read_like(obj: Labelled, schema: Schema) -> Observations:
    """Read more data of the kind that was fitted, in the units of the fit."""
    points = schema.declared and not schema.summed and schema.block not in variables_of(obj)
    if points:
        warn(
            f"The fit used the cell bounds {schema.block!r}, which `data` does not carry, so its "
            "values are taken for points. Pass the Dataset that holds them."
        )
        schema = replace(schema, block=0.0)
    present = {str(name): name for name, each in variables_of(obj).items() if each.ndim}
    covariates = {label.name: label.name for label in schema.covariates}
    instrument = schema.instrument and schema.instrument.name
    blocks = schema.block if isinstance(schema.block, tuple) else [schema.block]
    roles = schema.error, *covariates, schema.censored, instrument, *blocks
    needed = [name for name in roles if isinstance(name, str)]
    if missing := [name for name in needed if name not in variables_of(obj)]:
        raise ValueError(
            f"The fit used {quoted(missing)}, which `data` lacks. Pass a Dataset that holds it, "
            "or add it with `assign_coords`."
        )
    variable = present.get(schema.values.name) if isinstance(obj, xr.Dataset) else None
    by = {}
    for key in schema.keys:
        if is_known(obj, key.source):
            by[key.source] = grouper_from(key.recipe) if key.recipe else None
        elif key.name in present:
            by[key.name] = None
    coord = present.get(schema.axis.label.name)
    dim = schema.dim if schema.dim in obj.dims else None
    kinds = schema.censored, schema.block, instrument
    request = Request(variable, coord, dim, by, (), schema.error, covariates, *kinds)
    parts = _find(obj, request, keep=True)
    if points:
        parts = parts._replace(intervals=GivenIntervals(0.0))
    elif parts.intervals is not None:
        intervals = replace(parts.intervals, declared=schema.declared, summed=schema.summed)
        parts = parts._replace(intervals=intervals)
    x = valid_places(schema.axis, parts.coordinate, parts.coord)
    return _observe(parts, schema, x)


def _find(obj: Labelled, request: Request, keep: bool) -> _Sources:
    by = group_by(request.by, obj)
    # What a grouper bins, such as time, may still be the coordinate.
    labels = [
        given for given, grouper in by if grouper is None or isinstance(grouper, UniqueGrouper)
    ]
    roles = [request.coord, *labels, request.error, *request.covariates.values()]
    roles += [request.censored, request.instrument, *interval_names(obj, request.block)]
    taken = [role for role in roles if isinstance(role, str | int)] + describing_instances(obj)
    arrays = [role.name for role in roles if isinstance(role, xr.DataArray)]
    grouped = [name_of(given, "") for given, _ in by]
    values = choose_values(obj, request.variable, [*taken, *arrays, *grouped])
    if not values.ndim:
        raise ValueError(f"{_name(values)!r} is one value. A fit needs a series along a dimension.")
    groupings = read_groupings(obj, values, by)
    dims = _possible_dims(values, request, groupings)
    taken += [name for name in arrays if name not in values.dims]
    coord = choose_coordinate(obj, values, taken, dims) if request.coord is None else request.coord
    coordinate = look_up(obj, coord, "coord")
    dim = choose_dimension(coord, coordinate, dims)
    values = _for_each_member(values, coordinate, obj)
    if keep:
        values = _copied(values)
        if coord in values.coords and coord not in values.xindexes:
            coordinate = variables_of(values)[coord]
        elif not isinstance(coordinate, xr.IndexVariable):
            coordinate = coordinate.copy()
    error = None if request.error is None else companion(obj, values, request.error, "error", dim)
    covariates = {
        name: companion(obj, values, given, "covariates", dim).copy()
        for name, given in request.covariates.items()
    }
    censored, instrument = (
        None if given is None or given is False else companion(obj, values, given, option, dim)
        for option, given in (("censored", request.censored), ("instrument", request.instrument))
    )
    intervals = None
    if request.block is not None:
        intervals = given_intervals(obj, values, request.block, dim)
    elif request.method != "hhc":
        intervals = declared_intervals(obj, values, coord, dim, request.method == "refined")
    companions = error, covariates, censored, instrument, intervals
    return _Sources(values, coord, coordinate, dim, groupings, *companions)


def _copied(values: xr.DataArray) -> xr.DataArray:
    # An index cannot be changed through xarray or pandas, and may be long.
    coords = values.coords.variables
    copies = {name: coords[name].copy() for name in coords if name not in values.xindexes}
    return values.copy(False, values.variable.copy().data).assign_coords(copies)


def _for_each_member(values: xr.DataArray, coordinate: xr.Variable, obj: Labelled) -> xr.DataArray:
    """Repeat the values along the further dimensions of an ensemble of alternative locations."""
    members = {dim: size for dim, size in coordinate.sizes.items() if dim not in values.dims}
    if not members:
        return values
    repeated = values.expand_dims(members)
    repeated.encoding = values.encoding
    unused = [dim for dim in obj.dims if dim not in repeated.dims]
    return repeated.assign_coords(obj.coords.to_dataset().drop_dims(unused, errors="ignore").coords)


def _observe(parts: _Sources, schema: Schema, x: Any) -> Observations:
    """Lay the parts out as a table of floats. `x` is the coordinate's."""
    values, name = parts.values, repr(_name(parts.values))
    keys = tuple(grouping.key for grouping in parts.groupings)
    schema = replace(schema, keys=keys, by=keys[-1].name if keys else None)
    points = Dimensions(dict(values.sizes), values.coords.to_dataset().coords)
    dims = parts.groupings[0].dims if keys else (parts.dim,)
    rows, along = points.without(dims), Dimensions({dim: values.sizes[dim] for dim in dims})
    series, groups = split(rows, along, parts.groupings)
    if not series.size:
        raise ValueError(f"{name} holds no series: their sizes are {dict(series.sizes)}.")
    y = schema.values.numbers(valid(values.variable, _name(values)), name)
    lay_out = partial(as_rows, rows=rows, along=along)
    columns = [lay_out(x, parts.coordinate.dims), lay_out(y, values.dims), None]
    if parts.error is not None:
        what = f"The standard error of {name}"
        error = schema.values.differences(valid(parts.error, schema.error), what)
        # The sign survives, so that screening can refuse a negative error.
        columns[2] = lay_out(plain(error * abs(error)), parts.error.dims)
    for label in schema.covariates:
        covariate = valid(parts.covariates[label.name], label.name)
        if label.levels:
            covariate = beside_values(covariate, values.variable)
        column = label.numbers(covariate, f"The covariate {label.name!r}")
        columns.append(lay_out(column, covariate.dims))
    if parts.censored is not None:
        columns.append(lay_out(sides(parts.censored, schema.censored), parts.censored.dims))
    if parts.instrument is not None and schema.instrument is not None:
        labels = beside_values(parts.instrument, values.variable)
        codes = schema.instrument.codes(labels, f"The instrument {schema.instrument.name!r}")
        columns.append(lay_out(codes, labels.dims))
    if parts.intervals is not None:
        columns.append(1.0)  # The widths, until `on_axis` gives them.
    dtype = getattr(parts.coordinate.dtype, "numpy_dtype", parts.coordinate.dtype)
    precision = float(np.finfo(dtype).eps) if dtype.kind == "f" and dtype.itemsize < 8 else 0.0
    records = Records(Table(columns, groups), precision)
    labelled = series, points, parts.dim, parts.coordinate, along, parts.intervals
    found = Observations(schema, records, *labelled, values.attrs.get("standard_name"))
    if parts.intervals is None:
        return found
    return found.on_axis(schema.axis, xr.Variable(parts.coordinate.dims, x))


def _name(values: xr.DataArray) -> Hashable:
    return "values" if values.name is None else values.name


def _possible_dims(values: xr.DataArray, request: Request, by: list[Grouping]) -> list[Any]:
    """Return the dimensions that a series may run along."""
    if request.dim is not None and request.dim not in values.dims:
        raise ValueError(f"dim={request.dim!r} is unknown. Choose from {quoted(values.dims)}.")
    if by:
        return [dim for dim in by[0].dims if dim == request.dim] or list(by[0].dims)
    dims = [dim for dim in values.dims if request.dim in (None, dim) and dim not in request.pool]
    if not dims:
        raise ValueError(
            f"pool={request.pool} leaves no dimension for the series to run along. "
            "Pool only the dimensions that tell one series from another."
        )
    return dims
