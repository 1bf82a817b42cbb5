"""The user's options, checked and put in the record's own units."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from xspectral._base.options import Options, TrendTerms, ValueKind
from xspectral._base.points import Floats
from xspectral._labelled.messages import quoted, warn
from xspectral._labelled.reading.arrays import numbers
from xspectral._labelled.reading.axis import Axis, Label
from xspectral._labelled.reading.records import Observations
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.units import Unit, convert, strip

TRENDS = ("zero", "constant", "linear", "quadratic")
_TRANSFORMS = {
    "log": ValueKind(0.0),
    "sqrt": ValueKind(0.5, root=True),
    "auto": ValueKind(0.5, chosen=True),
}
_STEEPEST = 5.0
_DIRECTION = re.compile(r"_direction($|_)|_(course|orientation|heading|azimuth_angle|yaw_angle)$")


def resolve(request: Request, observations: Observations) -> tuple[Options, Observations]:
    """Also return the observations with the name of their underlying variable."""
    kind = _read_kind(request, observations.schema)
    schema = replace(observations.schema, form=_form_of(kind))
    axis, circular = schema.axis, kind is not None and kind.turn is not None
    refined = request.method == "refined"
    if request.circular is None and _DIRECTION.search(str(observations.standard_name)):
        warn(
            f"{schema.values.name!r} is a direction, by its standard_name "
            f"{observations.standard_name!r}, but is fitted as a plain number, which is wrong "
            "wherever it crosses north. Pass `circular=360` to `fit_yz` for degrees, or "
            "`circular=False` if it is unwrapped already."
        )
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
        _refuse_combinations(kind, refined, trend, options.nugget is not None)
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


def _read_kind(given: Request, schema: Schema) -> ValueKind | None:
    """Return None for Gaussian readings at points."""
    low, high = _limits(given.limits, schema.measured)
    kind = replace(
        _transform(given.transform),
        low=low,
        high=high,
        turn=_turn(given.circular, schema.measured),
        flagged=schema.censored is not None,
        instruments=schema.instrument.levels if schema.instrument else (),
        averaged=schema.block is not None,
        summed=schema.summed,
    )
    return None if kind == ValueKind() else kind


def _refuse_combinations(kind: ValueKind, refined: bool, trend: str, nugget: bool) -> None:
    options = {
        "transform": kind.power is not None,
        "limits": kind.limited,
        "censored": kind.flagged,
        "circular": kind.turn is not None,
        "block": kind.averaged,
        "instrument": bool(kind.instruments),
    }
    used = [name for name, given in options.items() if given]
    if not refined and (others := [name for name in used if name != "transform"]):
        raise ValueError(
            f"The closed form takes `transform`, but not `{'` or `'.join(others)}`, which need the "
            "likelihood. Use `fit_yz` without `refine=False`."
        )
    clashes = [f"`{name}`" for name in ("transform", "limits", "censored") if name in used]
    if "circular" in used and (clashes := clashes + ['`trend="zero"`'] * (trend == "zero")):
        raise ValueError(
            f"`circular` cannot be combined with {' or '.join(clashes)}: a circle has no zero, and "
            "no order of greater and less. Leave one of them out."
        )
    if nugget and (kind.chosen or kind.shifted):
        raise ValueError(
            "`nugget` is a variance of the transformed values, so it has no meaning while "
            "`transform` is still to find its power or its shift. Give `error`, which is in the "
            "values' own unit."
        )


def _form_of(kind: ValueKind | None) -> str | None:
    """Name the function that gives the underlying variable, if that is not the quantity itself."""
    if kind is None or kind.power is None:
        return "unclipped" if kind and kind.limited else None
    return "sqrt" if kind.root else "log" if kind.power == 0 else "boxcox"


def _transform(given: Any) -> ValueKind:
    if given is None or (isinstance(given, str) and given in _TRANSFORMS):
        return _TRANSFORMS.get(given, ValueKind())  # type: ignore[arg-type]
    number = isinstance(given, int | float | np.number) and not isinstance(given, bool)
    if not number or not abs(given) <= _STEEPEST:
        raise ValueError(
            f"transform={given!r} is unknown. Choose from {quoted(_TRANSFORMS)}, or give a Box-Cox "
            f"power between -{_STEEPEST:g} and {_STEEPEST:g}."
        )
    return ValueKind(float(given))


def _limits(given: Any, label: Label) -> tuple[float, float]:
    if given is None:
        return -np.inf, np.inf
    ends = []
    if not isinstance(given, str) and hasattr(given, "__len__") and getattr(given, "ndim", 1) > 0:
        for end, none in zip(given, (-np.inf, np.inf), strict=False):
            ends.append(np.ravel(none if end is None else label.numbers(end, "`limits`")))
    if [len(end) for end in ends] != [1, 1] or len(given) != 2 or not ends[0][0] < ends[1][0]:
        raise ValueError(
            f"`limits` must be (low, high) with low below high, but it is {given!r}. Either may be "
            "None, as in `limits=(0, None)`."
        )
    return float(ends[0][0]), float(ends[1][0])


def _turn(given: Any, label: Label) -> float | None:
    if given is None or given is False:
        return None
    number = given is not True and not isinstance(given, str) and not np.ndim(strip(given)[0])
    turn = float(label.differences(given, "`circular`")) if number else np.nan
    if not 0 < turn < np.inf:
        raise ValueError(
            f"`circular` is the full turn in the values' unit, such as 360, 2π, or 180 for a "
            f"strike, but it is {given!r}."
        )
    return turn
