"""Compiled algebra on eight small matrices at once. Their size is a multiple of `TILE`.

Products are taken tile by tile, so that each number that is loaded serves several of them.
"""

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import LaneArray, Lanes, in_lanes, larger, spread, sqrt, where
from xspectral._base.points import Floats

TILE = 4


@inlined
def eight(a: LaneArray, k: int) -> tuple[Lanes, ...]:
    return a[k], a[k + 1], a[k + 2], a[k + 3], a[k + 4], a[k + 5], a[k + 6], a[k + 7]


@inlined
def dots(a: LaneArray, i: int, b: LaneArray, j: int, start: int, stop: int, out: LaneArray) -> None:
    """Write Σ_k a[i + p, k] b[j + q, k], over a range of k, to the tile out[p, q]."""
    # A quarter of a tile at a time, since all its sums would not fit in the registers.
    for p in range(0, TILE, 2):
        for q in range(0, TILE, 2):
            first = second = third = fourth = spread(0.0)
            for k in range(np.uint64(start), np.uint64(stop)):
                first = first + a[i + p, k] * b[j + q, k]
                second = second + a[i + p, k] * b[j + q + 1, k]
                third = third + a[i + p + 1, k] * b[j + q, k]
                fourth = fourth + a[i + p + 1, k] * b[j + q + 1, k]
            out[p, q], out[p, q + 1] = first, second
            out[p + 1, q], out[p + 1, q + 1] = third, fourth


@inlined
def _eliminate(
    rows: LaneArray, i: int, factor: LaneArray, j: int, scales: LaneArray, known: LaneArray
) -> None:
    """Finish one tile of `rows` L⁻ᵀ, given what the columns before it account for."""
    below = factor[j + 1, j], factor[j + 2, j], factor[j + 2, j + 1]
    last = factor[j + 3, j], factor[j + 3, j + 1], factor[j + 3, j + 2]
    for p in range(TILE):
        a = (rows[i + p, j] - known[p, 0]) * scales[j]
        b = (rows[i + p, j + 1] - known[p, 1] - a * below[0]) * scales[j + 1]
        c = (rows[i + p, j + 2] - known[p, 2] - a * below[1] - b * below[2]) * scales[j + 2]
        d = rows[i + p, j + 3] - known[p, 3] - a * last[0] - b * last[1] - c * last[2]
        rows[i + p, j], rows[i + p, j + 1], rows[i + p, j + 2] = a, b, c
        rows[i + p, j + 3] = d * scales[j + 3]


@compiled
def whiten(matrices: Floats, floors: Floats, right: Floats, tiles: Floats) -> None:
    """Overwrite an upper triangle `right` with `right` L⁻ᵀ, where L Lᵀ is the matrix.

    Pivot i is at least `floors[i]`. The matrix, whose lower triangle is read, and the floors are
    lost. `right` must be zero in the rest of its diagonal tiles.
    """
    factor = in_lanes(matrices)
    scales = in_lanes(floors)
    rows = in_lanes(right)
    known = in_lanes(tiles)
    size = len(factor)
    for j in range(0, size, TILE):
        dots(factor, j, factor, j, 0, j, known)
        for column in range(j, j + TILE):
            for row in range(column, j + TILE):
                left = factor[row, column] - known[row - j, column - j]
                for k in range(j, column):
                    left -= factor[row, k] * factor[column, k]
                if row > column:
                    factor[row, column] = left * scales[column]
                    continue
                # A row that the earlier ones already determine has nothing to tell the later ones.
                factor[row, row] = inverse = 1 / sqrt(larger(left, scales[row]))
                scales[row] = where(left > scales[row] / 2, inverse, 0.0)
        for i in range(j + TILE, size, TILE):
            dots(factor, i, factor, j, 0, j, known)
            _eliminate(factor, i, factor, j, scales, known)
        for row in range(j, j + TILE):
            scales[row] = factor[row, row]
        for i in range(0, j + 1, TILE):
            dots(rows, i, factor, j, i, j, known)
            _eliminate(rows, i, factor, j, scales, known)
