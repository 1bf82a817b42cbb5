"""The Fisher information of one block at a time, with eight of the parameters in the lanes.

`likelihood` gives the formula, in terms of M_p = L⁻¹ (∂K/∂θ_p) L⁻ᵀ. The loops that find M skip the
zeros of the triangles, which BLAS would not. It only sums the products.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled, inlined
from xspectral._base.elementary import wave
from xspectral._base.lanes import WIDTH, LaneArray, Lanes, in_lanes, spread, where
from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.blocks import PREDICTED
from xspectral._linear.cholesky import eight
from xspectral._linear.matrices import Region, nearest_cell, polynomial
from xspectral._model.kernel import TERMS, Cells

_AT_ONCE = 6  # Sums of eight lanes. More would not fit in sixteen registers of four.


class Derivatives(NamedTuple):
    """∂K/∂θ at a lag h: a table of |h|, times a carrier, and perhaps times the sign of h."""

    cells: Cells
    tables: Floats
    """Shape (groups, cells, TERMS, lanes)."""
    terms: Floats
    """Shape (groups, 6, lanes): the value at lag zero, what the diagonal adds to that, and what
    every lag does. Then the carrier's ω, whether it is sin ω|h| and not cos ωh, and whether the
    sign of h counts."""
    parameters: int

    @classmethod
    def of(cls, cells: Cells, tables: Floats, terms: Floats) -> Self:
        """Group tables and terms that have a row for each parameter."""
        tables = tables.reshape(len(terms), -1, TERMS)
        return cls(cells, lanes.grouped(tables), lanes.grouped(terms), len(terms))


def information_of(
    parts: Sequence[tuple[Derivatives, Region]],
    factors: Floats,
    x: Floats,
    present: Flags,
    weights: Floats,
    most: int,
) -> Floats:
    """Return that of some groups of blocks, whose last rows are the predicted ones.

    Each of the `parts` has parameters of its own, which move one region of K. The first `most` of
    a block's predicted points stand for them all.
    """
    from scipy.linalg.blas import dgemm

    size, regions = x.shape[1], np.array([region for _, region in parts])
    starts = np.cumsum([0, *(len(part.tables) for part, _ in parts)]).tolist()
    terms = lanes.scratch("terms", PREDICTED * size, starts[-1])
    room = lanes.scratch("pairs", size + _AT_ONCE + 1, 2 * size)
    upper = np.zeros((size, size + PREDICTED))
    pairs = np.zeros((2 * size + 1, size + -size % WIDTH))
    columns, total = terms.reshape(len(terms), -1), np.zeros((terms[0].size,) * 2, order="F")
    for group, lane in np.argwhere(weights[:, 0]).tolist():
        (kept,) = present[group, :, lane].nonzero()  # The padding tells nothing.
        given = int(kept.searchsorted(size - PREDICTED))
        # The coarsest block is given one point, and each that it predicts tells something new.
        count, kept = len(kept) - given, kept[: given + most] if given > 1 else kept
        _unpack(factors[group], x[group], lane, kept, upper, pairs[-1])
        rows, within = (given, len(kept)), kept.searchsorted(regions).tolist()
        for (part, _), region, start in zip(parts, within, starts, strict=False):
            length = _whiten(part, tuple(region), rows, upper, pairs, room, terms, start)
        own, weight = (
            columns[:length].T,
            weights[group, 0, lane] * count / max(len(kept) - given, 1),
        )
        dgemm(weight, own, own, 1.0, total, trans_b=True, overwrite_c=True)
    each = zip(parts, starts, strict=False)
    real = np.concatenate([WIDTH * start + np.arange(part.parameters) for (part, _), start in each])
    return total[real][:, real]


@compiled
def _unpack(
    factors: Floats, places: Floats, lane: int, kept: Integers, upper: Floats, x: Floats
) -> None:
    """Copy out L⁻ᵀ and the locations, for some rows of one block."""
    for i in range(len(kept)):
        x[i] = places[kept[i], lane]
        for j in range(i, len(kept)):
            upper[i, j] = factors[kept[i], kept[j], lane]


@compiled
def _whiten(
    derivatives: Derivatives,
    region: Region,
    rows: tuple[int, int],
    upper: Floats,
    pairs: Floats,
    room: Floats,
    terms: Floats,
    first_group: int,
) -> int:
    """List M_tj for j ≤ t and a range of rows t, with the diagonal over √2. Return how many.

    The last row of `pairs` holds the locations, and the others take each pair's cell and t.
    """
    (top, bottom, left, right), (given, count) = region, rows
    work, out, located, size = in_lanes(room), in_lanes(terms), in_lanes(pairs[-1]), len(upper)
    for i in range(top, bottom):
        cell, t = in_lanes(pairs[2 * i]), in_lanes(pairs[2 * i + 1])
        for k in range(i // WIDTH + 1):
            cell[k], t[k] = nearest_cell(derivatives.cells, abs(located[k] - pairs[-1, i]))
    length = 0
    for group in range(len(derivatives.tables)):
        _fill(derivatives, group, region, pairs, work)
        length, column = 0, first_group + group
        for first in range(given, count, _AT_ONCE):
            stop = min(first + _AT_ONCE, count)
            # These rows of L⁻¹ ∂K/∂θ go under the derivative itself.
            for j in range(left, stop):
                start, end = (left, right) if j >= top else (top, bottom)
                sums = _products(upper, first, work, j, start, min(end, stop) * (j < bottom))
                for k in range(_AT_ONCE):
                    work[size + k, j] = sums[k]
            for row in range(first, stop):
                half = size + row - first
                for j in range(0, row + 1, _AT_ONCE):
                    sums = _products(upper, j, work, half, left, min(j + _AT_ONCE, row + 1))
                    for k in range(_AT_ONCE):
                        out[length + j + k, column] = sums[k]
                out[length + row, column] *= math.sqrt(0.5)
                length += row + 1
    return length


@inlined
def _fill(
    derivatives: Derivatives, group: int, region: Region, pairs: Floats, out: LaneArray
) -> None:
    """Write a region of ∂K/∂θ and its mirror image. The last row takes each point's wave."""
    c, terms = in_lanes(derivatives.tables[group]), in_lanes(derivatives.terms[group])
    (top, bottom, left, right), x = region, pairs[-1]
    constant, omega, sine, odd = terms[2], terms[3], terms[4], terms[5]
    at_zero, plain = terms[0] + constant, not lanes.total(omega + odd)
    for i in range(left, left if plain else bottom):
        out[-1, 2 * i], out[-1, 2 * i + 1] = wave(omega * (x[i] - x[0]))
    for i in range(top, bottom):
        out[i, i], cos, sin = at_zero + terms[1], out[-1, 2 * i], out[-1, 2 * i + 1]
        for j in range(left, min(i, right)):
            value = polynomial(eight(c[int(pairs[2 * i, j])], 0), spread(pairs[2 * i + 1, j]))
            if not plain:
                sign, along, across = np.sign(x[i] - x[j]), out[-1, 2 * j], out[-1, 2 * j + 1]
                value *= where(
                    sine, sign * (sin * along - cos * across), cos * along + sin * across
                )
                value *= where(odd, sign, 1.0)
            out[i, j] = out[j, i] = value + constant if x[i] != x[j] else at_zero


@inlined
def _products(
    numbers: Floats, first: int, rows: LaneArray, row: int, start: int, stop: int
) -> tuple[Lanes, ...]:
    """Return a stretch of one of the `rows` times each of `_AT_ONCE` columns of `numbers`."""
    a = b = c = d = e = f = spread(0.0)
    for k in range(np.uint64(start), np.uint64(stop)):
        value = rows[row, k]
        a = a + value * numbers[k, first]
        b = b + value * numbers[k, first + 1]
        c = c + value * numbers[k, first + 2]
        d = d + value * numbers[k, first + 3]
        e = e + value * numbers[k, first + 4]
        f = f + value * numbers[k, first + 5]
    return a, b, c, d, e, f
