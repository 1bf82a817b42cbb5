"""Kriging, simulation, and the bands and components of a record, at labelled targets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._chunked.arrays import require_room
from xspectral._chunked.kriging import measured, parts, prediction
from xspectral._chunked.kriging.measured import Kriging
from xspectral._chunked.kriging.prediction import constant_answers
from xspectral._chunked.record import Source
from xspectral._labelled.estimation.matching import Paired, pair
from xspectral._labelled.estimation.state import Fitted, Member
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.options import (
    flag,
    one_of,
    pure,
    read_frequency,
    read_levels,
    scalar,
    whole,
)
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.results.places import Places, Query, own_places, read_places
from xspectral._labelled.units import as_coordinate, attach
from xspectral._predict.parts.band import Band
from xspectral._predict.parts.components import NAMES, members_of

_DEFAULT_TARGETS = 1000
_FURTHEST = 4  # Nyquist frequencies. A higher edge would only make the grid large.


def krige(fitted: Fitted, query: Query) -> xr.Dataset:
    paired = pair(fitted, query.data, "krige")
    return kriged(fitted, paired, query, measured.krige, _light_members(fitted, paired))


def _light_members(fitted: Fitted, paired: Paired) -> list[Member | None]:
    """Return the members without what kriging does not need, if they are to travel in a graph."""
    if not paired.observations.records.table.lazy or fitted.pool:
        return paired.members
    return [m and Member(m.estimate.without_uncertainty(), m.place) for m in paired.members]


def kriged(
    fitted: Fitted, paired: Paired, query: Query, solve: Callable[..., Any], arguments: list[Any]
) -> xr.Dataset:
    """Label what `solve` makes of each series. It is called as `_predicted` says."""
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
    outputs = _predicted(schema, places, query, solve, arguments, [float(not derivative)])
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


def _predicted(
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
    solve: Kriging, constant: Kriging, widths: bool, own: Any, source: Source, *columns: Any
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


def filtered(fitted: Fitted, query: Query, low: Any, high: Any, taper: Any) -> xr.Dataset:
    require_additive(fitted, "filter")
    paired, schema = pair(fitted, query.data, "filter"), fitted.schema
    band, levels = _read_band(fitted, low, high, taper), read_levels(query.quantile)
    if band.low:  # The covariates are a part of the trend, which only a low-pass holds.
        schema, query = replace(schema, covariates=()), replace(query, covariates=None)
    places = _places(query, schema, paired, 1 + levels.size)
    solve, members = partial(parts.filtered, band=band), _light_members(fitted, paired)
    outputs = _predicted(fitted.schema, places, query, solve, members, [float(not band.low)])
    label = schema.underlying
    unit = label.unit.difference if band.low else label.unit
    between = f"from {band.low:g} to {band.high:g} {(schema.lag_unit**-1).symbol}"
    name = f"{label.long_name} at frequencies {between}"
    return places.predictions(
        outputs, levels, replace(label, long_name=name.strip(), unit=unit), "filtered"
    )


def decomposed(fitted: Fitted, query: Query, separate: Any) -> xr.Dataset:
    require_additive(fitted, "decompose")
    paired, schema = pair(fitted, query.data, "decompose"), fitted.schema
    levels = read_levels(query.quantile)
    wanted = read_separate(fitted, separate)
    names, rows = [*NAMES, *wanted], 2 + levels.size
    places = _places(query, schema, paired, len(names) * rows)
    places.require_free("component")
    solve = partial(parts.decomposed, separate=tuple(wanted.values()))
    shares = [float(name == "trend") for name in names]
    outputs = _predicted(
        fitted.schema, places, query, solve, _light_members(fitted, paired), shares
    )
    # The components add up, which values on a scale such as Celsius cannot do as Quantities.
    label = schema.underlying
    label = label if label.unit.registry is None else replace(label, unit=label.unit.difference)
    coordinate = as_coordinate("component", attach("component", np.array(names), "component"))
    stacked = [np.stack(outputs[k::rows]) for k in range(rows)]
    return places.predictions(stacked, levels, label, "component of", coordinate)


def require_additive(fitted: Fitted, purpose: str) -> None:
    if (kind := fitted.options.kind) and kind.turn:
        raise ValueError(
            f"To {purpose} directions has no meaning, since parts of a `circular` quantity do not "
            "add up. Fit the east and north components, and take those apart."
        )


def _places(query: Query, schema: Schema, paired: Paired, copies: int) -> Places:
    observations = paired.observations
    if query.at is not None:
        return read_places(query, schema, observations.series, observations.records, copies)
    if query.covariates is not None:
        raise ValueError(
            "Without `at`, the covariates are those of the data. Leave `covariates` out."
        )
    if not observations.records.table.lazy:
        require_room(
            copies * observations.points.size, "The result", "Chunk the data, and write it to disk."
        )
    return own_places(observations, schema)


def _read_band(fitted: Fitted, low: Any, high: Any, taper: Any) -> Band:
    lowest = read_frequency(fitted.schema.axis, low, "`low`") or 0.0
    highest = read_frequency(fitted.schema.axis, np.inf if high is None else high, "`high`") or 0.0
    if lowest >= highest:
        raise ValueError(
            f"`low` must be below `high`, but they are {low} and {high}. They are frequencies: for "
            "periods, give 1 / longest and 1 / shortest."
        )
    width = scalar(taper, "taper", pure, inclusive=True) or 0.0
    if width > 1:
        raise ValueError(
            f"`taper` is the width of an edge over its frequency, from 0 to 1, not {taper}."
        )
    band = Band(lowest, highest, width)
    finest = 1 / max(fit.stop - fit.start for each in fitted.successes for fit in each.series)
    nyquist = max(each.model.cutoff for each in fitted.successes) / (2 * np.pi)
    if band.high - band.low < finest * (1 - 1e-9) or 0 < band.low < finest / 100:
        raise ValueError(
            f"The record cannot resolve a band from {band.low:g} to {band.high:g}: one cycle in "
            f"its length is a frequency of {finest:g}. Widen the band, or leave `low` out."
        )
    if band.low >= nyquist * (1 - 1e-9) or _FURTHEST * nyquist < band.high < np.inf:
        raise ValueError(
            f"The record cannot resolve a band from {band.low:g} to {band.high:g}: the Nyquist "
            f"frequency of its closer samples is {nyquist:g}. `low` and `high` are frequencies, "
            "1 / period. For all that lies above `low`, leave `high` out."
        )
    return band


def read_separate(fitted: Fitted, given: Any) -> dict[str, float | tuple[int, ...]]:
    """Return the period, or the numbers of the covariate's terms, of each further component."""
    schema, wanted = fitted.schema, dict[str, float | tuple[int, ...]]()
    several = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    for item in [] if given is None else given if several else [given]:
        if isinstance(item, str) and (item in schema.covariate_names or not item[:1].isdigit()):
            if item not in schema.covariate_names:
                raise ValueError(
                    f"`separate` names {item!r}, but the covariates are: "
                    f"{quoted(schema.covariate_names)}."
                )
            terms = (k for k, label in enumerate(schema.covariates) if label.name == item)
            wanted[item + " covariate" * (item in NAMES)] = tuple(terms)
        else:
            period = scalar(item, "separate", schema.axis.lengths) or np.nan
            _require_cycle(fitted, period)
            wanted[f"cycle {period:g}"] = period
    return wanted


def _require_cycle(fitted: Fitted, period: float) -> None:
    for member in filter(None, fitted.members):
        model, terms = member.estimate.residual_model, member.estimate.terms(member.place)
        span = member.fit.stop - member.fit.start
        if np.concatenate(members_of(model, terms, span, (period,))[-1]).any():
            return
    raise ValueError(
        f"`separate` asks for a period of {period:g}, but the fit holds no such cycle. Its summary "
        "lists those that it found. To add one, fit with `periods=`."
    )
