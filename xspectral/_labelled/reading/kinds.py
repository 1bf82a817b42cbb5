"""The options that say what kind of quantity the values are: `transform`, `limits`, `circular`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from xspectral._base.options import ValueKind
from xspectral._labelled.messages import quoted, warn
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.units import strip

_NAMED = {
    "log": ValueKind(0.0),
    "sqrt": ValueKind(0.5, root=True),
    "auto": ValueKind(0.5, chosen=True),
}
_STEEPEST = 5.0
_DIRECTION = re.compile(r"_direction($|_)|_(course|orientation|heading|azimuth_angle|yaw_angle)$")


def read_kind(given: Request, schema: Schema) -> ValueKind | None:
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


def refuse_combinations(kind: ValueKind, refined: bool, trend: str, nugget: bool) -> None:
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


def warn_of_directions(given: Request, schema: Schema, standard_name: Any) -> None:
    if given.circular is None and _DIRECTION.search(str(standard_name)):
        warn(
            f"{schema.values.name!r} is a direction, by its standard_name {standard_name!r}, but "
            "is fitted as a plain number, which is wrong wherever it crosses north. Pass "
            "`circular=360` to `fit_yz` for degrees, or `circular=False` if it is unwrapped "
            "already."
        )


def form_of(kind: ValueKind | None) -> str | None:
    """Name the function that gives the underlying variable, if that is not the quantity itself."""
    if kind is None or kind.power is None:
        return "unclipped" if kind and kind.limited else None
    return "sqrt" if kind.root else "log" if kind.power == 0 else "boxcox"


def _transform(given: Any) -> ValueKind:
    if given is None or (isinstance(given, str) and given in _NAMED):
        return _NAMED.get(given, ValueKind())  # type: ignore[arg-type]
    number = isinstance(given, int | float | np.number) and not isinstance(given, bool)
    if not number or not abs(given) <= _STEEPEST:
        raise ValueError(
            f"transform={given!r} is unknown. Choose from {quoted(_NAMED)}, or give a Box-Cox "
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
