"""Vecchia's ordering, from coarse to fine, in blocks that share one conditioning set.

On each level, every fourth point belongs to the level above. A block predicts the other 24 of 32
consecutive points from the coarser points around it and from the points just before it. So each
point is predicted once, from points that come earlier in the order, and every scale has
conditionals of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base import lanes
from xspectral._base.normal import median
from xspectral._base.points import Flags, Floats, Integers
from xspectral._statistics.sample import STRIDE, TOP, Level, Sample, scatter

_LENGTH = 32
_GIVEN = [*range(0, 41, STRIDE), 48, *range(-1, -9, -1), -12, -16, -32, -64, -128, 64, 96, 160]
OFFSETS = np.array([*_GIVEN, *(k for k in range(_LENGTH) if k % STRIDE)])
"""Of a block's rows from its first point: the given points, then those that it predicts."""
GIVEN, ROWS = len(_GIVEN), len(OFFSETS)
PREDICTED = ROWS - GIVEN
# The coarsest level is one block, which predicts every point but the first.
_COARSEST = np.array([0, *[TOP] * (GIVEN - 1), *range(1, TOP)])
BATCH = 6
"""Groups of blocks whose matrices stay in the processor's cache."""

PART = 64
"""Blocks at a time, which bounds the memory of many columns."""
FLOOR = 1e-9
"""Of a block's variance: noise that covers the error of the covariance's table."""
_CORE, _UNLIKE = 9, 64  # The rows that span a block's own points, and the ratio between strata.
_ABSENT = 1e60  # A noise variance that makes a padding row tell nothing.


@dataclass(frozen=True, eq=False)
class Layout:
    """Which points each block holds, as (blocks, rows) arrays."""

    rows: Integers
    present: Flags
    """The first row is always a real point, and the padding repeats it."""
    depth: Integers
    """The level of each block, or -1 for the coarsest."""
    stratum: Integers
    """One number for the blocks of a level whose points lie about as densely."""

    def take(self, which: Any) -> Layout:
        return Layout(self.rows[which], self.present[which], self.depth[which], self.stratum[which])

    @cached_property
    def strata(self) -> list[Integers]:
        """The blocks of each."""
        return [(self.stratum == own).nonzero()[0] for own in sorted(set(self.stratum.tolist()))]

    @cached_property
    def groups(self) -> tuple[Integers, Flags]:
        """`rows` and `present`, as (groups, rows, lanes) arrays."""
        return lanes.grouped(self.rows), lanes.grouped(self.present)

    @cached_property
    def finest(self) -> Layout:
        """The blocks of the first level, which may be the coarsest too."""
        return self.take(self.depth == min(self.depth.max(), 0))

    @cached_property
    def complete(self) -> Layout:
        """The same with the levels in rising order, and one more above them for the first point.

        That last block is the coarsest again.
        """
        blocks = self.take(np.append(np.arange(len(self.depth)), self.depth.argmin()))
        depth = np.where(blocks.depth < 0, blocks.depth.max() + 1, blocks.depth)
        depth[-1] += 2
        return replace(blocks, depth=depth)

    @cached_property
    def rising(self) -> tuple[Integers, Floats]:
        """Each block's points in rising order, and by groups, where each row is among all those."""
        order, places = np.argsort(self.rows, axis=1, kind="stable"), np.empty(self.rows.shape)
        np.put_along_axis(places, order, np.arange(float(ROWS)), 1)
        places = lanes.grouped(places)
        places += ROWS * np.arange(len(places) * lanes.WIDTH).reshape(len(places), 1, -1)
        return np.take_along_axis(self.rows, order, 1), places

    @cached_property
    def parts(self) -> list[tuple[slice, Integers, Integers]]:
        """Some blocks at a time, the points that they read, and where each has them, rising."""
        parts = []
        for start in range(0, len(self.rows), PART):
            own = slice(start, start + PART)
            points, places = np.unique(self.rising[0][own], return_inverse=True)
            parts.append((own, points, places.reshape(-1, ROWS)))
        return parts

    def averaged(self, factor: Floats) -> Floats:
        """Return a local factor at each row, averaged over the distance that its level spans.

        A quiet stretch need not be quiet at long wavelengths too, so there it returns to one.
        """
        depth, sums = self.depth[:, None], np.append(0.0, np.cumsum(factor))
        half = 2 * (STRIDE**depth - 1)
        low, high = np.maximum(self.rows - half, 0), np.minimum(self.rows + half + 1, len(factor))
        # The sums may have rounded a quiet stretch away.
        mean = np.maximum((sums[high] - sums[low]) / (high - low), factor.min())
        return np.where(depth, np.maximum(mean, mean ** (2 / (1 + depth))), factor[self.rows])

    def standing_for_all(self, fewest: int, root: float = 0.0) -> tuple[Integers, Floats]:
        """Choose and weigh `fewest` blocks of each stratum, or `root` times its size's root."""
        chosen, weights = [], []
        for own in self.strata:
            chosen.append(own[scatter(len(own), max(fewest, int(root * len(own) ** 0.5)))])
            weights += [len(own) / len(chosen[-1])] * len(chosen[-1])
        return np.concatenate(chosen), np.array(weights)


def lay_out(sample: Sample, usable: Flags | None = None) -> Layout:
    """Lay blocks over a sample, or over those of its points that are `usable`."""
    levels, parts = list(sample.levels()), []
    for depth, level in enumerate(levels):
        if coarsest := depth == len(levels) - 1:
            position, present = _COARSEST[None], _COARSEST[None] < len(level.positions)
        else:
            position, present = _level_blocks(level)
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
    rows = np.where(present, rows, rows[:, :1])
    # A few sparse blocks may hold most of what is known of slow change, and dense ones of fast.
    extent = np.ptp(sample.points.x[rows[:, :_CORE]], axis=1) / float(STRIDE) ** depths
    sparseness = np.log((extent + 1e-300) / (median(extent) + 1e-300)) / np.log(_UNLIKE)
    strata = 5 * depths + (np.rint(sparseness).clip(-2, 2) * (depths >= 0)).astype(int)
    return Layout(rows, present, depths, strata).take(needed)


def _level_blocks(level: Level) -> tuple[Integers, Flags]:
    """Return the positions of each block's rows, and which of them lie in its own run."""
    index = level.positions
    edges = np.concatenate([[0], np.flatnonzero(np.diff(index) > 1) + 1, [len(index)]])
    first = np.union1d(edges[:-1], np.flatnonzero(index % _LENGTH == 0))
    run = np.searchsorted(edges, first, side="right")[:, None]
    position = (first - index[first] % _LENGTH)[:, None] + OFFSETS
    return position, (position >= edges[run - 1]) & (position < edges[run])


def slices(blocks: int) -> list[slice]:
    """Cut some blocks into one batch, or an even number of equal ones, of whole groups."""
    groups = -(-blocks // lanes.WIDTH)
    batches = 1 if groups <= BATCH else 2 * -(-groups // (2 * BATCH))
    edges = [k * groups // batches * lanes.WIDTH for k in range(batches + 1)]
    return list(map(slice, edges, edges[1:]))


def block_noise(noise: Floats, present: Flags) -> Floats:
    """Return the noise of each row, under which the padding tells nothing."""
    padded = np.where(present, noise, _ABSENT)
    padded[:, 0] = noise[:, 0]
    return padded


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
    half: Floats | None = None
    """The half-width of each mean over an interval."""

    def by_series(self) -> list[slice]:
        edges = np.searchsorted(self.series, np.arange(self.series[-1] + 2))
        return list(map(slice, edges, edges[1:]))


class Batch(NamedTuple):
    """Blocks as (groups, rows, lanes) arrays. The first row is always a real point."""

    rows: Integers
    present: Flags
    x: Floats
    y: Floats
    known_noise: Floats
    drift: Floats
    """Shape (groups, terms, rows, lanes)."""
    weight: Floats
    """It has one row. The blocks that fill the last group have none."""
    half: Floats | None = None

    @classmethod
    def of(cls, nodes: Nodes, rows: Integers, present: Flags, weight: Floats) -> Self:
        """Gather blocks that are given as (blocks, rows) arrays. The padding repeats the first."""
        rows, present = lanes.grouped(rows), lanes.grouped(present)
        y, known = nodes.y[rows], nodes.error_variance[rows]
        # A value whose own error dwarfs the record's variance, which is 1, says nothing of it.
        squares = (y - y[:, :1]) ** 2 / (1 + known + known[:, :1])
        noise = block_noise(known + FLOOR * squares.mean(axis=1, keepdims=True), present)
        drift = np.ascontiguousarray(nodes.design[rows].transpose(0, 3, 1, 2))
        weight = np.append(weight, np.zeros(-len(weight) % lanes.WIDTH)).reshape(len(rows), 1, -1)
        half = None if nodes.half is None else nodes.half[rows]
        return cls(rows, present, nodes.x[rows], y, noise, drift, weight, half)


@dataclass(frozen=True)
class Blocks:
    """Blocks over shared nodes, and the number of blocks that each stands for."""

    nodes: Nodes
    layout: Layout
    weight: Floats

    @classmethod
    def of(cls, nodes: Nodes, layouts: Sequence[Layout]) -> Self:
        """Join the layouts of the nodes' series."""
        layout = layouts[0]
        if len(layouts) > 1:
            each = zip(layouts, nodes.by_series(), strict=True)
            parts = [(own.rows + at.start, own.present, own.depth, own.stratum) for own, at in each]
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
        """Keep at most `most` blocks of each stratum."""
        if max(map(len, self.layout.strata)) <= most:
            return self
        return self._keeping(self.layout.standing_for_all(most)[0], 1.0)

    def sampled(self, fewest: int, root: float = 0.0) -> Self:
        """Let a few blocks stand for each stratum."""
        return self._keeping(*self.layout.standing_for_all(fewest, root))

    def of_series(self, series: int) -> Self:
        return self._keeping(np.flatnonzero(self.series == series), 1.0)

    def _keeping(self, kept: Integers, weight: Floats | float) -> Self:
        return replace(self, layout=self.layout.take(kept), weight=self.weight[kept] * weight)

    def batch(self, which: slice | Integers) -> Batch:
        return Batch.of(
            self.nodes, self.layout.rows[which], self.layout.present[which], self.weight[which]
        )
