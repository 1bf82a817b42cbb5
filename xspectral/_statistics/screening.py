"""What is wrong with a record, or worth a look, judged from its summary alone."""

import numpy as np

from xspectral._base.errors import ConstantSeriesError, DataError, EmptySeriesError
from xspectral._base.options import Options
from xspectral._model.readings import fixed_shift, require_in_range
from xspectral._statistics.summary import Extreme, Summary

FEWEST_POINTS, FEWEST_LOCATIONS = 8, 3
_SPARE_POINTS = 3
"""How many points a fit needs beyond the terms of its trend."""
_LARGEST = 1e100
_NULLS = (99.9, 99.99, 999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_SENTINELS = np.array(
    [*_NULLS, *np.negative(_NULLS), -9.99, -99, -32767, -32768, 32767, 65535, 1e20, -1e20]
)
_FILL_VALUES_FROM = 2e9
"""The limits of int32, and the fill values of floats, lie beyond this."""
_KEEP_PRECISION = "Read it as float64, or subtract an origin before it is stored."


def screen(summary: Summary, options: Options) -> tuple[str, ...]:
    """Refuse a record that cannot be fitted, and return notes on one that can."""
    _refuse_bad_numbers(summary)
    least, greatest, kind = summary.lowest.value, summary.highest.value, options.kind
    if kind is not None and summary.count:
        require_in_range(least, greatest, kind, fixed_shift(kind))
    fewest = max(FEWEST_POINTS, len(options.trend) + _SPARE_POINTS)
    _require(summary, fewest, max(FEWEST_LOCATIONS, options.trend.powers + 1))
    # Of values that are all censored, the fit itself says so.
    if least == greatest and not (kind and kind.flagged):
        raise ConstantSeriesError(
            f"is constant, at {summary.average:.6g}, so it has no spectrum. "
            "Check that it is the variable and the selection that you meant."
        )
    return _notes(summary)


def screen_statistic(summary: Summary) -> tuple[str, ...]:
    """Do the same for pair sums or a variogram, which need no more than a pair of locations."""
    _refuse_bad_numbers(summary)
    _require(summary, 2, 2)
    if summary.lowest.value < summary.highest.value:
        return _notes(summary)
    constant = f"The values are constant, at {summary.average:.6g}. Check the selection."
    return constant, *_notes(summary)


def screen_data(summary: Summary) -> None:
    """Refuse data that cannot be kriged from. One point is enough, and so is a constant."""
    if not summary.count:
        raise EmptySeriesError("has no valid points to krige from. Give data that are not all NaN.")
    _refuse_invalid(summary)


def _refuse_invalid(summary: Summary) -> None:
    if summary.infinite:
        raise DataError(
            "holds infinite values. Mask them with `.where(np.isfinite)`: NaN is a missing value.",
            summary.infinite[0],
        )
    if summary.negative_errors:
        raise DataError(
            f"holds {summary.negative_errors:,} negative standard errors. "
            "If they are nulls, mask or replace them with `where`.",
            "error",
        )


def _refuse_bad_numbers(summary: Summary) -> None:
    _refuse_invalid(summary)
    size = max(-summary.lowest.value, summary.highest.value)
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise DataError(
            f"reaches a magnitude of {size:.3g}, at which float64 cannot hold its products. "
            "If that is a null, mask it with `where`; otherwise rescale the values."
        )
    if summary.locations < summary.count and (problem := _too_coarse(summary, 0.5)):
        raise DataError(problem, "coordinate")


def _require(summary: Summary, points: int, locations: int) -> None:
    if summary.count < points:
        raise EmptySeriesError(
            f"has too few valid points: {summary.count}, where at least {points} are needed. "
            "Select a longer stretch, or check it for NaN."
        )
    if summary.locations < locations:
        found = "one location" if summary.locations == 1 else f"{summary.locations} locations"
        rounded = f" Rounding to float32 may have merged them. {_KEEP_PRECISION}"
        raise EmptySeriesError(
            f"has only {found}, where at least {locations} distinct ones are needed. Choose, with "
            f"`coord`, one that varies along the record.{rounded if summary.x_precision else ''}",
            "coordinate",
        )


def _notes(summary: Summary) -> tuple[str, ...]:
    notes = [
        f"The values hold {extreme.value:.6g} at {extreme.repeats:,} of {summary.count:,} points, "
        "far from the rest: it is likely an undeclared null (a fill value). Mask it with `where`."
        for extreme, other in ((summary.lowest, summary.highest), (summary.highest, summary.lowest))
        if _is_likely_null(extreme, other)
    ]
    notes += [
        f"The coordinate holds {end:.6g}, far from the rest: it is likely an undeclared null "
        "(a fill value). Mask it with `where`."
        for end in (summary.start, summary.stop)
        if any(end in gap for gap in summary.giant_gaps) and (_is_sentinel(end) or abs(end) > 1e30)
    ]
    if problem := _too_coarse(summary, 0.05):
        notes.append(f"The coordinate {problem}")
    return tuple(notes)


def _is_sentinel(value: float) -> bool:
    # The tolerance allows for a null that was stored as float32.
    return bool(np.any(np.abs(value / _SENTINELS - 1) < 1e-7))


def _is_likely_null(extreme: Extreme, other: Extreme) -> bool:
    """Tell whether an extreme is a usual null that stands apart, or any that stands far apart."""
    apart, rest = abs(extreme.value - extreme.neighbour), abs(extreme.neighbour - other.neighbour)
    if not np.isfinite(apart):
        return False
    if _is_sentinel(extreme.value):
        return apart > rest / (2 if extreme.repeats == 1 else 10)
    suspect = extreme.repeats > 1 or abs(extreme.value) > _FILL_VALUES_FROM
    return suspect and apart > 1000 * abs(extreme.neighbour - other.value) > 0


def _too_coarse(summary: Summary, share: float) -> str | None:
    """Say so if the coordinate's dtype rounds it by more than a `share` of the mean step."""
    rounding = summary.x_precision * max(-summary.start, summary.stop)
    if not summary.x_precision or not rounding > share * summary.step:
        return None
    dtype = "float32" if summary.x_precision < 1e-6 else "float16"
    return (
        f"is {dtype}, whose precision of {rounding:.2g} is too coarse for its spacing of "
        f"{summary.step:.2g}. {_KEEP_PRECISION}"
    )
