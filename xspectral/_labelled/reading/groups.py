"""`by=`, in the forms that `groupby` takes, as the points of each series."""

import copy
import datetime
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from xarray import groupers
from xarray.groupers import Grouper, Resampler, UniqueGrouper

from xspectral._base.points import Integers
from xspectral._chunked.table import Selection, crossed_groups
from xspectral._labelled.reading.companions import companion, name_of
from xspectral._labelled.reading.dimensions import Dimensions, label_runs
from xspectral._labelled.reading.ragged import Ragged, ragged_along
from xspectral._labelled.reading.schema import Key
from xspectral._labelled.reading.selection import Labelled, look_up, variables_of

_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_KNOWN = ("UniqueGrouper", "BinGrouper", "TimeResampler", "SeasonGrouper", "SeasonResampler")


class Grouping(NamedTuple):
    """One way to split the points, which becomes one dimension of the series."""

    key: Key
    dims: tuple[Hashable, ...]
    """Of the points that it splits."""
    codes: Integers
    """The group of each run of points, or -1."""
    lengths: Integers
    groups: Dimensions


def group_by(by: Any, obj: Labelled) -> list[tuple[Any, Grouper | None]]:
    """Return what to group, a name or an array, and how. A list may be of names or of labels."""
    if isinstance(by, Grouper):
        raise TypeError("A grouper needs the variable that it groups: `by={'time': grouper}`.")
    if isinstance(by, Mapping):
        if not all(isinstance(grouper, Grouper | None) for grouper in by.values()):
            raise TypeError("A mapping in `by` takes names to groupers from `xarray.groupers`.")
        return list(by.items())
    several = isinstance(by, list | tuple) and len(by) > 0
    several = several and (isinstance(by[0], xr.DataArray) or is_known(obj, str(by[0])))
    several = several and len({name_of(each, "") for each in by}) == len(by)
    return [(each, None) for each in (by if several else [] if by is None else [by])]


def is_known(obj: Labelled, name: str) -> bool:
    """Tell whether a name, or one such as "time.month", labels points."""
    variables = variables_of(obj)
    variable = variables.get(name, variables.get(name.partition(".")[0]))
    return variable is not None and variable.ndim > 0


def read_groupings(
    obj: Labelled, values: xr.DataArray, by: Sequence[tuple[Any, Grouper | None]]
) -> list[Grouping]:
    """Evaluate `by`. Without it, a ragged array has a series for each instance."""
    ragged = ragged_along(obj, values.dims)
    if ragged and (not by or [name_of(each, "") for each, _ in by] == [ragged.instance_dim]):
        return [_instances(obj, ragged)]
    sources = [_source(obj, values, given, ragged) for given, _ in by]
    used = {dim for source in sources for dim in source.dims}
    along = Dimensions({dim: size for dim, size in values.sizes.items() if dim in used})
    groupings = []
    for (given, grouper), source in zip(by, sources, strict=True):
        name = name_of(given, "group")
        key = Key(name if name in variables_of(obj) else name.rpartition(".")[2], name)
        if not source.ndim:
            raise ValueError(f"by={given!r} is one label. It must hold one for each point.")
        if ragged and source.dims == (ragged.instance_dim,):
            each = _factorize(source, key, grouper, Dimensions(source.sizes))
            codes, lengths, _ = ragged.runs(obj)
            codes = np.append(np.repeat(each.codes, each.lengths), -1)[codes]
            groupings.append(each._replace(dims=(ragged.sample_dim,), codes=codes, lengths=lengths))
        else:
            groupings.append(_factorize(source, key, grouper, along))
    return groupings


def split(
    rows: Dimensions, along: Dimensions, groupings: Sequence[Grouping]
) -> tuple[Dimensions, tuple[Selection, ...]]:
    """Return the layout of the series, and the points of each group. Some may be in none."""
    if not groupings:
        return rows, (slice(0, along.size),)
    sizes, coords = dict(rows.sizes), rows.coords
    for each in groupings:
        Dimensions(sizes).require_free(each.key.name)
        sizes, coords = sizes | dict(each.groups.sizes), coords.assign(each.groups.coords)
    splits = [(each.codes, each.lengths, each.groups.size) for each in groupings]
    return Dimensions(sizes, coords), crossed_groups(splits)


def _instances(obj: Labelled, ragged: Ragged) -> Grouping:
    """Label the series with the coordinates of the instances, or else with their `cf_role`."""
    codes, lengths, count = ragged.runs(obj)
    name, variables = str(ragged.instance_dim), variables_of(obj)
    own = {key: v for key, v in variables.items() if v.dims == (name,) and key != ragged.name}
    named = [key for key in own if "cf_role" in own[key].attrs]
    coords = {key: own[key].compute().copy() for key in own if key in obj.coords or key in named}
    if named and name not in coords:
        coords[name] = coords[named[0]]
    groups = Dimensions({name: count}, xr.Dataset(coords=coords).coords)
    return Grouping(Key(name, name), (ragged.sample_dim,), codes, lengths, groups)


def _source(obj: Labelled, values: xr.DataArray, given: Any, ragged: Ragged | None) -> xr.Variable:
    if isinstance(given, str) and given not in variables_of(obj) and is_known(obj, given):
        try:
            given = obj[given]
        except KeyError, AttributeError:
            raise ValueError(f"by={given!r} is no part of a date, as 'time.month' is.") from None
    found = look_up(obj, given, "by") if isinstance(given, str) else given
    if ragged and getattr(found, "dims", None) == (ragged.instance_dim,):
        return getattr(found, "variable", found)
    return companion(obj, values, given, "by")


def _factorize(
    source: xr.Variable, key: Key, grouper: Grouper | None, along: Dimensions
) -> Grouping:
    labels, lengths = label_runs(source, along)
    if grouper is None:
        codes, index = pd.factorize(labels, sort=True)
        if source.dtype.kind in "iu":  # A nullable column has come as floats.
            index = index.astype(np.int64)
    else:
        grouper = copy.deepcopy(grouper)  # Groupers remember what they have seen.
        name, codes, index = _apply(grouper, labels, key.name, getattr(source.dtype, "tz", None))
        recipe = _recipe_of(grouper)
        key = Key(name, name) if recipe is None else Key(name, key.source, recipe)
    coords = xr.Coordinates({key.name: (key.name, index, dict(source.attrs))})
    return Grouping(key, along.dims, codes, lengths, Dimensions({key.name: len(index)}, coords))


def _apply(grouper: Grouper, labels: Any, name: str, zone: Any) -> tuple[str, Integers, pd.Index]:
    """Group the distinct labels, in rising order as a resampler needs them."""
    places, distinct = pd.factorize(labels, sort=True)
    if zone is not None:
        distinct = pd.DatetimeIndex(distinct, tz="UTC").tz_convert(zone)
    encoded = grouper.factorize(xr.Dataset(coords={name: distinct})[name])
    codes = np.asarray(encoded.codes)
    if codes.shape != distinct.shape:
        if not isinstance(grouper, Resampler) or codes.ndim > 1:
            raise ValueError(f"The groups of {name!r} overlap. A point can be in only one series.")
        # Incomplete seasons have been dropped.
        codes = encoded.codes.reindex({name: distinct}, fill_value=-1).values
    # A resampler keeps the name of the dates, which results need for their targets.
    own = str(encoded.unique_coord.dims[0])
    own = f"{name}_bins" if own == name and not isinstance(grouper, UniqueGrouper) else own
    return own, np.append(codes, -1)[places].astype(np.int64), encoded.full_index.rename(None)


def _recipe_of(grouper: Any) -> str | None:
    """Write a grouper as JSON, so that a saved fit can split new data as it split its own.

    Return None for a grouper of the user's own, or one with unusual arguments.
    """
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
        parts = {name: getattr(value, name) for name in _FIELDS}
        return {"fields": parts, "calendar": value.calendar}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": str(pd.Timedelta(value))}
    if isinstance(value, pd.IntervalIndex):
        return {"intervals": list(value.to_tuples()), "closed": value.closed}
    if isinstance(value, np.generic):
        return value.item()
    return value.freqstr if isinstance(value, pd.offsets.BaseOffset) else list(value)


def _read(written: dict[str, Any]) -> Any:
    if "intervals" in written:
        ends = list(map(tuple, written["intervals"]))
        return pd.IntervalIndex.from_tuples(ends, written["closed"])
    if "calendar" in written:
        import cftime

        date = cftime.num2date(0, "days since 2000-01-01", written["calendar"])
        return date.replace(**written["fields"])
    if "date" in written:
        return pd.Timestamp(written["date"])
    return pd.Timedelta(written["duration"]) if "duration" in written else written
