"""Kriging and simulation at labelled targets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xspectral._base.points import Floats
from xspectral._chunked.batches import Call, for_each_series
from xspectral._chunked.kriging import measured, prediction
from xspectral._chunked.kriging.constant import constant_answers
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import Paired, pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.options import flag, one_of, pure, scalar, whole
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.results.places import Query, read_places
from xspectral._labelled.units import as_coordinate, attach, strip

_DEFAULT_TARGETS = 1000


class Solver(NamedTuple):
    """Kriges a series as `function(*arguments, source, at, **options)`. None gives NaN."""

    function: Callable[..., Any]
    arguments: Sequence[tuple[Any, ...] | None]


def krige(fitted: Fitted, query: Query, block: Any, derivative: int, quantile: Any) -> xr.Dataset:
    paired = pair(fitted, query.data, "krige")
    solver = Solver(measured.krige, light_members(fitted, paired))
    return kriged(fitted, paired, solver, query, block, derivative, quantile)


def light_members(fitted: Fitted, paired: Paired) -> list[Member | None]:
    """Return the members without what kriging does not need, if they are to travel in a graph."""
    if not paired.observations.records.table.lazy or fitted.pool:
        return paired.members
    return [m and Member(m.estimate.without_uncertainty(), m.place) for m in paired.members]


def kriged(
    fitted: Fitted,
    paired: Paired,
    solver: Solver,
    query: Query,
    block: Any,
    derivative: int,
    quantile: Any,
) -> xr.Dataset:
    schema, levels = fitted.schema, read_levels(quantile)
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
    places = read_places(query, schema, series, records, copies, block if varying else None)
    targets, each = places.targets, zip(solver.arguments, places.targets.shapes(), strict=True)
    calls = [Call(arguments or (), [shape] * (2 + levels.size)) for arguments, shape in each]
    level = float(not derivative)
    solve = partial(
        each_series, solver.function, [level, 0.0] + [level] * levels.size, varying, **options
    )
    with schema.explaining():
        outputs = for_each_series(solve, records, places.table, calls)
    unit, name = schema.measured.unit, schema.measured.long_name
    if derivative:
        unit, name = unit.difference * schema.axis.lag_unit**-1, f"slope of {name}"
    if block is not None:
        name = f"block mean of {name}"
    label = replace(schema.measured, long_name=name, unit=unit)
    return places.predictions(list(map(targets.arrange, outputs)), levels, label, "kriged")


def local_scales(fitted: Fitted, at: Any, data: Any) -> xr.Dataset:
    schema = fitted.schema
    observations, members = pair(fitted, data, "find local scales")
    if at is None:
        ends = [(member.fit.start, member.fit.stop) for member in members if member]
        grid = np.linspace(np.min(ends), np.max(ends), _DEFAULT_TARGETS)
        at = xr.DataArray(schema.axis.variable(schema.axis.label.name, grid, ""))
    bare, records = replace(schema, covariates=()), observations.records
    places = read_places(Query(at), bare, observations.series, records, 1)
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
    places = read_places(query, schema, series, records, size)
    targets = places.targets
    places.require_free("realization")
    each = zip(members, _seeds(seed, series.size), targets.shapes(size), strict=True)
    calls = [Call((member, own), [shape]) for member, own, shape in each]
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


def read_levels(quantile: Any) -> Floats:
    if quantile is None:
        return np.empty(0)
    levels = np.array(pure(quantile, "`quantile`"))
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`quantile` must lie strictly between 0 and 1, but it is {quantile}.")
    return levels


def each_series(
    function: Callable[..., Any],
    flat: Sequence[float],
    varying: bool,
    arguments: Any,
    source: Source,
    at: Any,
    *columns: Any,
    **options: Any,
) -> Any:
    """The columns are the covariates, and then the widths if they are `varying`.

    A series with no `arguments` has no spectrum. A constant one gives `flat` times its value.
    """
    if not arguments:
        return constant_answers(source, at, flat, options["max_gap"])
    if varying:
        columns, options = columns[:-1], options | {"block": columns[-1]}
    return function(*arguments, source, at, covariates=columns, **options)


def _local_scales(member: Member, source: Source, at: Any) -> Any:
    return prediction.local_scales(*member, source, at)


def _simulate(
    argument: tuple[Member | None, int],
    source: Source | None,
    at: Any,
    *covariates: Any,
    **options: Any,
) -> Any:
    member, seed = argument
    if member is None or member.estimate.constant:
        if source is not None:
            return (
                np.stack(
                    constant_answers(source, at, [1.0] * options["size"], options["max_gap"]), 1
                ),
            )
        return (
            np.stack([0 * at + (member.fit.average if member else np.nan)] * options["size"], 1),
        )
    draws = measured.simulate(*member, source, at, seed=seed, covariates=covariates, **options)
    return (draws.T,)


def _seeds(seed: Any, count: int) -> list[int]:
    """Derive one seed for each series, so that series are independent however they are batched."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**62)
    sequence = np.random.SeedSequence(None if seed is None else whole(seed, "seed", 0))
    return (sequence.generate_state(count, np.uint64) >> np.uint64(1)).tolist()


def _require_slopes(members: list[Member | None], series: Dimensions, schema: Schema) -> None:
    for number, member in enumerate(members):
        if member is not None and not np.isfinite(member.estimate.model.slope_variance):
            where = f" ({series.names()[number]})" if series.dims else ""
            raise ValueError(
                f"{schema.values.name!r}{where} has no derivative: its decay rate is "
                f"{member.estimate.model.decay_rate:.3g}, and slopes need one above 3. Difference "
                "means from `block=` instead, or fix `decay_rate=` if it is known to be smooth."
            )
