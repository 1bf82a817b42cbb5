"""The places at which a fit is asked for something, as `DataArray.interp` takes them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import pandas as pd
import xarray as xr

from xspectral._chunked.arrays import evenly_chunked, is_lazy, reshaped
from xspectral._chunked.table import Selection, Table, crossed_groups, ungroup
from xspectral._labelled.reading.arrays import plain, require_room_for
from xspectral._labelled.reading.dimensions import Dimensions, as_rows, find_labels, label_runs
from xspectral._labelled.units import strip

FEWER_TARGETS = "Ask for fewer, or pass them as a chunked array and write the result to disk."


@dataclass(frozen=True, eq=False)
class Targets:
    """How an argument lies against the series."""

    rows: Dimensions
    """The dimensions of the series that the result has."""
    own: Dimensions
    """The argument's other dimensions, and its coordinates."""
    groups: tuple[Selection, ...] | None = None
    """The targets of each label, if they carry the labels that split a long table."""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return *self.rows.dims, *self.own.dims

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.rows.shape, *self.own.shape

    def table(self, *columns: xr.Variable) -> Table:
        flat = tuple(as_rows(column.data, column.dims, self.rows, self.own) for column in columns)
        return Table(flat, self.groups or (slice(0, self.own.size),))

    def shapes(self, *trailing: int) -> list[tuple[int, ...]]:
        """Return the shape of each series' result, such that `arrange` can take them joined."""
        if self.groups is None:
            return [(1, self.own.size, *trailing)] * self.rows.size
        lengths = map(Table((), self.groups).length, range(self.rows.size * len(self.groups)))
        return [(length, *trailing) for length in lengths]

    def arrange(self, joined: Any) -> Any:
        """Give the joined results of all series the dimensions `dims`, then any trailing ones."""
        if self.groups is not None:
            joined = ungroup(joined, self.groups, self.rows.size, self.own.size)
        # Batches of series, and groups, have cut these dimensions in pieces of any size.
        cut = self.rows.dims if self.groups is None else self.dims
        return evenly_chunked(reshaped(joined, self.shape + joined.shape[2:]), range(len(cut)))


def as_data_array(argument: Any, dim: Hashable, what: str) -> xr.DataArray:
    """Give dimensions to an argument that has none: `dim`, or `dim`_0, `dim`_1 and so on."""
    if isinstance(argument, xr.DataArray | xr.Variable):
        data, unit = argument.data, None
    else:
        data, unit = strip(argument)
    if not is_lazy(getattr(data, "magnitude", data)):
        require_room_for(data, what, FEWER_TARGETS)
    elif math.isnan(data.size):
        raise ValueError(
            f"{what} has chunks of unknown size, as after a boolean selection. Call its "
            "`compute_chunk_sizes()` first, or mask it with `where`."
        )
    if unit is None:
        return argument if isinstance(argument, xr.DataArray) else xr.DataArray(argument)
    zoned = isinstance(getattr(data, "dtype", None), pd.DatetimeTZDtype)
    data = pd.DatetimeIndex(data) if zoned else plain(data)
    dims = [dim] if data.ndim == 1 else [f"{dim}_{axis}" for axis in range(data.ndim)]
    if unit:
        data = unit.registry.Quantity(data, unit.parse(unit.registry))
    return xr.DataArray(xr.Variable(dims, data))


def place(argument: xr.DataArray, series: Dimensions, by: str | None = None) -> Targets:
    """Lay an aligned argument out against the series."""
    sizes = {dim: size for dim, size in argument.sizes.items() if dim not in series.sizes}
    # The keys of `by` are the last dimensions of the series.
    carried = set(argument.coords) - set(argument.dims) if by in series.sizes else set()
    labelled = list(takewhile(carried.__contains__, reversed(series.dims)))[::-1]
    rows = series.without(labelled)
    repeated = [name for name in argument.coords if name in rows.coords or name in rows.sizes]
    own = Dimensions(sizes, argument.coords.to_dataset().drop_vars(repeated).coords)
    if not labelled:
        return Targets(rows, own)
    ranks = []
    for dim in labelled:
        labels, lengths = label_runs(argument.coords[dim].variable, own)
        known = series.labels(dim)
        known = pd.RangeIndex(series.sizes[dim]) if known is None else known
        ranks.append((find_labels(known, labels), lengths, len(known)))
    return Targets(rows, own, crossed_groups(ranks))
