"""Many series in a few two-dimensional arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xspectral._base.points import Integers
from xspectral._chunked.arrays import is_lazy, reshaped

Selection = slice | Integers
"""Rising positions. A slice has its start and stop."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of shape (rows, points), in memory or lazy, whose points fall into groups.

    Series are numbered row by row, and group by group within a row. A column that is the same
    for every row has only one, and an absent column is None.
    """

    columns: Sequence[Any]
    groups: tuple[Selection, ...]

    @property
    def lazy(self) -> bool:
        return any(map(is_lazy, self.columns))

    def length(self, series: int) -> int:
        group = self.groups[series % len(self.groups)]
        return group.stop - group.start if isinstance(group, slice) else len(group)

    def series(self, series: int) -> list[Any]:
        """Return the 1-D columns of one series."""
        row, group = divmod(series, len(self.groups))
        return [c if c is None else c[row % len(c)][self.groups[group]] for c in self.columns]

    def part(self, series: Sequence[int]) -> tuple[Table, list[int]]:
        """Return a table cut down to what `series` need, and their numbers in it."""
        row, group = np.divmod(series, len(self.groups))
        rows, row = np.unique(row, return_inverse=True)
        groups, group = np.unique(group, return_inverse=True)
        kept = [self.groups[index] for index in groups]
        points = kept[0] if len(kept) == 1 else selection(np.concatenate(list(map(indices, kept))))
        columns = tuple(
            c if c is None else c[selection(rows) if len(c) > 1 else slice(None)][:, points]
            for c in self.columns
        )
        stops = np.cumsum([self.length(index) for index in groups]).tolist()
        table = Table(columns, tuple(map(slice, [0, *stops], stops)))
        return table, (row * len(groups) + group).tolist()


def selection(positions: Integers) -> Selection:
    """Return consecutive positions as a slice, which copies nothing and keeps a graph small."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def indices(chosen: Selection) -> Integers:
    return np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen


def group_runs(codes: Integers, lengths: Integers, count: int) -> tuple[Selection, ...]:
    """Return the positions of each of `count` groups, given each run's group and length."""
    starts, order = np.cumsum(lengths) - lengths, np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(count + 1))
    groups: list[Selection] = []
    for members in np.split(order, edges)[1:-1]:
        first, sizes = starts[members], lengths[members]
        if len(members) and (first[1:] == (first + sizes)[:-1]).all():
            groups.append(slice(int(first[0]), int(first[0] + sizes.sum())))
        else:
            groups.append(
                np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
            )
    return tuple(groups)


def crossed_groups(splits: Sequence[tuple[Integers, Integers, int]]) -> tuple[Selection, ...]:
    """Return the positions of each combination of groups, given arguments of `group_runs`."""
    codes, lengths, count = splits[0]
    for other_codes, other_lengths, other_count in splits[1:]:
        ends = np.cumsum(lengths), np.cumsum(other_lengths)
        shared = np.union1d(*ends)
        outer = codes[ends[0].searchsorted(shared)]
        inner = other_codes[ends[1].searchsorted(shared)]
        codes = np.where((outer < 0) | (inner < 0), -1, outer * other_count + inner)
        lengths, count = np.diff(shared, prepend=0), count * other_count
    return group_runs(codes, lengths, count)


def ungroup(flat: Any, groups: Sequence[Selection], rows: int, points: int) -> Any:
    """Put series that lie end to end back in their (rows, points). Points of no group get NaN."""
    grouped = reshaped(flat, (rows, len(flat) // rows, *flat.shape[1:]))
    slices = [group for group in groups if isinstance(group, slice)]
    if grouped.shape[1] == points and len(slices) == len(groups):
        edges = np.cumsum([0, *(group.stop - group.start for group in slices)])
        order = np.argsort([group.start for group in slices])
        return np.concatenate([grouped[:, edges[k] : edges[k + 1]] for k in order], axis=1)
    places = np.full(points, grouped.shape[1])
    places[np.concatenate(list(map(indices, groups)))] = np.arange(grouped.shape[1])
    missing = np.full((rows, 1, *flat.shape[1:]), np.nan)
    return np.concatenate([grouped, missing], axis=1)[:, places]
