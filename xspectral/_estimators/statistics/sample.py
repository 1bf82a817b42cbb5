"""A bounded sample of a record at every scale, which does not depend on its chunks.

Level ℓ holds every 4^ℓ-th point. A level that fits its budget is kept whole; of a longer one, runs
of consecutive points are kept, spread over the record.
"""

from dataclasses import dataclass

import numpy as np

from xspectral._base.points import Floats, Integers, Points

STRIDE = 4
TOP = 25
"""The coarsest level has at most this many points."""
RUN = 2048
BUDGETS = (2**18, 2**16, 2**15)
"""The most points kept of each level. The last holds for all the coarser ones."""
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Level:
    """Points at one stride."""

    index: Integers
    """Position of each among all those of its level."""
    columns: Floats
    """Shape (columns, points): x, y, the error variance, then the covariates."""


@dataclass(frozen=True)
class Sample:
    """The levels of a record, from single points up."""

    levels: tuple[Level, ...]
    count: int
    """Points in the whole record."""

    @property
    def points(self) -> Points:
        """The finest level: the whole record, unless that exceeds the budget."""
        x, y, error_variance, *covariates = self.levels[0].columns
        return Points(x, y, error_variance, np.column_stack(covariates) if covariates else None)


def draw(points: Points, offset: int, count: int) -> Sample:
    """Sample a stretch that starts at index `offset` of a record of `count` points."""
    levels: list[Level] = []
    stride = 1
    while not levels or count > TOP * stride // STRIDE:
        budget = BUDGETS[min(len(levels), len(BUDGETS) - 1)]
        low, high, total = (-(-index // stride) for index in (offset, offset + len(points), count))
        index = _in_runs(low, high, total, budget)
        kept = points[index * stride - offset]
        errors = np.zeros(len(kept)) if kept.error_variance is None else kept.error_variance
        covariates = () if kept.covariates is None else kept.covariates.T
        levels.append(Level(index, np.array([kept.x, kept.y, errors, *covariates])))
        stride *= STRIDE
    return Sample(tuple(levels), count)


def merge(*samples: Sample) -> Sample:
    """Combine the samples of consecutive stretches."""
    levels = (
        Level(
            np.hstack([part.index for part in parts]), np.hstack([part.columns for part in parts])
        )
        for parts in zip(*(sample.levels for sample in samples), strict=True)
    )
    return Sample(tuple(levels), samples[0].count)


def scatter(total: int, wanted: int) -> Integers:
    """Choose `wanted` of `total` positions, one in each equal share, with no period to alias."""
    if wanted >= total:
        return np.arange(total)
    edges = np.arange(wanted + 1) * total // wanted
    jitter = (np.arange(1, wanted + 1) ** 2 * _GOLDEN) % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(np.int64)


def _in_runs(low: int, high: int, total: int, budget: int) -> Integers:
    """Return the positions from `low` up to `high` that are kept of a level of `total` points."""
    if total <= budget:
        return np.arange(low, high)
    starts = RUN * scatter(-(-total // RUN), budget // RUN)
    index = (starts[(low < starts + RUN) & (starts < high), None] + np.arange(RUN)).ravel()
    return index[(low <= index) & (index < high)]
