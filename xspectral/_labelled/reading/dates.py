"""Dates and durations of any resolution and calendar, as floats."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xspectral._base.points import Floats
from xspectral._labelled.messages import warn
from xspectral._labelled.reading.arrays import first_item

STANDARD = "proleptic_gregorian"
"""NumPy's calendar."""

_EPOCH = "microseconds since 1970-01-01"
_REAL_CALENDARS = {STANDARD, "standard", "gregorian"}
_YEAR_FIRST = re.compile(r"\s*(\d{4})([-/.]?)(\d\d|\d(?=\D))\2(\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ](\d{4}|\d\d)(?![\d:])(.*)")

# Each unit's length in seconds, and its other spellings. The year is pint's: 365.25 days.
_TIME_UNITS: dict[str, tuple[float, tuple[str, ...]]] = {
    "nanosecond": (1e-9, ("ns",)),
    "microsecond": (1e-6, ("us", "µs")),
    "millisecond": (1e-3, ("ms",)),
    "second": (1.0, ("s", "sec")),
    "minute": (60.0, ("min",)),
    "hour": (3600.0, ("h", "hr")),
    "day": (86400.0, ("d", "D")),
    "week": (604800.0, ("W",)),
    "month": (2629800.0, ()),
    "year": (31557600.0, ("yr", "a", "Y")),
    "kiloyear": (31557600e3, ("kyr",)),
}


def time_unit_named(spelling: object) -> str:
    for name, (_, others) in _TIME_UNITS.items():
        if str(spelling) in (name, name + "s", *others):
            return name
    raise ValueError(f"time_unit={spelling!r} is unknown. Choose from {', '.join(_TIME_UNITS)}.")


def calendar_of(dates: NDArray[Any]) -> str:
    return getattr(first_item(dates), "calendar", STANDARD)


def earliest_second(dates: NDArray[Any], calendar: str) -> int:
    """Return the whole seconds from 1970 to the earliest date."""
    stamps = _stamps(dates, calendar)
    valid = stamps[~np.isnat(stamps)]
    return int(valid.min().astype("M8[s]").astype(np.int64)) if valid.size else 0


def since(dates: NDArray[Any], origin: int, calendar: str, time_unit: str) -> Floats:
    """Return the time from `origin`, which is in seconds since 1970, to each date."""
    return _count(_stamps(dates, calendar), origin, time_unit)


def year_first(texts: NDArray[Any], what: str, whole: bool) -> NDArray[Any]:
    """Rewrite dates such as "13/02/2021" as "2021-02-13", all with day and month in one order.

    pandas would choose for each entry alone. Only the `whole` of an array can show the order.
    """
    flat = np.array([t.decode() if isinstance(t, bytes) else t for t in texts.flat], object)
    found = {k: match for k, text in enumerate(flat) if (match := _YEAR_LAST.match(str(text)))}
    day_first, month_first = (any(int(m[k]) > 12 for m in found.values()) for k in (1, 2))
    doubtful = next((m[0] for m in found.values() if int(m[1]) != int(m[2])), None)
    if (day_first and month_first) or (doubtful and not whole):
        raise ValueError(f"the order of day and month is unclear in text such as {doubtful!r}")
    if doubtful and not (day_first or month_first):
        warn(
            f"{what} holds {doubtful!r}, which is read with the month first. To be sure, put the "
            "year first, or use `pandas.to_datetime` with a `format`."
        )
    for place, match in found.items():
        month, day = map(int, match.group(2, 1) if day_first else match.group(1, 2))
        year = match[3] if len(match[3]) == 4 else pd.Timestamp(f"1/1/{match[3]}").year
        flat[place] = f"{year}-{month:02}-{day:02}{match[4]}"
    return flat.reshape(texts.shape)


def lasting(durations: NDArray[Any], time_unit: str) -> Floats:
    """Return the length of each duration."""
    if durations.dtype.kind != "m":
        flat = pd.to_timedelta([_for_pandas(each) for each in durations.ravel().tolist()])
        durations = np.asarray(flat).reshape(durations.shape)
    return _count(durations, 0, time_unit)


def dates_at(times: Floats, origin: int, calendar: str, time_unit: str) -> NDArray[Any]:
    """Undo `since`, to the microsecond."""
    missing = np.isnan(times)
    elapsed = np.round(np.where(missing, 0, times) * (_TIME_UNITS[time_unit][0] * 1e6))
    ticks = np.asarray(elapsed.astype(np.int64) + origin * 10**6)
    if calendar == STANDARD:
        return np.where(missing, np.datetime64("NaT", "us"), ticks.astype("M8[us]"))
    import cftime

    return np.where(missing, np.nan, cftime.num2date(ticks, _EPOCH, calendar))


def _for_pandas(duration: Any) -> Any:
    """Spell out months and years, such as "0.5 year", which pandas refuses as ambiguous."""
    match = re.fullmatch(r"([\d.]+) *(months?|years?|yr|Y)", str(duration))
    if match is None:
        return duration
    return datetime.timedelta(seconds=float(match[1]) * _TIME_UNITS[time_unit_named(match[2])][0])


def _count(times: NDArray[Any], origin: int, time_unit: str) -> Floats:
    resolution = np.datetime_data(times.dtype)[0]
    resolution = resolution if resolution in ("ms", "us", "ns") else "s"
    per_second = np.array(1, "m8[s]") // np.array(1, f"m8[{resolution}]")
    missing = np.isnat(times)
    ticks = times.astype(f"{times.dtype.kind}8[{resolution}]", copy=False).view(np.int64)
    ticks = np.where(missing, 0, ticks)
    # Whole seconds are subtracted as integers, so every resolution gives the very same floats.
    whole = ticks // per_second
    seconds = (whole - origin) + (ticks - whole * per_second) / per_second
    return np.where(missing, np.nan, seconds / _TIME_UNITS[time_unit][0])


def _stamps(dates: NDArray[Any], calendar: str) -> NDArray[np.datetime64]:
    """Return datetime64 values that lie as far from 1970 as the dates do in `calendar`."""
    own = calendar_of(dates) if dates.dtype.kind == "O" else STANDARD
    if own != STANDARD and own != calendar and not {own, calendar} <= _REAL_CALENDARS:
        raise ValueError(f"its calendar is {own!r}, not {calendar!r}; use `convert_calendar`")
    if calendar == STANDARD and not hasattr(first_item(dates), "calendar"):
        if dates.dtype.kind == "M":
            return dates
        flat = pd.to_datetime(dates.ravel().tolist(), utc=True, format="mixed")
        return np.asarray(flat.tz_localize(None)).reshape(dates.shape)
    import cftime

    stamps, valid = np.full(dates.shape, np.datetime64("NaT", "us")), ~pd.isna(dates)
    if valid.any():
        known = [_in_calendar(date, calendar) for date in dates[valid]]
        stamps[valid] = np.asarray(cftime.date2num(known, _EPOCH), np.int64).astype("M8[us]")
    return stamps


def _in_calendar(date: Any, calendar: str) -> Any:
    import cftime

    if isinstance(date, cftime.datetime):
        return date
    # pandas knows no 30 February, so it reads only the time of day and the zone.
    if match := _YEAR_FIRST.match(str(date)):
        year, month, day = map(int, match.group(1, 3, 4))
        stamp, midnight = pd.Timestamp(f"2000-01-01{match[5]}"), pd.Timestamp("2000-01-01")
    else:
        stamp = pd.Timestamp(str(date))
        year, month, day = stamp.year, stamp.month, stamp.day
        midnight = stamp.tz_localize(None).normalize()
    time = (stamp if stamp.tz is None else stamp.tz_convert(None)) - midnight
    return cftime.datetime(year, month, day, calendar=calendar) + time.to_pytimedelta()
