"""The pairs of every point, at every scale, in a few thousand numbers.

Close pairs go to a variogram with fine bins. Beyond those, pair sums are taken on grids whose nodes
are four times wider each time, and only up to `LAGS` nodes apart, as in a multiple-tau correlator.
The cost is linear, and consecutive stretches combine exactly.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._statistics import variogram
from xspectral._statistics.pair_sums import nearest_nodes
from xspectral._statistics.summary import read_only

LAGS = 24
"""The longest lag of each grid, in nodes. More would resolve frequency finer than the bands do."""
GROWTH = 4
"""Of the nodes' width, from the step to the first grid and from each grid to the next."""

# In steps, up to where the first grid takes over. Far bins are 4% wide, which costs 0.1% in power.
_EDGES = np.append([0, 1e-4, 3e-3, 0.015], np.sinh(np.linspace(0, np.arcsinh(LAGS), 94)[1:]))


class Scales(NamedTuple):
    """The usual distance between points, and how many grids lie above it."""

    step: float
    grids: int

    @property
    def widths(self) -> Floats:
        return self.step * GROWTH ** np.arange(1.0, self.grids + 1)


def choose_scales(step: float, span: float) -> Scales:
    """Return grids up to one with a single node for the span."""
    return Scales(step, int(max(np.log(span / (GROWTH * step)) / np.log(GROWTH), 0)) + 3)


class _OccupiedNodes(NamedTuple):
    """The nodes that hold a point."""

    number: Integers
    sums: Floats
    """Their counts, their sums and their sums of squares, with shape (3, nodes)."""

    def ends(self) -> _OccupiedNodes:
        """Keep those near enough to either end to pair with the nodes of another stretch."""
        near = np.minimum(self.number - self.number[0], self.number[-1] - self.number) <= LAGS
        return _OccupiedNodes(self.number[near], self.sums[:, near])


@dataclass(frozen=True)
class Pairs:
    """What the pairs of distinct points add up to. Those of several records add."""

    close: Floats
    """Totals of the variogram's bins: pairs, their lags, and their squared differences."""
    gridded: Floats
    """Shape (grids, 3, LAGS + 1): n_k, then S_k = Σ y_i y_j, then Σ (y_i² + y_j²)/2."""
    occupancy: Floats
    """Shape (grids, 2): the sums of the second and fourth powers of the nodes' counts."""
    count: float
    squares: float
    """Σ y²."""

    def __add__(self, other: Pairs) -> Pairs:
        return Pairs(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class PairedStretch:
    """The pairs within a stretch, and what lies near enough to its ends to pair with others."""

    pairs: Pairs
    close: variogram.BinnedStretch
    ends: list[_OccupiedNodes]
    """Of each grid."""


def scan(x: Floats, residuals: Floats, origin: float, scales: Scales) -> PairedStretch:
    """Sum the pairs of rising points, on grids that start at `origin`."""
    close = variogram.scan(x, residuals, variogram.Bins(scales.step * _EDGES))
    width = scales.widths[0]
    # Borders fall between the points of a regular record.
    number = nearest_nodes(read_only(x), origin + (width - scales.step) / 2, width)
    grids = [_merged(number, np.array([np.ones(len(x)), residuals, residuals**2]))]
    while len(grids) < scales.grids:
        grids.append(_merged(grids[-1].number // GROWTH, grids[-1].sums))
    count, _, squares = grids[-1].sums.sum(axis=1)
    gridded, occupancy = (np.array(list(map(total, grids))) for total in (_pair_sums, _occupancy))
    pairs = Pairs(close.totals, gridded, occupancy, count, squares)
    return PairedStretch(pairs, close, [grid.ends() for grid in grids])


def join(*stretches: PairedStretch) -> PairedStretch:
    """Combine consecutive stretches, which may share nodes."""
    return reduce(_join_two, stretches)


def _join_two(before: PairedStretch, after: PairedStretch) -> PairedStretch:
    close = variogram.join(before.close, after.close)
    ends = zip(before.ends, after.ends, strict=True)
    joined = [_merged(np.append(a.number, b.number), np.hstack([a.sums, b.sums])) for a, b in ends]
    borders = list(zip(joined, before.ends, after.ends, strict=True))
    gridded, occupancy = (
        np.array([total(both) - total(a) - total(b) for both, a, b in borders])
        for total in (_pair_sums, _occupancy)
    )
    across = Pairs(0 * close.totals, gridded, occupancy, 0.0, 0.0)
    pairs = replace(before.pairs + after.pairs + across, close=close.totals)
    return PairedStretch(pairs, close, [grid.ends() for grid in joined])


def _pair_sums(nodes: _OccupiedNodes) -> Floats:
    # No pair spans more than LAGS nodes, so longer gaps are closed up to that.
    place = np.append(0, np.minimum(np.diff(nodes.number), LAGS + 1).cumsum())
    padded = np.zeros((3, place[-1] + 1 + LAGS))
    padded[:, place] = nodes.sums
    count, total, squares = padded
    factors = (count, count), (total, total), (count, squares), (squares, count)
    sums = np.array([np.correlate(second, first[:-LAGS]) for first, second in factors])
    sums = np.vstack([sums[:2], sums[2:].mean(axis=0)])
    # Lag zero has counted each pair twice, and each point with itself.
    sums[:, 0] = (sums[:, 0] - nodes.sums.sum(axis=1)[[0, 2, 2]]) / 2
    return sums


def _occupancy(nodes: _OccupiedNodes) -> Floats:
    squares = nodes.sums[0] ** 2
    return np.array([squares.sum(), squares @ squares])


def _merged(number: Integers, sums: Floats) -> _OccupiedNodes:
    """Add up the neighbours that have one number."""
    starts = np.append(0, np.flatnonzero(number[1:] != number[:-1]) + 1)
    return _OccupiedNodes(number[starts], np.add.reduceat(sums, starts, axis=1))
