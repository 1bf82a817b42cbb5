"""Where a fit is asked to predict, and the labels that its answers get."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import is_lazy, require_room
from xspectral._chunked.batches import Call, Records, for_each_series
from xspectral._chunked.table import Table
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import kind_of, plain
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.reading.companions import columns_of
from xspectral._labelled.reading.dimensions import Dimensions, align
from xspectral._labelled.reading.options import scalar
from xspectral._labelled.reading.records import Observations
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.targets import FEWER_TARGETS, Targets, as_data_array, place
from xspectral._labelled.units import as_coordinate, attach, strip


@dataclass(frozen=True)
class Query:
    """What to predict, where, and from which data, as `SpectralFit.krige` was told."""

    at: Any
    data: Any = None
    covariates: Any = None
    include_nugget: bool = False
    max_gap: Any = None
    quantile: Any = None
    block: Any = None
    derivative: int = 0

    @property
    def has_widths(self) -> bool:
        """Whether each target has a `block` of its own."""
        return np.size(strip(self.block)[0]) != 1

    def widest_gap(self, schema: Schema) -> float | None:
        return scalar(self.max_gap, "max_gap", schema.axis.lengths, inclusive=True)


@dataclass(frozen=True, eq=False)
class Places:
    records: Records | None
    """What to predict from."""
    targets: Targets
    table: Table
    """The positions, then the covariates there, then any widths."""
    coordinate: xr.Coordinates
    chunks: Mapping[Any, tuple[int, ...]]
    """Those of the targets, which laying them out in a row has lost."""
    order: tuple[Hashable, ...] = ()
    """Of the last dimensions, if the targets are the data's own."""

    def require_free(self, dim: str) -> None:
        for layout in (self.targets.rows, self.targets.own):
            layout.require_free(dim)

    def answers(
        self, function: Callable[..., Any], arguments: Sequence[Any], count: int, *trailing: int
    ) -> list[Any]:
        """Return the `count` arrays of `function(*arguments, source, *columns)` for each series."""
        each = zip(arguments, self.targets.shapes(*trailing), strict=True)
        calls = [Call(argument, [shape] * count) for argument, shape in each]
        outputs = for_each_series(function, self.records, self.table, calls)
        chunks = {self.targets.dims.index(dim): sizes for dim, sizes in self.chunks.items()}
        arrays = map(self.targets.arrange, outputs)
        return [own.rechunk(chunks) if is_lazy(own) else own for own in arrays]

    def predictions(
        self,
        outputs: Sequence[Any],
        levels: Floats,
        label: Label,
        how: str,
        *leading: xr.Coordinates,
    ) -> xr.Dataset:
        """Label a mean, a variance and quantiles, which may have `leading` dimensions."""
        (mean, variance, *limits), name, unit = outputs, label.long_name, label.unit
        dims = (*(dim for each in leading for dim in each.dims), *self.targets.dims)
        of_error = "kriging variance of" if how == "kriged" else f"error variance of {how}"
        variables = {
            "prediction": attach(dims, mean, f"{how} {name}", unit),
            "variance": attach(dims, variance, f"{of_error} {name}", unit.difference**2),
        }
        if not limits:
            return self.dataset(variables, *leading)
        self.require_free("quantile")
        level = attach(("quantile",) * levels.ndim, levels, "quantile")
        stacked = np.stack(limits) if levels.ndim else limits[0]
        variables["interval"] = attach((*level.dims, *dims), stacked, f"quantile of {name}", unit)
        return self.dataset(variables, *leading, as_coordinate("quantile", level))

    def dataset(self, variables: Mapping[str, xr.Variable], *extra: xr.Coordinates) -> xr.Dataset:
        coords = [self.targets.own.coords, self.coordinate, *extra]
        variables = {name: v.transpose(..., *self.order) for name, v in variables.items()}
        return self.targets.rows.dataset(variables, coords)


def own_targets(observations: Observations) -> Targets:
    """Return how the points of the data lie against their series."""
    groups = observations.records.table.groups if observations.schema.by else None
    return Targets(observations.points.without(observations.along.dims), observations.along, groups)


def own_places(observations: Observations, schema: Schema) -> Places:
    """Return the locations of the data themselves, with the covariates that `schema` has."""
    points, records = observations.points, observations.records
    x, _, _, *covariates = records.table.columns
    table = replace(records.table, columns=(x, *covariates[: len(schema.covariates)]))
    return Places(records, own_targets(observations), table, points.coords, {}, points.dims)


def read_places(
    query: Query, schema: Schema, series: Dimensions, records: Records | None, copies: int
) -> Places:
    axis, at = schema.axis, columns_of(query.at)
    found: Mapping[Any, Any] = {}
    name = axis.label.name
    if isinstance(at, Mapping):
        if name not in at:
            raise ValueError(f"`at` must hold the coordinate {name!r}, but has {quoted(at)}.")
        found, at = at, at[name]
    at = as_data_array(at, name, "`at`")
    if isinstance(found, xr.Dataset):
        keys = [key.name for key in schema.keys if key.name in found.data_vars]
        at = at.assign_coords({key: found[key] for key in keys})
    at = align(at, series, "`at`")
    targets = place(at, series, schema.by)
    positions = xr.Variable(at.dims, axis.positions(at, "`at`"))
    covariates = _read_covariates(query.covariates, found or at.coords, schema, at, targets)
    columns = [positions, *covariates]
    if query.has_widths:
        array = _at_targets(query.block, "`block`", at, targets)
        columns.append(xr.Variable(array.dims, axis.lengths(array, "`block`")))
    table = targets.table(*columns)
    if not (table.lazy or (records and records.table.lazy)):
        require_room(copies * targets.rows.size * targets.own.size, "The result", FEWER_TARGETS)
    coordinate = as_coordinate(name, _as_given(at, positions, schema))
    return Places(records, targets, table, coordinate, positions.chunksizes)


def _as_given(at: xr.DataArray, positions: xr.Variable, schema: Schema) -> xr.Variable:
    """Label the targets in the unit, or as the dates, in which they were given."""
    axis, (data, unit) = schema.axis, strip(at)
    kind = kind_of(plain(data))
    if at.chunks is None and (kind == "text" or (axis.kind, kind) == ("date", "number")):
        return axis.variable(at.dims, positions.data, axis.label.long_name)
    if kind != "number":
        return xr.Variable(at.dims, data.copy(), {"long_name": axis.label.long_name})
    return attach(at.dims, plain(data).copy(), axis.label.long_name, unit or axis.label.unit)


def _read_covariates(
    given: Any, found: Any, schema: Schema, at: xr.DataArray, targets: Targets
) -> list[xr.Variable]:
    """Return each covariate at the targets: from `given`, or else from what came with them."""
    given, names = columns_of(given), schema.covariate_names
    if given is not None and not isinstance(given, Mapping):
        given = {names[0] if len(names) == 1 else getattr(given, "name", None): given}
    if given is not None and not names:
        raise ValueError("`covariates` were given, but the fit has none. Leave them out.")
    variables = []
    for label in schema.covariates:
        holder = given if given is not None and label.name in given else found
        what = f"The covariate {label.name!r}"
        if label.name not in holder:
            raise ValueError(
                f"{what} is part of the trend, so it is needed at the targets. Pass "
                f"`covariates={{{label.name!r}: values}}`, or make it a coordinate of `at`."
            )
        array = _at_targets(holder[label.name], what, at, targets)
        variables.append(xr.Variable(array.dims, label.numbers(array, what)))
    return variables


def _at_targets(given: Any, what: str, at: xr.DataArray, targets: Targets) -> xr.DataArray:
    """Align an argument that has a value for each target."""
    array = as_data_array(given, "unnamed", what)
    if not isinstance(given, xr.DataArray | xr.Variable) and array.ndim:
        array = array.rename(dict(zip(array.dims[::-1], at.dims[::-1], strict=False)))
    if not set(array.dims) <= set(targets.dims):
        raise ValueError(f"{what} has dimensions {array.dims}; the targets have {at.dims}.")
    frame = Dimensions(dict(zip(targets.dims, targets.shape, strict=True)), at.coords)
    return align(array, frame, what)
