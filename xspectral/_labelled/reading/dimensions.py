"""The dimensions over which series, or their models, are laid out, and results labelled on them."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspectral._base.points import Integers
from xspectral._chunked.arrays import reshaped, runs
from xspectral._labelled.reading.arrays import plain
from xspectral._labelled.units import as_coordinate, attach, strip


@dataclass(frozen=True, eq=False)
class Dimensions:
    """Dimensions and their coordinates. What lies on them is numbered in C order."""

    sizes: Mapping[Hashable, int] = field(default_factory=dict)
    coords: xr.Coordinates = field(default_factory=xr.Coordinates)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def without(self, dims: Collection[Hashable]) -> Dimensions:
        if not dims:
            return self
        sizes = {dim: size for dim, size in self.sizes.items() if dim not in dims}
        return Dimensions(sizes, self.coords.to_dataset().drop_dims(dims, errors="ignore").coords)

    def pools(self, pool: Collection[Hashable]) -> Integers:
        """Return the numbers of the series, with a row for each model that they share."""
        order = sorted(range(len(self.dims)), key=lambda axis: self.dims[axis] in pool)
        numbers = np.arange(self.size).reshape(self.shape).transpose(order)
        return numbers.reshape(self.without(pool).size, -1)

    def labels(self, dim: Hashable) -> pd.Index | None:
        if dim not in self.coords.variables:
            return None
        data = strip(self.coords.variables[dim])[0]
        if not np.ndim(data):  # A selected label is a bare object, whose type pandas has to infer.
            data = pd.Index(list(np.ravel(data)), tupleize_cols=False)
        return pd.Index(plain(data), tupleize_cols=False)

    def names(self) -> list[str]:
        """Name every series, such as "line=3"."""
        parts = []
        for dim, size in self.sizes.items():
            labels = self.labels(dim)
            parts.append([f"{dim}={own}" for own in (range(size) if labels is None else labels)])
        return list(map(" ".join, product(*parts)))

    def locate(self, other: Dimensions, dim: Hashable) -> Integers | None:
        """Return where along `dim` each of `other`'s entries is here, or -1 where it is not.

        Entries are matched by label, or else by position. None says that neither is possible.
        """
        names = self._levels(dim) or other._levels(dim)
        if not names or not all(name in self.coords and name in other.coords for name in names):
            names = [dim]
        here, there = self._keys(names), other._keys(names)
        in_order = dim in other.sizes and self.sizes[dim] == other.sizes[dim]
        if (
            here is None
            or there is None
            or (in_order and (here.equals(there) or not here.is_unique))
        ):
            return np.arange(self.sizes[dim]) if in_order else None
        # A label that repeats, such as the blank of a reserved place, names no entry.
        single = np.flatnonzero(~here.duplicated(keep=False))
        return np.append(single, -1)[find_labels(here[single], there)]

    def _levels(self, dim: Hashable) -> list[Hashable]:
        index = self.coords.indexes.get(dim)
        return list(index.names) if isinstance(index, pd.MultiIndex) else []

    def _keys(self, names: Sequence[Hashable]) -> pd.Index | None:
        keys = [self.labels(name) for name in names]
        return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)

    def dataset(
        self, variables: Mapping[str, xr.Variable], extra: Sequence[xr.Coordinates] = ()
    ) -> xr.Dataset:
        """Give results these coordinates and `extra` ones. Later names replace earlier ones."""
        coords: dict[Any, xr.Variable] = {}
        indexes: dict[Any, Any] = {}
        for group in (self.coords.copy(deep=True), *extra):
            for name, variable in group.variables.items():
                indexes.pop(name, None)
                coords[name] = variable
            indexes.update(group.xindexes)
        dims = {dim for variable in variables.values() for dim in variable.dims}
        for name, variable in list(coords.items()):
            if name in variables or (name in dims and name not in variable.dims):
                del coords[name]
                indexes.pop(name, None)
        return xr.Dataset(variables, xr.Coordinates(coords, indexes))

    def table(self, along: xr.Variable, **columns: tuple[Any, ...]) -> xr.Dataset:
        """Label results that have a row for each entry here, and lie `along` a new dimension.

        Each column is its values, its long name and any unit.
        """
        self.require_free(dim := str(along.dims[0]))
        variables = {
            name: attach((*self.dims, dim), np.reshape(values, (*self.shape, along.size)), *label)
            for name, (values, *label) in columns.items()
        }
        return self.dataset(variables, [as_coordinate(dim, along)])

    def require_free(self, *dims: Hashable) -> None:
        for dim in dims:
            if dim in self.sizes:
                raise ValueError(
                    f"The result needs a new dimension {dim!r}, but the series already lie along "
                    "one of that name. `rename` it before fitting."
                )


def find_labels(known: pd.Index, wanted: Any) -> Integers:
    """Return the place of each label among the `known`, or -1.

    A file keeps labels of unusual types only as text, so those are compared as text.
    """
    wanted = pd.Index(wanted, tupleize_cols=False)
    if known.inferred_type == "string" and wanted.dtype == object:
        wanted = wanted.map(str)
    return known.get_indexer(wanted)


def as_rows(data: Any, dims: Sequence[Hashable], rows: Dimensions, along: Dimensions) -> Any:
    """Reshape to (rows, points). What is the same for every row keeps a single one."""
    sizes = {**rows.sizes, **along.sizes} if set(dims) & set(rows.dims) else dict(along.sizes)
    if tuple(dims) != tuple(sizes):
        data = xr.Variable(dims, data).set_dims(sizes).transpose(*sizes).data
    return reshaped(data, (rows.size if len(sizes) > len(along.dims) else 1, along.size))


def align(argument: xr.DataArray, layout: Dimensions, what: str) -> xr.DataArray:
    """Put the dimensions that `argument` shares with `layout` in the order of its labels."""
    own = Dimensions(argument.sizes, argument.coords)
    for dim in set(argument.dims) & set(layout.dims):
        order = own.locate(layout, dim)
        if order is None or (order < 0).any():
            raise ValueError(
                f"{what} lies along {dim!r}, so it needs an entry for each of the "
                f"{layout.sizes[dim]} there. Complete it, or rename its dimension."
            )
        if not np.array_equal(order, np.arange(argument.sizes[dim])):
            argument = argument.isel({dim: order})
    return argument


def label_runs(labels: xr.Variable, along: Dimensions) -> tuple[Any, Any]:
    """Return the label and length of each run of equal labels, with the points in one row."""
    data = as_rows(plain(strip(labels)[0]), labels.dims, Dimensions(), along)[0]
    if data.dtype.kind == "O" and isinstance(data, np.ndarray):
        data = np.where(pd.isna(data), np.nan, data)  # `pandas.NA` cannot be compared.
    return runs(data)
