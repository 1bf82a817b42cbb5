"""Vecchia's ordering, from coarse to fine, in blocks that share one conditioning set.

On each level, every fourth point belongs to the level above. A block predicts the other 24 of 32
consecutive points from the coarser points around it and from the points just before it. So each
point is predicted once, from points that come earlier in the order, and every scale has
conditionals of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers
from xspectral._estimators.statistics.sample import STRIDE, TOP, Sample, scatter

_LENGTH = 32
_NEAR = [*range(0, 49, STRIDE), *range(-1, -9, -1), -12, -16]
_GIVEN = [*(k for k in _NEAR if k != 44), -32, -64, -128, 64, 96, 160]
OFFSETS = np.array([*_GIVEN, *(k for k in range(_LENGTH) if k % STRIDE)])
"""Of a block's rows from its first point: the given points, then those that it predicts."""
GIVEN, ROWS = len(_GIVEN), len(OFFSETS)
PREDICTED = ROWS - GIVEN
# The coarsest level is one block, which predicts every point but the first.
_COARSEST = np.array([0, *[TOP] * (GIVEN - 1), *range(1, TOP)])
_BATCH = 48  # Blocks whose matrices stay in the processor's cache.

_FLOOR = 1e-9  # Of a block's variance: noise that covers the error of the covariance's table.
_ABSENT = 1e60  # A noise variance that makes a padding row tell nothing.


@dataclass(frozen=True)
class Nodes:
    """The points of all levels of all series, end to end."""

    x: Floats
    y: Floats
    error_variance: Floats
    design: Floats
    """Shape (nodes, terms)."""
    series: NDArray[np.int32]
    depth: NDArray[np.int8]
    """The level, or -1 for the coarsest."""
    usable: NDArray[np.bool_]

    def by_series(self) -> list[slice]:
        edges = np.searchsorted(self.series, np.arange(self.series[-1] + 2, dtype=np.int32))
        return list(map(slice, edges, edges[1:]))


@dataclass(frozen=True)
class Batch:
    """Blocks as (blocks, rows) arrays. The first row is always a real point."""

    rows: Integers
    present: NDArray[np.bool_]
    x: Floats
    y: Floats
    known_noise: Floats
    weight: Floats

    @classmethod
    def of(cls, nodes: Nodes, rows: Integers, present: NDArray[np.bool_], weight: Floats) -> Self:
        rows = np.where(present, rows, rows[:, :1])
        y = nodes.y[rows]
        floor = _FLOOR * np.mean((y - y[:, :1]) ** 2, axis=1, keepdims=True)
        noise = np.where(present, nodes.error_variance[rows] + floor, _ABSENT)
        noise[:, 0] = nodes.error_variance[rows[:, 0]] + floor[:, 0]
        return cls(rows, present, nodes.x[rows], y, noise, weight)


@dataclass(frozen=True)
class Blocks:
    """Blocks over shared nodes, and the number of blocks that each stands for."""

    nodes: Nodes
    start: Integers
    bounds: Integers
    """Shape (blocks, 2): the run of consecutive nodes that each block lies in."""
    depth: Integers
    weight: Floats

    def __len__(self) -> int:
        return len(self.start)

    def thinned(self, most: int) -> Self:
        """Keep at most `most` blocks of each level."""
        levels = self._levels()
        if max(map(len, levels)) <= most:
            return self
        return self._keeping([level[scatter(len(level), most)] for level in levels], 1.0)

    def sampled(self, fewest: int, root: float = 0.0) -> Self:
        """Let a few blocks stand for each level: `fewest`, or `root` times the root of its size."""
        levels = self._levels()
        wanted = [max(fewest, int(root * np.sqrt(len(level)))) for level in levels]
        chosen = [level[scatter(len(level), k)] for level, k in zip(levels, wanted, strict=True)]
        sizes = np.array([len(level) for level in chosen])
        return self._keeping(chosen, np.repeat([len(level) for level in levels] / sizes, sizes))

    def of_series(self, series: int) -> Self:
        return self._keeping([np.flatnonzero(self.nodes.series[self.start] == series)], 1.0)

    def _levels(self) -> list[Integers]:
        return [np.flatnonzero(self.depth == depth) for depth in np.unique(self.depth)]

    def _keeping(self, chosen: list[Integers], weight: Floats | float) -> Self:
        kept = np.concatenate(chosen)
        return replace(
            self,
            start=self.start[kept],
            bounds=self.bounds[kept],
            depth=self.depth[kept],
            weight=self.weight[kept] * weight,
        )

    def slices(self) -> list[slice]:
        """Cut the blocks into one batch, or an even number of equal ones."""
        batches = 1 if len(self) <= _BATCH else 2 * math.ceil(len(self) / (2 * _BATCH))
        edges = np.arange(batches + 1) * len(self) // batches
        return list(map(slice, edges, edges[1:]))

    def batch(self, which: slice | Integers) -> Batch:
        nodes, start = self.nodes, self.start[which, None]
        low, high = self.bounds[which, :1], self.bounds[which, 1:]
        rows = start + np.where(self.depth[which, None] < 0, _COARSEST, OFFSETS)
        present = (rows >= low) & (rows < high)
        rows = np.where(present, rows, start)
        present &= nodes.usable[rows]
        if not present[:, 0].all():
            _lead_with_present(rows, present)
        return Batch.of(nodes, rows, present, self.weight[which])


def _lead_with_present(rows: Integers, present: NDArray[np.bool_]) -> None:
    """Where a block's first point was set aside, move the next real one to its place."""
    block = np.flatnonzero(~present[:, 0])
    other = present[block].argmax(axis=1)
    rows[block, 0], present[block, 0] = rows[block, other], present[block, other]
    present[block[other > 0], other[other > 0]] = False


def arrange(
    samples: Sequence[Sample],
    terms: TrendTerms,
    centres: Sequence[float],
    left_out: Sequence[Integers] | None = None,
) -> Blocks:
    """Lay blocks over the samples, without the points whose indices are in `left_out`."""
    parts, starts, bounds, depths, offset = [], [], [], [], 0
    for series, (sample, centre) in enumerate(zip(samples, centres, strict=True)):
        skipped = np.empty(0, np.int64) if left_out is None else left_out[series]
        for depth, level in enumerate(sample.levels):
            index, columns = level.index, level.columns
            x, y, error_variance = columns[:3]
            design = terms.design(x, columns[3:].T if terms.covariates else None, centre)
            usable = ~np.isin(index * STRIDE**depth, skipped)
            label = depth if depth < len(sample.levels) - 1 else -1
            labels = np.full(len(x), series, np.int32), np.full(len(x), label, np.int8)
            parts.append((x, y, error_variance, design, *labels, usable))
            start, run = _level_blocks(index)
            starts.append(start + offset)
            bounds.append(run + offset)
            depths.append(np.full(len(start), label))
            offset += len(x)
    nodes = Nodes(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    start = np.concatenate(starts)
    return Blocks(nodes, start, np.concatenate(bounds), np.concatenate(depths), np.ones(len(start)))


def _level_blocks(index: Integers) -> tuple[Integers, Integers]:
    """Return where each block starts, and the bounds of its run."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(index) > 1) + 1, [len(index)]])
    start = np.flatnonzero(index % _LENGTH == 0)
    run = np.searchsorted(edges, start, side="right")
    return start, np.column_stack([edges[run - 1], edges[run]])
