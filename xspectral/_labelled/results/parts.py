"""The bands and the components of a record, at labelled targets."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspectral._chunked.kriging import parts
from xspectral._labelled.estimation.matching import Paired, pair
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import quoted
from xspectral._labelled.reading.arrays import require_room
from xspectral._labelled.reading.options import pure, read_frequency, read_levels, scalar
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.results.places import Places, Query, own_places, read_places
from xspectral._labelled.results.prediction import light_members, predicted
from xspectral._labelled.units import as_coordinate, attach
from xspectral._predict.parts.band import Band
from xspectral._predict.parts.components import NAMES, members_of

_FURTHEST = 4  # Nyquist frequencies. A higher edge would only make the grid large.


def filtered(fitted: Fitted, query: Query, low: Any, high: Any, taper: Any) -> xr.Dataset:
    require_additive(fitted, "filter")
    paired, schema = pair(fitted, query.data, "filter"), fitted.schema
    band, levels = _read_band(fitted, low, high, taper), read_levels(query.quantile)
    if band.low:  # The covariates are a part of the trend, which only a low-pass holds.
        schema, query = replace(schema, covariates=()), replace(query, covariates=None)
    places = _places(query, schema, paired, 1 + levels.size)
    solve, members = partial(parts.filtered, band=band), light_members(fitted, paired)
    outputs = predicted(fitted.schema, places, query, solve, members, [float(not band.low)])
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
    outputs = predicted(fitted.schema, places, query, solve, light_members(fitted, paired), shares)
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
    _require_resolved(fitted, band := Band(lowest, highest, width))
    return band


def _require_resolved(fitted: Fitted, band: Band) -> None:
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
        if np.concatenate(
            members_of(model, terms, member.fit.stop - member.fit.start, (period,))[-1]
        ).any():
            return
    raise ValueError(
        f"`separate` asks for a period of {period:g}, but the fit holds no such cycle. Its summary "
        "lists those that it found. To add one, fit with `periods=`."
    )
