"""Kriging and simulation at labelled targets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._chunked.kriging import measured, prediction
from xspectral._chunked.kriging.prediction import constant_answers
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import Paired, pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.options import flag, one_of, read_levels, scalar, whole
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.results.places import Places, Query, read_places
from xspectral._labelled.units import as_coordinate, attach

_DEFAULT_TARGETS = 1000


def krige(fitted: Fitted, query: Query) -> xr.Dataset:
    paired = pair(fitted, query.data, "krige")
    return kriged(fitted, paired, query, measured.krige, light_members(fitted, paired))


def light_members(fitted: Fitted, paired: Paired) -> list[Member | None]:
    """Return the members without what kriging does not need, if they are to travel in a graph."""
    if not paired.observations.records.table.lazy or fitted.pool:
        return paired.members
    return [m and Member(m.estimate.without_uncertainty(), m.place) for m in paired.members]


def kriged(
    fitted: Fitted, paired: Paired, query: Query, solve: Callable[..., Any], arguments: list[Any]
) -> xr.Dataset:
    """Label what `solve` makes of each series. It is called as `predicted` says."""
    schema, block, levels = fitted.schema, query.block, read_levels(query.quantile)
    derivative = int(one_of(query.derivative, (0, 1), "derivative"))
    solve = partial(
        solve,
        include_nugget=flag(query.include_nugget, "include_nugget"),
        block=None if query.has_widths else scalar(block, "block", schema.axis.lengths),
        derivative=derivative,
    )
    observations, members = paired
    if derivative and not (schema.form or (fitted.options.kind and fitted.options.kind.turn)):
        _require_slopes(members, observations.series, schema)
    series, records, copies = observations.series, observations.records, max(levels.size, 1)
    places = read_places(query, schema, series, records, copies)
    outputs = predicted(schema, places, query, solve, arguments, [float(not derivative)])
    unit, name = schema.measured.unit, schema.measured.long_name
    if derivative:
        unit, name = unit.difference * schema.axis.lag_unit**-1, f"slope of {name}"
    if block is not None:
        name = f"block mean of {name}"
    label = replace(schema.measured, long_name=name, unit=unit)
    return places.predictions(outputs, levels, label, "kriged")


def local_scales(fitted: Fitted, at: Any, data: Any) -> xr.Dataset:
    schema = fitted.schema
    observations, members = pair(fitted, data, "find local scales")
    if at is None:
        ends = [(member.fit.start, member.fit.stop) for member in members if member]
        grid = np.linspace(np.min(ends), np.max(ends), _DEFAULT_TARGETS)
        at = xr.DataArray(schema.axis.variable(schema.axis.label.name, grid, ""))
    bare, records = replace(schema, covariates=()), observations.records
    places = read_places(Query(at), bare, observations.series, records, 1)
    with schema.explaining():
        scales = places.answers(prediction.local_scales, members, 2)
    long_name = "local standard deviation of the {}, over that of the fit"
    return places.dataset(
        {
            name: attach(places.targets.dims, values, long_name.format(name))
            for name, values in zip(("signal", "noise"), scales, strict=True)
        }
    )


def simulate(fitted: Fitted, query: Query, size: int, seed: Any, conditional: bool) -> xr.DataArray:
    schema, size = fitted.schema, whole(size, "size", 1)
    series, records, members = fitted.series, None, fitted.members
    if flag(conditional, "conditional"):
        observations, members = pair(fitted, query.data, "simulate conditionally")
        series, records = observations.series, observations.records
    places = read_places(query, schema, series, records, size)
    places.require_free("realization")
    noisy = flag(query.include_nugget, "include_nugget")
    draw = partial(_simulate, size=size, include_nugget=noisy, max_gap=query.widest_gap(schema))
    seeded = list(zip(members, _seeds(seed, series.size), strict=True))
    with schema.explaining():
        (draws,) = places.answers(draw, seeded, 1, size)
    dims, name = ("realization", *places.targets.dims), f"simulated {schema.measured.long_name}"
    variable = attach(dims, np.moveaxis(draws, -1, 0), name, schema.measured.unit)
    numbers = as_coordinate("realization", attach("realization", np.arange(size), "realization"))
    # The values may have the name of their coordinate, which a Dataset would not allow.
    result = places.dataset({"simulation": variable}, numbers)["simulation"]
    return result.rename(schema.values.name)


def predicted(
    schema: Schema,
    places: Places,
    query: Query,
    solve: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...] | None],
    shares: Sequence[float],
) -> list[Any]:
    """Return a mean, a variance and the quantiles of each part that `solve` predicts.

    It takes a series' `arguments`, its data and its targets. A series with none has no spectrum.
    If it is constant, each part is its share of the value, without error.
    """
    levels = tuple(read_levels(query.quantile).ravel().tolist())
    max_gap = query.widest_gap(schema)
    factors = np.outer(shares, [1, 0] + [1] * len(levels)).ravel().tolist()
    solve = partial(solve, levels=levels, max_gap=max_gap)
    constant = partial(constant_answers, factors=factors, max_gap=max_gap)
    answer = partial(_answer, solve, constant, query.has_widths)
    with schema.explaining():
        return places.answers(answer, [(own,) for own in arguments], len(factors))


def _answer(
    solve: Callable, constant: Callable, widths: bool, own: Any, source: Source, *columns: Any
) -> Any:
    """The columns are the targets, the covariates there, and then any `widths`."""
    at, *covariates = columns
    if not own:
        return constant(source, at)
    block = {"block": covariates.pop()} if widths else {}
    return solve(*own, source, at, covariates=covariates, **block)


def _simulate(
    member: Member | None, seed: int, source: Source | None, at: Any, *columns: Any, **options: Any
) -> Any:
    if member and not member.estimate.constant:
        draws = measured.simulate(*member, source, at, seed=seed, covariates=columns, **options)
        return (draws.T,)
    if source is None:
        level = 0 * at + (member.fit.average if member else np.nan)
    else:
        (level,) = constant_answers(source, at, [1.0], options["max_gap"])
    return (np.stack([level] * options["size"], 1),)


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
