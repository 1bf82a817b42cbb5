"""Vecchia's ordering, from coarse to fine, in blocks that share one conditioning set.

On each level, every fourth point belongs to the level above. A block predicts the other 24 of 32
consecutive points from the coarser points around it and from the points just before it. So each
point is predicted once, from points that come earlier in the order, and every scale has
conditionals of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.points import Flags, Floats, Integers
from xspectral._estimators.statistics.sample import STRIDE, TOP, Level, Sample, scatter

_LENGTH = 32
_NEAR = [*range(0, 49, STRIDE), *range(-1, -9, -1), -12, -16]
_GIVEN = [*(k for k in _NEAR if k != 44), -32, -64, -128, 64, 96, 160]
OFFSETS = np.array([*_GIVEN, *(k for k in range(_LENGTH) if k % STRIDE)])
"""Of a block's rows from its first point: the given points, then those that it predicts."""
GIVEN, ROWS = len(_GIVEN), len(OFFSETS)
PREDICTED = ROWS - GIVEN
# The coarsest level is one block, which predicts every point but the first.
_COARSEST = np.array([0, *[TOP] * (GIVEN - 1), *range(1, TOP)])
BATCH = 48
"""Blocks whose matrices stay in the processor's cache."""

FLOOR = 1e-9
"""Of a block's variance: noise that covers the error of the covariance's table."""
_ABSENT = 1e60  # A noise variance that makes a padding row tell nothing.


class Layout(NamedTuple):
    """Which points each block holds, as (blocks, rows) arrays."""

    rows: Integers
    present: Flags
    """The first row is always a real point, and the padding repeats it."""
    depth: Integers
    """The level of each block, or -1 for the coarsest."""

    def take(self, which: Any) -> "Layout":
        return Layout(*(part[which] for part in self))

    def levels(self) -> list[Integers]:
        """Return the blocks of each level."""
        return [np.flatnonzero(self.depth == depth) for depth in np.unique(self.depth)]

    def some(self, most: int) -> Integers:
        """Choose at most `most` blocks of each level."""
        return np.concatenate([level[scatter(len(level), most)] for level in self.levels()])


def lay_out(sample: Sample, usable: Flags | None = None) -> Layout:
    """Lay blocks over a sample, or over those of its points that are `usable`."""
    levels, parts = list(sample.levels()), []
    for depth, level in enumerate(levels):
        coarsest = depth == len(levels) - 1
        position, present = _coarsest_block(level) if coarsest else _level_blocks(level)
        rows = level.places.take(position, mode="clip")
        parts.append((rows, present, np.full(len(rows), -1 if coarsest else depth)))
    rows, present, depths = map(np.concatenate, zip(*parts, strict=True))
    if usable is not None:
        present &= usable[rows]
    # Where a block lacks its first point, the next real one moves to that place.
    block = np.flatnonzero(~present[:, 0])
    other = present[block].argmax(axis=1)
    rows[block, 0], present[block, 0] = rows[block, other], present[block, other]
    present[block[other > 0], other[other > 0]] = False
    needed = present[:, GIVEN:].any(axis=1) | (depths < 0)
    return Layout(np.where(present, rows, rows[:, :1]), present, depths).take(needed)


def _coarsest_block(level: Level) -> tuple[Integers, Flags]:
    return _COARSEST[None], _COARSEST[None] < len(level.positions)


def _level_blocks(level: Level) -> tuple[Integers, Flags]:
    """Return the positions of each block's rows, and which of them lie in its own run."""
    index = level.positions
    edges = np.concatenate([[0], np.flatnonzero(np.diff(index) > 1) + 1, [len(index)]])
    first = np.union1d(edges[:-1], np.flatnonzero(index % _LENGTH == 0))
    run = np.searchsorted(edges, first, side="right")[:, None]
    position = (first - index[first] % _LENGTH)[:, None] + OFFSETS
    return position, (position >= edges[run - 1]) & (position < edges[run])


def block_noise(noise: Floats, present: Flags) -> Floats:
    """Return the noise of each row, under which the padding tells nothing."""
    return np.where(present | (np.arange(present.shape[1]) == 0), noise, _ABSENT)


@dataclass(frozen=True)
class Nodes:
    """The points of all series, end to end."""

    x: Floats
    y: Floats
    error_variance: Floats
    design: Floats
    """Shape (nodes, terms)."""
    series: Integers
    usable: Flags

    def by_series(self) -> list[slice]:
        edges = np.searchsorted(self.series, np.arange(self.series[-1] + 2))
        return list(map(slice, edges, edges[1:]))


@dataclass(frozen=True)
class Batch:
    """Blocks as (blocks, rows) arrays. The first row is always a real point."""

    rows: Integers
    present: Flags
    x: Floats
    y: Floats
    known_noise: Floats
    weight: Floats

    @classmethod
    def of(cls, nodes: Nodes, rows: Integers, present: Flags, weight: Floats) -> Self:
        rows = np.where(present, rows, rows[:, :1])
        y, known = nodes.y[rows], nodes.error_variance[rows]
        # A value whose own error dwarfs the record's variance, which is 1, says nothing of it.
        squares = (y - y[:, :1]) ** 2 / (1 + known + known[:, :1])
        noise = block_noise(known + FLOOR * squares.mean(axis=1, keepdims=True), present)
        return cls(rows, present, nodes.x[rows], y, noise, weight)


@dataclass(frozen=True)
class Blocks:
    """Blocks over shared nodes, and the number of blocks that each stands for."""

    nodes: Nodes
    layout: Layout
    weight: Floats

    @classmethod
    def of(cls, nodes: Nodes, layouts: Sequence[Layout]) -> Self:
        """Join the layouts of the nodes' series."""
        each = zip(layouts, nodes.by_series(), strict=True)
        parts = [layout._replace(rows=layout.rows + own.start) for layout, own in each]
        layout = Layout(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(nodes, layout, np.ones(len(layout.depth)))

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def depth(self) -> Integers:
        return self.layout.depth

    @property
    def series(self) -> Integers:
        return self.nodes.series[self.layout.rows[:, 0]]

    def thinned(self, most: int) -> Self:
        """Keep at most `most` blocks of each level."""
        kept = self.layout.some(most)
        return self if len(kept) == len(self) else self._keeping(kept, 1.0)

    def sampled(self, fewest: int, root: float = 0.0) -> Self:
        """Let a few blocks stand for each level: `fewest`, or `root` times the root of its size."""
        levels = self.layout.levels()
        wanted = [max(fewest, int(root * np.sqrt(len(level)))) for level in levels]
        chosen = [level[scatter(len(level), k)] for level, k in zip(levels, wanted, strict=True)]
        sizes = np.array([len(level) for level in chosen])
        weight = np.repeat([len(level) for level in levels] / sizes, sizes)
        return self._keeping(np.concatenate(chosen), weight)

    def of_series(self, series: int) -> Self:
        return self._keeping(np.flatnonzero(self.series == series), 1.0)

    def _keeping(self, kept: Integers, weight: Floats | float) -> Self:
        return replace(self, layout=self.layout.take(kept), weight=self.weight[kept] * weight)

    def slices(self) -> list[slice]:
        """Cut the blocks into one batch, or an even number of equal ones."""
        batches = 1 if len(self) <= BATCH else 2 * math.ceil(len(self) / (2 * BATCH))
        edges = np.arange(batches + 1) * len(self) // batches
        return list(map(slice, edges, edges[1:]))

    def batch(self, which: slice | Integers) -> Batch:
        rows, present, _ = self.layout.take(which)
        return Batch.of(self.nodes, rows, present, self.weight[which])
