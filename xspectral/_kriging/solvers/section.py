"""A part of a record, with the margin that makes its answers those of the whole."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.points import Points
from xspectral._kriging.solvers.tiles import MARGIN


@dataclass(frozen=True)
class Section:
    """Points that follow `offset` others in the record, and answer for `low` ≤ x < `high`."""

    points: Points
    total: int
    """How many points the whole record has."""
    offset: int = 0
    low: float = -np.inf
    high: float = np.inf

    def around(self, first: float, last: float, margin: int = MARGIN) -> Self:
        """Drop the points that have no say between two locations."""
        start = max(int(np.searchsorted(self.points.x, first)) - margin, 0)
        stop = int(np.searchsorted(self.points.x, last, "right")) + margin
        return replace(self, points=self.points[start:stop], offset=self.offset + start)
