"""Named numbers, ragged arrays and text as variables, with a checksum for each series.

Arrays are flattened and padded along dimensions that have an index, so an outer join pads them
further, and nothing that a series needs lies outside its own row.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xspectral._chunked.arrays import padded
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.storage.fields import Leaves

_GROUP = "xspectral_group"


def pack(
    group: str, entries: Sequence[Leaves | None], layout: Dimensions, seed: Any, prefix: str = ""
) -> xr.Dataset:
    """Lay out an entry, or None, for each place of `layout`, and their `group`_checksum.

    The checksums cover `seed` too: that of the header, or those of another group.
    """
    tables: dict[str, tuple[Any, tuple[str, ...]]] = {}
    for name, example in {k: v for entry in entries for k, v in (entry or {}).items()}.items():
        values = [entry.get(name) if entry else None for entry in entries]
        if isinstance(example, str):
            tables[name] = np.array([value or "" for value in values], object), ()
        elif not np.ndim(example):
            tables[name] = np.array(values, float), ()
        else:
            shapes = [None if value is None else value.shape for value in values]
            tables[name] = _padded(values), (f"{prefix}{name}_entry",)
            tables[f"{name}_shape"] = _padded(shapes), (f"{prefix}{name}_axis",)
    rows = {name: table.reshape(layout.size, -1) for name, (table, _) in tables.items()}
    tables[f"{group}_checksum"] = _checksums(rows, _spread(seed, layout)), ()
    variables, coords = {}, {}
    for name, (table, last) in tables.items():
        attrs = {"long_name": name.replace("_", " "), _GROUP: prefix + group}
        data = table.reshape(layout.shape + table.shape[1:])
        variables[prefix + name] = xr.Variable((*map(str, layout.dims), *last), data, attrs)
        for dim in last:
            coords[dim] = dim, np.arange(table.shape[1]), {"long_name": dim.replace("_", " ")}
    return xr.Dataset(variables, coords)


def unpack(
    saved: xr.Dataset, group: str, layout: Dimensions, seed: Any, prefix: str = ""
) -> list[Leaves | None]:
    """Undo `pack`, and verify the checksums."""
    own = [name for name in saved.data_vars if saved[name].attrs.get(_GROUP) == prefix + group]
    rows = {str(name).removeprefix(prefix): _rows(saved, name, layout) for name in own}
    expected = rows.pop(f"{group}_checksum")[:, 0]
    if not np.array_equal(_checksums(rows, _spread(seed, layout)), expected, equal_nan=True):
        raise ValueError(
            "its contents do not match their checksum. Fits can be joined only if they have the "
            "same names, units, method and trend"
        )
    entries = zip(_leaves(rows, layout.size), np.isnan(expected), strict=True)
    return [None if absent else entry for entry, absent in entries]


def leaves_of(saved: xr.Dataset, names: Sequence[str], layout: Dimensions) -> list[Leaves]:
    """Read variables that have no checksums of their own."""
    return _leaves({name: _rows(saved, name, layout) for name in names}, layout.size)


def checksum(*parts: Any) -> int:
    """Return the CRC-32 of text and of numbers, as little-endian float64."""
    total = 0
    for part in parts:
        if isinstance(part, str):
            total = zlib.crc32(part.encode(), total)
        else:  # NaN has many bit patterns, and a store may drop the sign of zero.
            canonical = np.where(np.isnan(part), np.nan, part + 0.0)
            total = zlib.crc32(canonical.astype("<f8").tobytes(), total)
    return total


def _checksums(rows: dict[str, Any], seeds: Any) -> Any:
    """Cover the name and values of each variable, less padding. An empty row gets NaN."""
    parts: list[list[Any]] = [[] for _ in seeds]
    for name, table in sorted(rows.items()):
        text = table.dtype.kind == "O"
        filled = table != "" if text else ~np.isnan(table)
        lengths = (filled * np.arange(1, table.shape[1] + 1)).max(axis=1)
        for place in np.flatnonzero(lengths):
            parts[place] += name, table[place, 0] if text else table[place, : lengths[place]]
    sums = [checksum(seed, *own) if own else np.nan for seed, own in zip(seeds, parts, strict=True)]
    return np.array(sums, float)


def _spread(seed: Any, layout: Dimensions) -> Any:
    sizes = {str(dim): size for dim, size in layout.sizes.items()}
    return xr.DataArray(seed).variable.set_dims(sizes).transpose(*sizes).values.ravel()


def _padded(arrays: Sequence[Any]) -> Any:
    # NetCDF takes a dimension of length zero for an unlimited one.
    return padded([np.ravel(() if array is None else array) for array in arrays], least=1)


def _rows(saved: xr.Dataset, name: Any, layout: Dimensions) -> Any:
    """Return a copy of a variable, with a row for each place. Missing text is empty."""
    variable = saved.variables[name]
    # `concat` may leave a variable as it is, where all the parts agree on it.
    variable = variable.set_dims({**layout.sizes, **variable.sizes}).transpose(*layout.dims, ...)
    rows = variable.values.reshape(layout.size, -1)
    if rows.dtype.kind in "biuf":
        return rows.astype(float)
    return np.array([[text if isinstance(text, str) else ""] for text in rows[:, 0]], object)


def _leaves(rows: dict[str, Any], count: int) -> list[Leaves]:
    entries: list[Leaves] = [{} for _ in range(count)]
    for name, table in rows.items():
        if (shapes := rows.get(f"{name}_shape")) is not None:
            values = list(map(_unpadded, table, shapes))
        else:
            values = [None if value == "" else value for value in table[:, 0].tolist()]
        for entry, value in zip(entries, values, strict=True):
            entry[name] = value
    return entries


def _unpadded(row: Any, shape: Any) -> Any:
    shape = shape[~np.isnan(shape)].astype(int)
    return row[: shape.prod()].reshape(shape).copy() if len(shape) else None
