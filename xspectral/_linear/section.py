"""A part of a record, with the margin that makes its answers those of the whole."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from xspectral._base.points import Points
from xspectral._linear.tiles import MARGIN, borders_among

_STRETCH, _OVERLAP = 2**14, 2**10
STRETCH_MARGIN = _STRETCH + 2 * _OVERLAP
"""What is found in default `Section.stretches` depends on no point that lies further away."""


@dataclass(frozen=True)
class Section:
    """Points that follow `offset` others in the record, and answer for `low` ≤ x < `high`."""

    points: Points
    total: int
    """How many points the whole record has."""
    offset: int = 0
    low: float = -np.inf
    high: float = np.inf
    heavy_tailed: bool = False
    """Whether some values may lie so far out that even a slight weight on them matters."""

    @classmethod
    def whole(cls, points: Points) -> Self:
        return cls(points, len(points))

    @property
    def own(self) -> slice:
        """The points that it answers for."""
        return slice(*np.searchsorted(self.points.x, [self.low, self.high]).tolist())

    def around(self, first: float, last: float, margin: int = MARGIN) -> Self:
        """Drop the points that have no say between two locations."""
        start = max(int(np.searchsorted(self.points.x, first)) - margin, 0)
        stop = int(np.searchsorted(self.points.x, last, "right")) + margin
        return replace(self, points=self.points[start:stop], offset=self.offset + start)

    def own_stretches(self, size: int, overlap: int) -> Iterator[tuple[slice, slice]]:
        """Yield those `stretches` that begin where it answers, as in no other section."""
        for own, wide in self.stretches(size, overlap):
            if self.low <= self.points.x[own.start] < self.high:
                yield own, wide

    def stretches(
        self, size: int = _STRETCH, overlap: int = _OVERLAP
    ) -> Iterator[tuple[slice, slice]]:
        """Cut the points at the record's multiples of `size`, whatever the section's own ends.

        Yield each stretch, and the same with `overlap` more points on each side. A margin of
        `size` and twice `overlap` makes them those of the whole record.
        """
        count = len(self.points)
        for start, stop in pairwise(borders_among(self.offset, count, size, overlap).tolist()):
            yield slice(start, stop), slice(max(start - overlap, 0), min(stop + overlap, count))
