"""A bounded sample of a record at every scale, which does not depend on its chunks.

Level ℓ holds every 4^ℓ-th point. A level that fits its budget is kept whole; of a longer one, runs
of consecutive points are kept, spread over the record.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Integers, Points

STRIDE = 4
TOP = 25
"""The coarsest level has at most this many points."""
RUN = 2048
BUDGETS = (2**18, 2**16, 2**15)
"""The most points kept of each level. The last holds for all the coarser ones."""
_AROUND = np.array([-64, 0, 64])  # The points about a landmark whose runs are kept.
_ONE_PLACE = 1.37e-4  # Of the mean step. Closer points are repeats.
# Rows from the steepest step. Its own points are extreme, and must not be on every level.
_ASIDE = 150
_GOLDEN = (np.sqrt(5) - 1) / 2


class Level(NamedTuple):
    """Points at one stride."""

    positions: Integers
    """The rising position of each among all those of its level."""
    places: Integers
    """Where each is among the sample's points."""


@dataclass(frozen=True)
class Sample:
    """The points of all levels: the whole record, unless that exceeds the budget."""

    points: Points
    rows: Integers
    """The index of each in the record."""
    count: int
    """Points in the whole record."""
    landmarks: tuple[int, ...] = ()
    """Rows that the finest level must hold, such as those where a covariate peaks."""
    origin: int = 0
    mirrored: bool = False
    """Levels count from the row `origin`, and backwards if mirrored."""

    @property
    def whole(self) -> bool:
        return len(self.rows) == self.count

    @cached_property
    def finest(self) -> Integers:
        """The places of the points that lie in runs of neighbours, in the levels' direction."""
        return next(self.levels()).places

    def levels(self) -> Iterator[Level]:
        if not self.whole:
            for stride, index in _positions(0, self.count, self.count, self.landmarks):
                yield Level(index, np.searchsorted(self.rows, index * stride))
            return
        # Repeats keep their own order, which they also have in the reversed record.
        places = np.argsort(-self.points.x, kind="stable") if self.mirrored else self.rows
        first = self.origin - (self.count - 1) if self.mirrored else -self.origin
        for stride in _strides(self.count):
            own = places[-first % stride :: stride]
            yield Level(-(-first // stride) + np.arange(len(own)), own)

    def centred(self) -> Sample:
        """Count the levels from beside the steepest step, towards the longer side of the record.

        Which points are coarse then belongs to the record and not to where it starts, so that
        reversing or trimming it does not draw the errors of Vecchia's approximation anew.
        """
        x, y = self.points.x, self.points.y
        if not self.whole or x[0] == x[-1]:
            return self
        starts = np.flatnonzero(np.diff(x, prepend=-np.inf) > _ONE_PLACE * np.ptp(x) / len(x))
        changes = np.abs(
            np.diff(np.add.reduceat(y - y[0], starts) / np.diff(starts, append=len(x)))
        )
        # Of equal steps the most central is taken, and rounding must not break their tie.
        steepest = starts[1:][changes >= (1 - 1e-6) * changes.max()] - 1
        step = int(steepest[np.abs(steepest - (self.count - 2) / 2).argmin()])
        mirrored = 2 * step > self.count - 2
        origin = step + 1 - _ASIDE if mirrored else step + _ASIDE
        return replace(self, origin=origin, mirrored=mirrored)


def draw(points: Points, offset: int, count: int, landmarks: tuple[int, ...] = ()) -> Sample:
    """Sample a stretch that starts at index `offset` of a record of `count` points."""
    if count <= BUDGETS[0]:
        return Sample(points, offset + np.arange(len(points)), count, landmarks)
    kept = np.zeros(len(points), bool)
    for stride, index in _positions(offset, offset + len(points), count, landmarks):
        kept[index * stride - offset] = True
    return Sample(points[kept], offset + np.flatnonzero(kept), count, landmarks)


def whole(points: Points) -> Sample:
    """Return the sample that holds all these points, however many they are."""
    return Sample(points, np.arange(len(points)), len(points))


def merge(*samples: Sample) -> Sample:
    """Combine the samples of consecutive stretches."""
    points = Points.concatenate([sample.points for sample in samples])
    return replace(samples[0], points=points, rows=np.hstack([each.rows for each in samples]))


@lru_cache(maxsize=32)  # So its result must not be written to.
def scatter(total: int, wanted: int) -> Integers:
    """Choose `wanted` of `total` positions, one in each equal share, with no period to alias."""
    if wanted >= total:
        return np.arange(total)
    numbers = np.arange(1, wanted + 1)
    start, stop = (numbers - 1) * total // wanted, numbers * total // wanted
    return start + (numbers**2 * _GOLDEN % 1 * (stop - start)).astype(np.int64)


def _strides(count: int) -> Iterator[int]:
    stride = 1
    yield stride
    while count > TOP * stride:
        stride *= STRIDE
        yield stride


def _positions(
    start: int, stop: int, count: int, landmarks: tuple[int, ...]
) -> Iterator[tuple[int, Integers]]:
    """Yield each level's stride, and the positions that it keeps from row `start` up to `stop`."""
    for depth, stride in enumerate(_strides(count)):
        low, high, total = (-(-row // stride) for row in (start, stop, count))
        if total <= (budget := BUDGETS[min(depth, len(BUDGETS) - 1)]):
            yield stride, np.arange(low, high)
            continue
        marked = (np.array(landmarks, int)[:, None] + _AROUND) // stride // RUN
        starts = RUN * np.union1d(scatter(-(-total // RUN), budget // RUN), marked)
        index = (starts[(low < starts + RUN) & (starts < high), None] + np.arange(RUN)).ravel()
        yield stride, index[(low <= index) & (index < high)]
