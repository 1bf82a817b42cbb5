"""A curve on an even grid that is just fine enough for one low-pass filter.

Quadrature nodes are spread to the grid by quintic B-splines, and the same splines read it. EdgeSums
over parts of the record add up, and a filter of finite length makes the result that of the whole.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import factorial
from typing import TYPE_CHECKING, Self

import numpy as np

from xspectral._base.points import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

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
        first = int(np.floor(places[0])) - ORDER // 2 + 1
        count = int(places[-1] - first) + ORDER // 2 + 1
        return cls(first, _splines(places - first, count).T @ (weights[:, None] * columns))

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
        padded = np.pad(self.columns, ((ORDER, ORDER), (0, 0)))
        inside = np.clip(places - self.first + ORDER, ORDER // 2 - 1, len(padded) - ORDER // 2 - 1)
        return _splines(inside, len(padded)) @ padded


def convolved(columns: Floats, taps: Floats) -> Floats:
    """Filter each column by an odd number of taps, which are centred."""
    from scipy import fft

    half = min(len(taps) // 2, len(columns))
    taps, size = taps[len(taps) // 2 - half :][: 2 * half + 1], len(columns) + 2 * half
    size = fft.next_fast_len(size, real=True)
    product = fft.rfft(columns, size, axis=0) * fft.rfft(taps, size)[:, None]
    return fft.irfft(product, size, axis=0)[half : half + len(columns)]


@lru_cache(maxsize=8)
def filter_taps(taper: float) -> Floats:
    """Return those of the low-pass, which also undo the smoothing of both splines."""
    half = PER_CYCLE * CYCLES
    frequency = np.fft.rfftfreq(64 * half)
    # At a sharp edge itself, the mean of its two sides keeps it in place.
    gain = low_pass(PER_CYCLE * frequency, max(taper, 1e-9)) / np.sinc(frequency) ** (2 * ORDER)
    return np.roll(np.fft.irfft(gain), half)[: 2 * half + 1] * np.kaiser(2 * half + 1, _KAISER)


def _splines(places: Floats, count: int) -> csr_array:
    """Return the (places, nodes) weights. A place must have all its nodes among the `count`."""
    from scipy.interpolate import BSpline
    from scipy.sparse import csr_array

    spline = BSpline.basis_element(np.arange(ORDER + 1.0))
    pieces = [spline(np.arange(ORDER - 1.0, -1, -1), k) / factorial(k) for k in range(ORDER)]
    below, across = np.divmod(places, 1.0)
    weights = np.polynomial.polynomial.polyvander(across, ORDER - 1) @ pieces
    nodes = below.astype(int)[:, None] + np.arange(1 - ORDER // 2, ORDER // 2 + 1)
    rows = ORDER * np.arange(len(places) + 1)
    return csr_array((weights.ravel(), nodes.ravel(), rows), (len(places), count))
