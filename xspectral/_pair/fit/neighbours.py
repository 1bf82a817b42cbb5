"""The points of the first record that each block of the second is given.

In Vecchia's ordering the whole first record comes before the second, so any of its points may be
given. The useful ones lie nearest to the block's own, once the delay is taken off.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspectral._base.lanes import WIDTH, grouped
from xspectral._base.points import Floats, Integers
from xspectral._linear.blocks import ROWS, Batch, Blocks, Nodes
from xspectral._linear.matrices import Region
from xspectral._pair.fit.delay import UNTIED

_EACH_SIDE = 4  # The most neighbours on each side of a point.
_FEWEST, _MOST = 56, 112  # Neighbours of a block. More see a slower response, at a cubic cost.
_FEW = 24  # Blocks of a level.


class PairBatch(NamedTuple):
    """One group of blocks of the second record, with their neighbours in the first."""

    first: Batch
    second: Batch
    shift: Floats

    @property
    def records(self) -> tuple[Batch, Batch]:
        return self.first, self.second

    def places(self, delay: float) -> Floats:
        """Return the locations of both on one axis, from which the delay is taken off."""
        return np.vstack([self.first.x[0], self.second.x[0] + (self.shift - delay)])

    @property
    def regions(self) -> tuple[Region, Region, Region]:
        """The pairs within the first record, within the second, and between them."""
        split = self.first.x.shape[1]
        size = split + ROWS
        return (0, split, 0, split), (split, size, split, size), (split, size, 0, split)


@dataclass(frozen=True)
class Candidates:
    """The first record's points, from which neighbours are chosen."""

    nodes: Nodes
    rows: list[Integers]
    """For each series of the second record, its partner's usable nodes, in rising order."""
    shifts: Floats
    """What puts each series' locations on its partner's axis."""
    density: float
    """How many of them there are for each point of the second record."""
    level_sizes: Integers
    """How many blocks the second record has at each level, with the coarsest first."""

    def batches(self, blocks: Blocks, delay: float) -> list[PairBatch]:
        """Give each block its neighbours. Those of a small level can afford more."""
        fine = int(np.clip(_FEWEST * self.density**0.5 // 8 * 8, _FEWEST, _MOST))
        batches = []
        few = (self.level_sizes <= _FEW)[blocks.depth + 1] & (blocks.depth != 0)
        for chosen, size in ((~few, fine), (few, _MOST)):
            numbers = np.flatnonzero(chosen)
            for start in range(0, len(numbers), WIDTH):
                batches.append(self._batch(blocks, numbers[start : start + WIDTH], delay, size))
        return batches

    def _batch(self, blocks: Blocks, which: Integers, delay: float, size: int) -> PairBatch:
        second, series = blocks.batch(which), blocks.series[which]
        x = blocks.nodes.x[blocks.layout.rows[which]] + self.shifts[series, None]
        rows = np.empty((len(which), size), np.int64)
        for number in np.unique(series):
            own = series == number
            at = nearest(self._locations[number], x[own] - delay + UNTIED, size)
            rows[own] = np.where(at < 0, -1, self.rows[number][at])
        first = Batch.of(
            self.nodes, np.where(rows < 0, rows[:, :1], rows), rows >= 0, blocks.weight[which]
        )
        return PairBatch(first, second, grouped(self.shifts[series])[0])

    @cached_property
    def _locations(self) -> list[Floats]:
        return [self.nodes.x[rows] for rows in self.rows]


def nearest(x: Floats, at: Floats, size: int) -> Integers:
    """Choose `size` of the rising `x` for each block of locations `at`; -1 where too few are near.

    Every location gets its nearest before any gets its second nearest, and so on.
    """
    above = np.searchsorted(x, at)
    left = at - x[np.maximum(above - 1, 0)] < x[np.minimum(above, len(x) - 1)] - at
    rank = np.arange(2 * _EACH_SIDE)[:, None]
    outwards = (rank + 1) // 2 * np.where(rank % 2, 1, -1)
    index = np.where(left[:, None], above[:, None] - 1 + outwards, above[:, None] - outwards)
    index = np.clip(index, 0, len(x) - 1).reshape(len(at), -1)
    chosen = np.full((len(at), size), -1)
    for row, wanted in zip(chosen, index, strict=True):
        firsts = np.sort(np.unique(wanted, return_index=True)[1])[:size]
        row[: len(firsts)] = wanted[firsts]
    return chosen
