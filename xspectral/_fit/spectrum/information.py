"""The Fisher information of one block at a time, with eight of the parameters in the lanes.

`likelihood` gives the formula, in terms of M_p = L⁻¹ (∂K/∂θ_p) L⁻ᵀ.
"""

import math
from typing import NamedTuple

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled, inlined
from xspectral._base.elementary import wave
from xspectral._base.lanes import WIDTH, LaneArray, in_lanes, spread, where
from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.blocks import GIVEN, PREDICTED, ROWS
from xspectral._linear.cholesky import TILE, dots, eight, plus
from xspectral._linear.matrices import nearest_cell, polynomial
from xspectral._model.kernel import Cells

_TERMS = PREDICTED * ROWS  # More than the entries of M that one block needs.


class Derivatives(NamedTuple):
    """∂K/∂θ, in groups of parameters."""

    cells: Cells
    tables: Floats
    """Shape (groups, cells, TERMS, lanes)."""
    terms: Floats
    """Shape (groups, 5, lanes): the value at lag zero, what the diagonal adds to that, and what
    every lag does. Then the frequency of the table's carrier, and whether that is a sine."""
    plain: int
    """How many of the groups hold no line."""


class _Work(NamedTuple):
    """Room for one block."""

    inverse: Floats
    derivative: Floats
    half: Floats
    """Some rows of L⁻¹ ∂K/∂θ, and from row `PREDICTED` on, the wanted rows of L⁻¹."""
    waves: Floats
    tile: Floats
    terms: Floats
    """The entries of M, for each group of parameters."""
    pairs: Floats
    kept: Integers
    """The rows that are no padding."""


def pair_space(rows: int) -> Floats:
    """Return room for the cell and the t of each row's pairs, and last for the locations."""
    return np.zeros((2 * rows + 1, rows + -rows % WIDTH))


@compiled
def locate_pairs(cells: Cells, count: int, pairs: Floats) -> None:
    """Fill in the lower triangle, from the locations."""
    x = in_lanes(pairs[-1])
    for i in range(count):
        cell, t = in_lanes(pairs[2 * i]), in_lanes(pairs[2 * i + 1])
        for part in range(i // WIDTH + 1):
            cell[part], t[part] = nearest_cell(cells, abs(x[part] - pairs[-1, i]))


@compiled
def fill_derivatives(
    derivatives: Derivatives, group: int, count: int, pairs: Floats, waves: Floats, matrices: Floats
) -> None:
    """Write ∂K[i, j]/∂θ of `count` located points, for one group of parameters."""
    c, terms = in_lanes(derivatives.tables[group]), in_lanes(derivatives.terms[group])
    wave_of, out = in_lanes(waves), in_lanes(matrices)
    at_zero, constant, odd, x = terms[0] + terms[2], terms[2], terms[4], pairs[-1]
    lined = group >= derivatives.plain
    for i in range(count):
        if lined:
            wave_of[0, i], wave_of[1, i] = wave(terms[3] * (x[i] - x[0]))
        out[i, i] = at_zero + terms[1]
        for j in range(i):
            lag = x[i] - x[j]
            value = polynomial(eight(c[int(pairs[2 * i, j])], 0), spread(pairs[2 * i + 1, j]))
            if lined:
                cosine = wave_of[0, i] * wave_of[0, j] + wave_of[1, i] * wave_of[1, j]
                sine = wave_of[1, i] * wave_of[0, j] - wave_of[0, i] * wave_of[1, j]
                value *= where(odd, sine if lag > 0 else -sine, cosine)
            out[i, j] = out[j, i] = value + constant if lag else at_zero


def information_of(
    derivatives: Derivatives,
    factors: Floats,
    x: Floats,
    present: Flags,
    weights: Floats,
    stride: int,
) -> Floats:
    """Return that of some groups of blocks, in its lower triangle, padded to whole lanes."""
    count = len(derivatives.tables)
    total = np.zeros((count * WIDTH, count, WIDTH))
    rows = lanes.scratch("pairs", 3 * ROWS + 2, ROWS)
    work = _Work(
        inverse=rows[:ROWS],
        derivative=rows[ROWS : 2 * ROWS],
        half=rows[2 * ROWS : -2],
        waves=rows[-2:],
        tile=lanes.scratch("tiles", TILE, TILE),
        terms=lanes.scratch("terms", count, _TERMS),
        pairs=pair_space(ROWS),
        kept=np.empty(ROWS, np.int64),
    )
    _add_blocks(derivatives, factors, x, present, weights, stride, work, total)
    return total.reshape(count * WIDTH, -1)


@compiled
def _add_blocks(
    derivatives: Derivatives,
    factors: Floats,
    places: Floats,
    present: Flags,
    weights: Floats,
    stride: int,
    work: _Work,
    total: Floats,
) -> None:
    inverses, matrices, halves, waves, tiles, terms, pairs, kept = work
    inverse, half, x = in_lanes(inverses), in_lanes(halves), pairs[-1]
    for block in range(len(factors) * WIDTH):
        group, lane = block // WIDTH, block % WIDTH
        # The padding tells nothing, and is left out.
        count = given = 0
        for row in range(ROWS if weights[group, 0, lane] else 0):
            if present[group, row, lane] or not row:
                kept[count], x[count] = row, places[group, row, lane]
                count, given = count + 1, given + (row < GIVEN)
        # The coarsest block is given one point, and each that it predicts tells something new.
        step = stride if count - given == PREDICTED and given > 1 else 1
        wanted, padded = (count - given) // step, count + -count % TILE
        for j in range(padded):
            for i in range(j - j % TILE, padded):
                entry = factors[group, kept[j], kept[i], lane] if j <= i < count else 0.0
                inverse[i, j] = spread(entry)
        for t in range(wanted + -wanted % TILE):
            row = min(given + step * t, count - 1)
            for j in range(padded):
                half[PREDICTED + t, j] = inverse[row, j] if j <= row else spread(0.0)
        length = 0
        locate_pairs(derivatives.cells, padded, pairs)
        for part in range(len(terms) if wanted else 0):
            fill_derivatives(derivatives, part, padded, pairs, waves, matrices)
            rows = given, step, wanted
            length = _whitened(
                inverse, in_lanes(matrices), half, rows, in_lanes(tiles), terms[part]
            )
        _add_products(terms, length, step * weights[group, 0, lane], in_lanes(total))


@inlined
def _whitened(
    inverse: LaneArray,
    derivative: LaneArray,
    half: LaneArray,
    rows: tuple[int, int, int],
    tile: LaneArray,
    terms: Floats,
) -> int:
    """List M_tj for j ≤ t, and return how many."""
    (first, step, wanted), out, length = rows, in_lanes(terms), 0
    for top in range(0, wanted, TILE):
        stop = first + step * (min(top + TILE, wanted) - 1) + 1
        for left in range(0, stop, TILE):
            dots(half, PREDICTED + top, derivative, left, 0, stop, tile)
            for p in range(TILE):
                for q in range(TILE):
                    half[p, left + q] = tile[p, q]
            dots(half, 0, inverse, left, 0, left + TILE, tile)
            for p in range(min(TILE, wanted - top)):
                before = first + step * (top + p) - left
                for q in range(min(TILE, before + 1)):
                    out[length] = tile[p, q] * (math.sqrt(0.5) if q == before else 1.0)
                    length += 1
    return length


@inlined
def _add_products(terms: Floats, length: int, weight: float, total: LaneArray) -> None:
    across, zero = in_lanes(terms), spread(0.0)
    for p in range(0, len(total), TILE):
        part, k = p // WIDTH, p % WIDTH
        for other in range(part + 1):
            sums = zero, zero, zero, zero
            for r in range(length):
                own = terms[part, r]
                four = spread(own[k]), spread(own[k + 1]), spread(own[k + 2]), spread(own[k + 3])
                sums = plus(sums, four, across[other, r])
            for q in range(TILE):
                total[p + q, other] += weight * sums[q]
