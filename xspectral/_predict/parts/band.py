"""A band of frequencies, and the slices in which the variance of its error is spread."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._predict.parts.grids import CYCLES, PER_CYCLE, low_pass

REACH = CYCLES + 2
"""In periods of an edge: how far its filter and its splines look to each side."""
_BESIDE_EDGE = 0.25  # Of an edge's frequency, or of the band's width if that is less.
_BLUR = 0.25  # Over a slice's width: the standard deviation of the square of its filter.
_SPLINE_BLUR = 1.0  # In nodes: what the splines give already.


class Slice(NamedTuple):
    """Some of a band's frequencies. An error there shows in the filtered record over some way."""

    top: float
    """It begins where the one before it ends."""
    width: float
    """That of a filter which would spread an error as far."""
    edge: int
    """Which of the band's edges has a grid that suits it."""
    sharp: bool = False
    """Whether it lies at a sharp edge, which carries an error as far as 1/distance²."""

    def taps(self, frequency: float) -> Floats:
        """Return how its variance is spread over the grid of an edge."""
        length = PER_CYCLE * frequency / self.width
        nodes = np.arange(-PER_CYCLE * CYCLES, PER_CYCLE * CYCLES + 1.0)
        if self.sharp:
            taps = 1 / (nodes**2 + (length / (4 * np.pi)) ** 2)
        else:
            variance = max((_BLUR * length) ** 2 - _SPLINE_BLUR**2, 0.01)
            nodes = nodes[np.abs(nodes) < 6 * np.sqrt(variance) + 1]
            taps = np.exp(-(nodes**2) / (2 * variance))
        return taps / taps.sum()


@dataclass(frozen=True)
class Band:
    """In cycles for each unit. It is the difference of the low-passes at its two edges."""

    low: float = 0.0
    high: float = np.inf
    taper: float = 0.0
    """The width of each edge, over its frequency."""

    @property
    def edges(self) -> list[tuple[float, float]]:
        """The frequency and the sign of each low-pass that has a grid."""
        return [(f, sign) for f, sign in ((self.low, -1.0), (self.high, 1.0)) if 0 < f < np.inf]

    @property
    def reach(self) -> float:
        return max((REACH / frequency for frequency, _ in self.edges), default=0.0)

    def gain(self, frequency: Floats) -> Floats:
        total = np.full(len(frequency), float(self.high == np.inf))
        return total + sum(sign * low_pass(frequency / f, self.taper) for f, sign in self.edges)

    @property
    def slices(self) -> list[Slice]:
        """Those of the band, or for a high-pass, of what it takes away."""
        sharp, last = self.taper < _BESIDE_EDGE / 2, len(self.edges) - 1
        low, high = (self.low, self.high) if self.high < np.inf else (0.0, self.low)
        beside = _BESIDE_EDGE * (high - low)
        upper = [
            Slice(high - beside, high - low if low else 2 * high, last),
            Slice(np.inf, beside, last, sharp),
        ]
        if not low:
            return upper
        bottom = _BESIDE_EDGE * min(low, high - low)
        return [Slice(low + bottom, bottom, 0, sharp), *upper]

    def squared_gains(self, omega: Floats) -> Floats:
        """Return a column for each slice, and a last one for the whole band."""
        frequency, tops = omega / (2 * np.pi), [each.top for each in self.slices]
        gain = self.gain(frequency)
        sliced = (gain if self.high < np.inf else 1 - gain)[:, None] ** 2
        sliced = sliced * (np.searchsorted(tops, frequency)[:, None] == np.arange(len(tops)))
        return np.column_stack([sliced, gain**2])
