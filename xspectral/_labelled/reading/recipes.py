"""xarray's groupers as JSON, so that a saved fit can split new data as it split its own."""

import datetime
import json
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from xarray import groupers

_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_KNOWN = ("UniqueGrouper", "BinGrouper", "TimeResampler", "SeasonGrouper", "SeasonResampler")


def recipe_of(grouper: Any) -> str | None:
    """Return None for a grouper of the user's own, or one with unusual arguments."""
    name = type(grouper).__name__
    if name not in _KNOWN or type(grouper) is not getattr(groupers, name):
        return None
    arguments = {each.name: getattr(grouper, each.name) for each in fields(grouper) if each.init}
    try:
        return json.dumps([name, arguments], default=_written)
    except TypeError:
        return None


def grouper_from(recipe: str) -> Any:
    name, arguments = json.loads(recipe, object_hook=_read)
    if name not in _KNOWN:
        raise ValueError(f"The fit was grouped by {name!r}, which is no grouper of xarray.")
    return getattr(groupers, name)(**arguments)


def _written(value: Any) -> Any:
    if isinstance(value, datetime.date | np.datetime64):
        return {"date": str(value)}
    if hasattr(value, "calendar"):
        return {
            "fields": {name: getattr(value, name) for name in _FIELDS},
            "calendar": value.calendar,
        }
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": str(pd.Timedelta(value))}
    if isinstance(value, pd.IntervalIndex):
        return {"intervals": list(value.to_tuples()), "closed": value.closed}
    if isinstance(value, np.generic):
        return value.item()
    return value.freqstr if isinstance(value, pd.offsets.BaseOffset) else list(value)


def _read(written: dict[str, Any]) -> Any:
    if "intervals" in written:
        return pd.IntervalIndex.from_tuples(
            list(map(tuple, written["intervals"])), written["closed"]
        )
    if "calendar" in written:
        import cftime

        return cftime.num2date(0, "days since 2000-01-01", written["calendar"]).replace(
            **written["fields"]
        )
    if "date" in written:
        return pd.Timestamp(written["date"])
    return pd.Timedelta(written["duration"]) if "duration" in written else written
