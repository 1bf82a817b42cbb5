"""Kriging and simulation at labelled targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.batches import Call, Records, for_each_series
from xspectral._chunked.kriging import measured, prediction
from xspectral._chunked.record import Source
from xspectral._chunked.table import Table
from xspectral._labelled.estimation.matching import Paired, pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import kind_of, plain, require_room
from xspectral._labelled.reading.companions import columns_of
from xspectral._labelled.reading.layout import Layout, align
from xspectral._labelled.reading.options import flag, one_of, pure, scalar, whole
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.targets import FEWER_TARGETS, Targets, as_data_array, place
from xspectral._labelled.units import as_coordinate, attach, strip

_DEFAULT_TARGETS = 1000


@dataclass(frozen=True)
class Query:
    """Where to predict, and from which data."""

    at: Any
    data: Any = None
    covariates: Any = None
    include_nugget: bool = False
    max_gap: Any = None


class Solver(NamedTuple):
    """Kriges a series as `function(*arguments, source, at, **options)`. None gives NaN."""

    function: Callable[..., Any]
    arguments: Sequence[tuple[Any, ...] | None]


@dataclass(frozen=True, eq=False)
class _Places:
    targets: Targets
    table: Table
    """The positions, then the covariates there, then any widths."""
    coordinate: xr.Coordinates
    chunks: Mapping[Any, tuple[int, ...]]
    """Those of the targets, which laying them out in a row has lost."""

    def dataset(self, variables: Mapping[str, xr.Variable], *extra: xr.Coordinates) -> xr.Dataset:
        coords = [self.targets.own.coords, self.coordinate, *extra]
        variables = {name: self._rechunked(variable) for name, variable in variables.items()}
        return self.targets.rows.dataset(variables, coords)

    def _rechunked(self, variable: xr.Variable) -> xr.Variable:
        data = variable.data
        if not self.chunks or not is_lazy(getattr(data, "magnitude", data)):
            return variable
        wanted = {variable.dims.index(dim): sizes for dim, sizes in self.chunks.items()}
        if is_lazy(data):
            return variable.copy(data=data.rechunk(wanted))
        return variable.copy(data=type(data)(data.magnitude.rechunk(wanted), data.units))


def krige(fitted: Fitted, query: Query, block: Any, derivative: int, quantile: Any) -> xr.Dataset:
    paired = pair(fitted, query.data, "krige")
    members = paired.members
    if paired.observations.records.table.lazy and not fitted.pool:  # They travel in dask's graph.
        members = [m and Member(m.estimate.without_uncertainty(), m.place) for m in members]
    solver = Solver(measured.krige, members)
    return kriged(fitted, paired, solver, query, block, derivative, quantile)


def kriged(
    fitted: Fitted,
    paired: Paired,
    solver: Solver,
    query: Query,
    block: Any,
    derivative: int,
    quantile: Any,
) -> xr.Dataset:
    schema, levels = fitted.schema, _read_levels(quantile)
    varying = np.ndim(strip(block)[0]) > 0 and np.size(strip(block)[0]) != 1
    options: dict[str, Any] = {
        **_common_options(query, schema),
        "block": None if varying else scalar(block, "block", schema.axis.lengths),
        "derivative": int(one_of(derivative, (0, 1), "derivative")),
        "levels": tuple(levels.ravel().tolist()),
    }
    observations, members = paired
    if derivative and not (schema.form or (fitted.options.kind and fitted.options.kind.turn)):
        _require_slopes(members, observations.series, schema)
    series, records, copies = observations.series, observations.records, max(levels.size, 1)
    places = _read_places(query, schema, series, records, copies, block if varying else None)
    targets, each = places.targets, zip(solver.arguments, places.targets.shapes(), strict=True)
    calls = [Call(arguments, [shape] * (2 + levels.size)) for arguments, shape in each]
    solve = partial(_krige, solver.function, varying, **options)
    with schema.explaining():
        outputs = for_each_series(solve, records, places.table, calls)
    mean, variance, *limits = map(targets.arrange, outputs)
    unit, name = schema.measured.unit, schema.measured.long_name
    if derivative:
        unit, name = unit.difference * schema.axis.lag_unit**-1, f"slope of {name}"
    if block is not None:
        name = f"block mean of {name}"
    variables = {
        "prediction": attach(targets.dims, mean, f"kriged {name}", unit),
        "variance": attach(
            targets.dims, variance, f"kriging variance of {name}", unit.difference**2
        ),
    }
    if not limits:
        return places.dataset(variables)
    for layout in (targets.rows, targets.own):
        layout.require_free("quantile")
    level = attach(("quantile",) * levels.ndim, levels, "quantile")
    stacked = np.stack(limits) if levels.ndim else limits[0]
    interval = attach((*level.dims, *targets.dims), stacked, f"quantile of {name}", unit)
    return places.dataset(variables | {"interval": interval}, as_coordinate("quantile", level))


def local_scales(fitted: Fitted, at: Any, data: Any) -> xr.Dataset:
    schema = fitted.schema
    observations, members = pair(fitted, data, "find local scales")
    if at is None:
        ends = [(member.fit.start, member.fit.stop) for member in members if member]
        grid = np.linspace(np.min(ends), np.max(ends), _DEFAULT_TARGETS)
        at = xr.DataArray(schema.axis.variable(schema.axis.label.name, grid, ""))
    bare, records = replace(schema, covariates=()), observations.records
    places = _read_places(Query(at), bare, observations.series, records, 1)
    targets = places.targets
    calls = [Call(m, [shape] * 2) for m, shape in zip(members, targets.shapes(), strict=True)]
    with schema.explaining():
        outputs = for_each_series(_local_scales, records, places.table, calls)
    long_name = "local standard deviation of the {}, over that of the fit"
    return places.dataset(
        {
            name: attach(targets.dims, targets.arrange(values), long_name.format(name))
            for name, values in zip(("signal", "noise"), outputs, strict=True)
        }
    )


def simulate(fitted: Fitted, query: Query, size: int, seed: Any, conditional: bool) -> xr.DataArray:
    schema, size = fitted.schema, whole(size, "size", 1)
    series, records, members = fitted.series, None, fitted.members
    if flag(conditional, "conditional"):
        observations, members = pair(fitted, query.data, "simulate conditionally")
        series, records = observations.series, observations.records
    places = _read_places(query, schema, series, records, size)
    targets = places.targets
    for layout in (targets.rows, targets.own):
        layout.require_free("realization")
    each = zip(members, _seeds(seed, series.size), targets.shapes(size), strict=True)
    calls = [Call(member and (member, own), [shape]) for member, own, shape in each]
    draw = partial(_simulate, size=size, **_common_options(query, schema))
    with schema.explaining():
        (draws,) = for_each_series(draw, records, places.table, calls)
    variable = attach(
        ("realization", *targets.dims),
        np.moveaxis(targets.arrange(draws), -1, 0),
        f"simulated {schema.measured.long_name}",
        schema.measured.unit,
    )
    numbers = as_coordinate("realization", attach("realization", np.arange(size), "realization"))
    # The values may have the name of their coordinate, which a Dataset would not allow.
    result = places.dataset({"simulation": variable}, numbers)["simulation"]
    return result.rename(schema.values.name)


def _common_options(query: Query, schema: Schema) -> dict[str, Any]:
    return {
        "include_nugget": flag(query.include_nugget, "include_nugget"),
        "max_gap": scalar(query.max_gap, "max_gap", schema.axis.lengths, inclusive=True),
    }


def _read_levels(quantile: Any) -> Floats:
    if quantile is None:
        return np.empty(0)
    levels = np.array(pure(quantile, "`quantile`"))
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`quantile` must lie strictly between 0 and 1, but it is {quantile}.")
    return levels


def _krige(
    function: Callable[..., Any],
    varying: bool,
    arguments: Any,
    source: Source,
    at: Any,
    *columns: Any,
    **options: Any,
) -> Any:
    """The columns are the covariates, and then the widths if they are `varying`."""
    if varying:
        columns, options = columns[:-1], options | {"block": columns[-1]}
    return function(*arguments, source, at, covariates=columns, **options)


def _local_scales(member: Member, source: Source, at: Any) -> Any:
    return prediction.local_scales(*member, source, at)


def _simulate(
    argument: tuple[Member, int], source: Source | None, at: Any, *covariates: Any, **options: Any
) -> Any:
    member, seed = argument
    draws = measured.simulate(*member, source, at, seed=seed, covariates=covariates, **options)
    return (draws.T,)


def _seeds(seed: Any, count: int) -> list[int]:
    """Derive one seed for each series, so that series are independent however they are batched."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**62)
    sequence = np.random.SeedSequence(None if seed is None else whole(seed, "seed", 0))
    return (sequence.generate_state(count, np.uint64) >> np.uint64(1)).tolist()


def _require_slopes(members: list[Member | None], series: Layout, schema: Schema) -> None:
    for number, member in enumerate(members):
        if member is not None and not np.isfinite(member.estimate.model.slope_variance):
            where = f" ({series.names()[number]})" if series.dims else ""
            raise ValueError(
                f"{schema.values.name!r}{where} has no derivative: its decay rate is "
                f"{member.estimate.model.decay_rate:.3g}, and slopes need one above 3. Difference "
                "means from `block=` instead, or fix `decay_rate=` if it is known to be smooth."
            )


def _read_places(
    query: Query,
    schema: Schema,
    series: Layout,
    records: Records | None,
    copies: int,
    widths: Any = None,
) -> _Places:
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
    if widths is not None:
        array = _at_targets(widths, "`block`", at, targets)
        columns.append(xr.Variable(array.dims, axis.lengths(array, "`block`")))
    table = targets.table(*columns)
    if not (table.lazy or (records and records.table.lazy)):
        require_room(copies * targets.rows.size * targets.own.size, "The result", FEWER_TARGETS)
    coordinate = as_coordinate(name, _as_given(at, positions, schema))
    return _Places(targets, table, coordinate, positions.chunksizes)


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
    frame = Layout(dict(zip(targets.dims, targets.shape, strict=True)), at.coords)
    return align(array, frame, what)
