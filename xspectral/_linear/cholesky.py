"""Compiled algebra on eight small matrices at once. Their size is a multiple of `TILE`.

Products are taken tile by tile, so that each number that is loaded serves several of them.
"""

from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import LaneArray, Lanes, in_lanes, larger, spread, sqrt, where
from xspectral._base.points import Floats

TILE = 4

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def plus(sums: Four, values: Four, factor: Lanes) -> Four:
    return (
        sums[0] + values[0] * factor,
        sums[1] + values[1] * factor,
        sums[2] + values[2] * factor,
        sums[3] + values[3] * factor,
    )


@inlined
def eight(a: LaneArray, k: int) -> tuple[Lanes, ...]:
    return a[k], a[k + 1], a[k + 2], a[k + 3], a[k + 4], a[k + 5], a[k + 6], a[k + 7]


@inlined
def dots(a: LaneArray, i: int, b: LaneArray, j: int, start: int, stop: int, out: LaneArray) -> None:
    """Write Σ_k a[i + p, k] b[j + q, k], over a range of k, to the tile out[p, q]."""
    zero = spread(0.0)
    first = second = third = fourth = zero, zero, zero, zero
    for k in range(start, stop):
        column = b[j, k], b[j + 1, k], b[j + 2, k], b[j + 3, k]
        first, second = plus(first, column, a[i, k]), plus(second, column, a[i + 1, k])
        third, fourth = plus(third, column, a[i + 2, k]), plus(fourth, column, a[i + 3, k])
    for q in range(TILE):
        out[0, q], out[1, q], out[2, q], out[3, q] = first[q], second[q], third[q], fourth[q]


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
