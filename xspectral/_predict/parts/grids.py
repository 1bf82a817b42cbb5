"""A curve on an even grid that is just fine enough for one low-pass filter.

Quadrature nodes are spread to the grid by quintic B-splines, and the same splines read it. Sums
over parts of the record add up, and a filter of finite length makes the result that of the whole.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from xspectral._base.compiled import compiled, inlined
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
class Grid:
    """Columns at the nodes from number `first` on. Places count in nodes."""

    first: int
    columns: Floats
    """Shape (nodes, columns)."""

    @classmethod
    def of(cls, places: Floats, weights: Floats, columns: Floats) -> Self:
        """Spread the (places, columns) values at some rising places."""
        first = int(np.floor(places[0])) - ORDER // 2 + 1
        out = np.zeros((int(np.floor(places[-1])) + ORDER // 2 + 1 - first, columns.shape[1]))
        _spread(places - first, weights, columns, np.empty(ORDER), out)
        return cls(first, out)

    @classmethod
    def joined(cls, grids: list["Grid"], low: float, high: float) -> Self:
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
        out = np.zeros((len(places), self.columns.shape[1]))
        inside = np.clip(places - self.first, -2.0 * ORDER, len(self.columns) + 2.0 * ORDER)
        _read(inside, self.columns, np.empty(ORDER), out)
        return out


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


@inlined
def _splines(t: float, out: Floats) -> None:
    """Write the weights of the nodes around a place, `t` past the third, by de Boor's recursion."""
    out[0] = 1.0
    for degree in range(1, ORDER):
        saved, inverse = 0.0, 1 / degree
        for k in range(degree):
            share = out[k] * inverse
            out[k], saved = saved + (k + 1 - t) * share, (t + degree - k - 1) * share
        out[degree] = saved


@compiled
def _spread(places: Floats, weights: Floats, columns: Floats, work: Floats, out: Floats) -> None:
    for i in range(len(places)):
        node = min(int(places[i]), len(out) - ORDER // 2 - 1)
        _splines(places[i] - node, work)
        for k in range(ORDER):
            row, weight, own = out[node + k + 1 - ORDER // 2], weights[i] * work[k], columns[i]
            for c in range(np.uint64(len(own))):
                row[c] += weight * own[c]


@compiled
def _read(places: Floats, grid: Floats, work: Floats, out: Floats) -> None:
    for i in range(len(places)):
        node = int(np.floor(places[i]))
        _splines(places[i] - node, work)
        first = node + 1 - ORDER // 2
        for k in range(max(-first, 0), min(len(grid) - first, ORDER)):
            for c in range(grid.shape[1]):
                out[i, c] += work[k] * grid[first + k, c]
