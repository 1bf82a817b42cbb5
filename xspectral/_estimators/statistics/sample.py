"""A bounded sample of a record at every scale, which does not depend on its chunks.

Level ℓ cuts the record into groups of 4^ℓ consecutive points. A level that fits its budget is kept
whole; of a longer one, runs of consecutive groups are kept, spread over the record.
"""

from dataclasses import dataclass

import numpy as np

from xspectral._base.points import Floats, Integers, Points

STRIDE = 4
TOP = 25
"""The coarsest level has at most this many groups."""
RUN = 2048
BUDGETS = (2**19, 2**18, 2**16, 2**15)
"""The most groups kept of each level. The last holds for all the coarser ones."""
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Level:
    """Groups of one size. Columns are x, y, the error variance, then the covariates."""

    index: Integers
    """Position of each group among all those of its level."""
    first: Floats
    """Columns of each group's first point, with shape (columns, groups)."""
    total: Floats
    """Columns summed over each group."""
    count: Floats
    last: Floats
    """Location of each group's last point."""


@dataclass(frozen=True)
class Sample:
    """The levels of a record, from single points up."""

    levels: tuple[Level, ...]
    count: int
    """Points in the whole record."""

    @property
    def points(self) -> Points:
        """The finest level: the whole record, unless that exceeds the budget."""
        x, y, error_variance, *covariates = self.levels[0].first
        return Points(x, y, error_variance, np.column_stack(covariates) if covariates else None)


def draw(points: Points, offset: int, count: int) -> Sample:
    """Sample a stretch that starts at index `offset` of a record of `count` points."""
    error_variance = points.error_variance
    rows = [points.x, points.y, np.zeros(len(points)) if error_variance is None else error_variance]
    columns = np.array(rows if points.covariates is None else [*rows, *points.covariates.T])
    index = np.arange(offset, offset + len(points))
    level = Level(index, columns, columns, np.broadcast_to(1.0, len(points)), columns[0])
    levels, groups = [_keep_runs(level, count, BUDGETS[0])], count
    while groups > TOP:
        level, groups = _join(level, level.index // STRIDE), -(-groups // STRIDE)
        levels.append(_keep_runs(level, groups, BUDGETS[min(len(levels), len(BUDGETS) - 1)]))
    return Sample(tuple(levels), count)


def merge(*samples: Sample) -> Sample:
    """Combine the samples of consecutive stretches."""
    if len(samples) == 1:
        return samples[0]
    levels: list[Level] = []
    for parts in zip(*(sample.levels for sample in samples), strict=True):
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        level = Level(*(np.concatenate(field, axis=-1) for field in fields))
        # Above the finest level, a border between stretches may have cut a group in two.
        levels.append(_join(level, level.index) if levels else _single_points(level))
    return Sample(tuple(levels), samples[0].count)


def scatter(total: int, wanted: int) -> Integers:
    """Choose `wanted` of `total` positions, one in each equal share, with no period to alias."""
    if wanted >= total:
        return np.arange(total)
    edges = np.arange(wanted + 1) * total // wanted
    jitter = (np.arange(1, wanted + 1) ** 2 * _GOLDEN) % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(np.int64)


def _join(level: Level, index: Integers) -> Level:
    """Join the neighbouring groups that share an `index`."""
    if not len(index):
        return level
    starts = np.append(0, np.flatnonzero(index[1:] != index[:-1]) + 1)
    return Level(
        index[starts],
        level.first[:, starts],
        np.add.reduceat(level.total, starts, axis=1),
        np.add.reduceat(level.count, starts),
        level.last[np.append(starts[1:], len(index)) - 1],
    )


def _keep_runs(level: Level, groups: int, budget: int) -> Level:
    if groups <= budget:
        return level
    starts = RUN * scatter(-(-groups // RUN), budget // RUN)
    bounds = np.searchsorted(level.index, [starts, starts + RUN]).T
    kept = np.concatenate([np.arange(start, stop) for start, stop in bounds])
    chosen = Level(*(field[..., kept] for field in vars(level).values()))
    return _single_points(chosen) if level.total is level.first else chosen


def _single_points(level: Level) -> Level:
    """Share the arrays that are equal where each group is one point."""
    ones = np.broadcast_to(1.0, len(level.index))
    return Level(level.index, level.first, level.first, ones, level.first[0])
