"""The user's options, checked and put in the record's own units."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from xspectral._base.options import Options, TrendTerms
from xspectral._base.points import Floats
from xspectral._labelled.messages import quoted, warn
from xspectral._labelled.reading.arrays import numbers
from xspectral._labelled.reading.axis import Axis
from xspectral._labelled.reading.kinds import (
    form_of,
    read_kind,
    refuse_combinations,
    warn_of_directions,
)
from xspectral._labelled.reading.records import Observations
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.units import Unit, convert, strip

TRENDS = ("zero", "constant", "linear", "quadratic")


def resolve(request: Request, observations: Observations) -> tuple[Options, Observations]:
    """Also return the observations with the name of their underlying variable."""
    kind = read_kind(request, observations.schema)
    schema = replace(observations.schema, form=form_of(kind))
    axis, circular = schema.axis, kind is not None and kind.turn is not None
    refined = request.method == "refined"
    warn_of_directions(request, schema, observations.standard_name)
    trend = one_of(request.trend, TRENDS, "trend")
    periods = () if request.periods is None else _periods(request.periods, schema)
    labels = tuple(k for k, label in enumerate(schema.covariates) if label.levels)
    noise = partial(schema.underlying.differences, power=2)
    options = Options(
        method=request.method,
        cutoff=scalar(request.cutoff, "cutoff", partial(axis.frequencies, angular=True)),
        smoothing=scalar(request.smoothing, "smoothing", pure, inclusive=True),
        max_lag=scalar(request.max_lag, "max_lag", axis.lengths),
        decay_rate=scalar(request.decay_rate, "decay_rate", pure, above=1),
        nugget=scalar(request.nugget, "nugget", noise, inclusive=True),
        trend=TrendTerms(TRENDS.index(trend), periods, len(schema.covariates), labels=labels),
        adaptive=flag(request.adaptive, "adaptive") and refined and not circular,
        kind=kind,
    )
    if kind is not None:
        refuse_combinations(kind, refined, trend, options.nugget is not None)
    if refined and (options.smoothing, options.max_lag) != (None, None):
        warn(
            "`smoothing` and `max_lag` belong to the closed form, and do not change the default "
            f"fit of {schema.values.name!r}. Leave them out, or pass `refine=False`."
        )
    return options, replace(observations, schema=schema)


def scalar(
    given: Any,
    option: str,
    read: Callable[[Any, str], Any],
    *,
    above: float = 0,
    inclusive: bool = False,
) -> float | None:
    """Return one finite number above a bound, which `read` takes out of its unit, or None."""
    if given is None:
        return None
    values = np.asarray(read(given, f"`{option}`"))
    value = values.item() if values.size == 1 else np.nan
    if not (np.isfinite(value) and (value > above or (inclusive and value == above))):
        bound = f"of at least {above}" if inclusive else f"above {above}"
        raise ValueError(f"`{option}` must be one finite number {bound}, but it is {given}.")
    return value


def pure(argument: Any, what: str) -> Any:
    """Read numbers that have no dimension."""
    data, unit = strip(argument)
    return convert(numbers(data, what), unit, Unit(), what)


def read_levels(quantile: Any) -> Floats:
    """Return the levels of `quantile`, which are none if that is None."""
    if quantile is None:
        return np.empty(0)
    levels = np.array(pure(quantile, "`quantile`"))
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`quantile` must lie strictly between 0 and 1, but it is {quantile}.")
    return levels


def read_frequency(axis: Axis, given: Any, what: str, *, finite: bool = False) -> float | None:
    """Return one end of a band, in cycles for each unit of the axis, or None."""
    if given is None:
        return None
    if isinstance(given, str):
        raise ValueError(f"{what} is a frequency, 1 / period, so it cannot be {given!r}.")
    value = axis.frequencies(given, what, angular=False)
    if value.size != 1 or not value.item() >= 0 or (finite and value.item() == np.inf):
        kind = "finite frequency" if finite else "frequency"
        raise ValueError(f"{what} must be one {kind}, not below 0, but it is {given}.")
    return float(value.item())


def whole(given: Any, option: str, least: int) -> int:
    if not isinstance(given, Integral) or int(given) < least:
        raise ValueError(f"`{option}` must be an integer of at least {least}, but it is {given!r}.")
    return int(given)


def flag(given: Any, option: str) -> bool:
    return bool(one_of(given, (True, False), option))


def one_of(given: Any, allowed: Sequence[Any], option: str) -> Any:
    if not isinstance(given, Hashable) or given not in allowed:
        raise ValueError(f"{option}={given!r} is unknown. Choose from {quoted(allowed)}.")
    return given


def _periods(given: Any, schema: Schema) -> tuple[float, ...]:
    several = isinstance(given, list | tuple)
    parts = [schema.axis.lengths(part, "`periods`") for part in (given if several else [given])]
    periods = tuple(float(period) for part in parts for period in np.ravel(part))
    if not all(0 < period < np.inf for period in periods) or len(set(periods)) < len(periods):
        raise ValueError(f"`periods` must be positive, finite and distinct, but they are {given}.")
    return periods
