"""A curve on an even grid that is just fine enough for one low-pass filter.

Quadrature nodes are spread to the grid by quintic B-splines, and the same splines read it. Sums
over parts of the record add up, and a filter of finite length makes the result that of the whole.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from xspectral._base.points import Floats

PER_CYCLE = 5
"""Nodes in a period of the filter's edge. The splines then alias 2·10⁻⁴ of a wave there."""
CYCLES = 1024
"""How far a filter reaches. A sharp edge is then 0.2% of its frequency wide."""
ORDER = 6
_KAISER = 14.0  # Its ripple is 10⁻⁷, so that the slow part of a red record does not leak.


def low_pass(ratio: Floats, taper: float) -> Floats:
    """Return the gain at some frequencies, as ratios to the edge. A sharp edge is not passed."""
    if not taper:
        return (ratio < 1 - 1e-12).astype(float)
    return 0.5 - 0.5 * np.sin(np.pi * np.clip((ratio - 1) / taper, -0.5, 0.5))


@dataclass(frozen=True)
class Gridded:
    """Columns at the nodes from number `first` on. Places count in nodes."""

    first: int
    columns: Floats
    """Shape (nodes, columns)."""

    @classmethod
    def of(cls, places: Floats, weights: Floats, columns: Floats) -> Self:
        """Spread the (places, columns) values at some rising places."""
        from scipy.interpolate import BSpline

        first = int(np.floor(places[0])) - ORDER // 2 + 1
        knots = _knots(int(places[-1] - first) + ORDER // 2 + 1)
        splines = BSpline.design_matrix(places - first, knots, ORDER - 1, extrapolate=True)
        return cls(first, splines.T @ (weights[:, None] * columns))

    @classmethod
    def joined(cls, grids: list[Gridded], low: float, high: float) -> Self:
        """Add up what some grids hold between two places."""
        start = int(max(min(grid.first for grid in grids), low))
        stop = int(max(min(max(g.first + len(g.columns) for g in grids), high), start + 1))
        out = np.zeros((stop - start, grids[0].columns.shape[1]))
        for grid in grids:
            first = max(grid.first, start)
            own = grid.columns[first - grid.first : max(stop - grid.first, 0)]
            out[first - start : first - start + len(own)] += own
        return cls(start, out)

    def at(self, places: Floats) -> Floats:
        """Return the (places, columns) values. Beyond the grid they are zero."""
        from scipy.interpolate import BSpline

        padded = np.pad(self.columns, ((ORDER, ORDER), (0, 0)))
        inside = np.clip(places - self.first + ORDER, ORDER // 2 - 1, len(padded) - ORDER // 2)
        return BSpline(_knots(len(padded)), padded, ORDER - 1)(inside)


@lru_cache(maxsize=8)
def filter_taps(taper: float) -> Floats:
    """Return those of the low-pass, which also undo the smoothing of both splines."""
    half = PER_CYCLE * CYCLES
    frequency = np.fft.rfftfreq(64 * half)
    # At a sharp edge itself, the mean of its two sides keeps it in place.
    gain = low_pass(PER_CYCLE * frequency, max(taper, 1e-9)) / np.sinc(frequency) ** (2 * ORDER)
    return np.roll(np.fft.irfft(gain), half)[: 2 * half + 1] * np.kaiser(2 * half + 1, _KAISER)


def _knots(count: int) -> Floats:
    """Return those of `count` splines, the first of which is centred on zero."""
    return np.arange(count + ORDER, dtype=float) - ORDER // 2
