"""Gridization, and the sums S_k and counts n_k of the pairs of points that are k nodes apart.

Both are autocorrelations, of the nodes' sums and of their counts, so they travel as the two rows
of one array. Only blocks of nodes that hold a point are transformed: a gap costs nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.errors import DataError
from xspectral._base.points import Floats, Integers
from xspectral._statistics.summary import ROUNDING, TIE, Summary, mean_step, read_only

MOST_NODES_PER_STEP = 4096
_MOST_NODES = 2.0**50


class NodeGrid(NamedTuple):
    """Nodes `step` apart, and the longest lag of interest, in nodes."""

    step: float
    lags: int


@dataclass(frozen=True)
class GriddedStretch:
    """The pairs within a stretch, and the nodes near enough to its ends to pair with others."""

    pairs: Floats
    """S_k and n_k, with shape (2, lags + 1)."""
    first: int
    last: int
    head: Floats
    """Sums and counts of the nodes from `first` on, with the same shape."""
    tail: Floats
    """The same from `last` back."""


def choose_grid(summaries: Sequence[Summary], cutoff: float | None, most_lags: int) -> NodeGrid:
    """Return the grid of a cutoff, by default that of the mean sampling rate."""
    natural = mean_step(summaries)
    step = natural if cutoff is None else np.pi / cutoff
    if natural > MOST_NODES_PER_STEP * step:
        raise ValueError(
            f"cutoff={cutoff:.4g} needs {natural / step:.3g} grid nodes for each point, which "
            f"would exhaust memory or time. The limit is {MOST_NODES_PER_STEP}, or a cutoff of "
            f"{np.pi * MOST_NODES_PER_STEP / natural:.4g}; the sampling supports about "
            f"{np.pi / natural:.4g}."
        )
    widest = max(summaries, key=lambda summary: summary.stop - summary.start)
    if widest.stop - widest.start > _MOST_NODES * step:
        raise DataError(
            f"runs from {widest.start:.6g} to {widest.stop:.6g}, too far for float64 to resolve "
            f"steps of {step:.3g}. Mask the far-off points, which may be nulls, with `where`.",
            "coordinate",
        )
    (last,) = nearest_nodes(read_only(np.array([widest.stop])), widest.start, step)
    return NodeGrid(step, min(int(last), most_lags))


def scan(x: Floats, values: Floats, origin: float, grid: NodeGrid) -> GriddedStretch:
    """Gridize rising points, with node 0 at `origin`, and sum their pairs."""
    nodes, width = nearest_nodes(read_only(x), origin, grid.step), grid.lags + 1
    first, last = int(nodes[0]), int(nodes[-1])
    head, tail = (_gridded(nodes, values, start, width) for start in (first, last - grid.lags))
    pairs = _autocorrelate(nodes, values, grid.lags)
    return GriddedStretch(pairs, first, last, head, tail[:, ::-1])


def join(before: GriddedStretch, after: GriddedStretch) -> GriddedStretch:
    """Combine consecutive stretches, which may share a node."""
    from scipy.fft import irfft, next_fast_len, rfft

    width = before.pairs.shape[1]
    size = next_fast_len(2 * width - 1, real=True)
    across = irfft(rfft(before.tail, size) * rfft(after.head, size), size)[:, :width]
    across = _delayed(_rounded(across), after.first - before.last)
    across[:, 0] *= 2  # Lag 0 counts ordered pairs.
    return GriddedStretch(
        before.pairs + after.pairs + across,
        before.first,
        after.last,
        before.head + _delayed(after.head, after.first - before.first),
        after.tail + _delayed(before.tail, after.last - before.last),
    )


def _autocorrelate(nodes: Integers, values: Floats, lags: int) -> Floats:
    """Pair each block of at least `lags` nodes with itself and with the one before."""
    from scipy.fft import irfft, next_fast_len, rfft

    width = next_fast_len(max(lags, 256), real=True)
    total, previous = np.zeros((2, 2, width + 1), complex)
    start = int(nodes[0])
    while start <= nodes[-1]:
        if (following := int(nodes[np.searchsorted(nodes, start)])) >= start + width:
            previous[:], start = 0.0, following
        current = rfft(_gridded(nodes, values, start, width), 2 * width)
        previous[:, 1::2] *= -1  # Half a period's delay alternates the sign.
        previous += current
        total += np.conj(previous) * current
        previous, start = current, start + width
    return _rounded(irfft(total, 2 * width)[:, : lags + 1])


def _gridded(nodes: Integers, values: Floats, first: int, width: int) -> Floats:
    """Return the sums and counts of `width` nodes from `first`."""
    own = slice(*np.searchsorted(nodes, [first, first + width]))
    places = nodes[own] - first
    return np.array([np.bincount(places, values[own], width), np.bincount(places, None, width)])


def _rounded(pairs: Floats) -> Floats:
    """Remove the transforms' rounding from the counts, and from the sums of no pairs."""
    counts = np.abs(np.rint(pairs[1]))
    return np.array([np.where(counts > 0, pairs[0], 0.0), counts])


def _delayed(rows: Floats, shift: int) -> Floats:
    result = np.zeros(rows.shape)
    result[:, shift:] = rows[:, : max(rows.shape[1] - shift, 0)]
    return result


@compiled
def nearest_nodes(x: Floats, origin: float, step: float) -> Integers:
    """Return each point's node. A point that is half-way, to within rounding, goes up."""
    nodes = np.empty(len(x), np.int64)
    for i in range(len(x)):
        slack = ROUNDING * (abs(x[i]) + abs(origin))
        nodes[i] = int((x[i] - origin) / step + (0.5 + min(TIE + slack / step, 0.25)))
    return nodes
