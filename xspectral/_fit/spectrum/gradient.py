"""Compiled loops from the factors of eight blocks to their errors and their gradient.

Arrays are those of one group, as in `matrices`. A block's first `given` rows are not predicted.
"""

from typing import NamedTuple, Self

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import WIDTH, Lanes, in_lanes, spread, where
from xspectral._base.points import Floats
from xspectral._linear.cholesky import TILE, dots
from xspectral._linear.matrices import (
    Region,
    Tables,
    fill_cells,
    fill_mean_waves,
    fill_waves,
    mean_terms,
    nearest_cell,
)


class LagSums(NamedTuple):
    """What the blocks of each lane add up to."""

    moments: Floats
    """Shape (carriers, cells, lanes, TERMS): each pair's weight times the powers of its t, which
    is the adjoint of a table. The carriers are 1, then cos ωh and sin ω|h| of each line.
    For means over intervals, the last is that of the table of G."""
    totals: Floats
    """The weights of the pairs at zero lag, the diagonal included, and of the diagonal alone. Then
    the nugget's information, and the sum of the changes that it makes in log prediction variance.
    """

    @classmethod
    def zeros(cls, model: Tables) -> Self:
        moments = lanes.empty(len(model.tables) + len(model.sills) - 1, model.cells.total, WIDTH)
        moments.fill(0.0)
        return cls(moments, np.zeros((4, WIDTH)))

    def over_lanes(self) -> tuple[Floats, Floats]:
        """Return the moments, with a row for each carrier, and the totals."""
        moments = np.ones(WIDTH) @ self.moments
        return moments.reshape(len(moments), -1), self.totals.sum(axis=1)


@compiled
def predict(factors: Floats, values: Floats, given: int, out: Floats) -> None:
    """Write z = L⁻¹y, and then L⁻ᵀz in two parts: from the given rows of z, and from the others.

    Its arrays alone are those of several groups.
    """
    factor, y, found = in_lanes(factors), in_lanes(values), in_lanes(out)
    for k in range(len(y)):
        for i in range(y.shape[1]):
            found[k, 1, i] = found[k, 2, i] = z = spread(0.0)
            for j in range(i + 1):
                z += factor[k, j, i] * y[k, j]
            found[k, 0, i] = z
            for j in range(i + 1):
                found[k, 1 + (i >= given), j] += z * factor[k, j, i]


@compiled
def pair_weights(
    factors: Floats,
    predicted: Floats,
    weights: Floats,
    noisy: int,
    given: int,
    tiles: Floats,
    totals: Floats,
    out: Floats,
) -> None:
    """Write the lower triangle of W, where a block's gradient is Σ_ij W_ij ∂K_ij / 2.

    With K⁻¹ = Q + G and K⁻¹y = a + d, split between given and predicted rows,
    W = (a + d)(a + d)ᵀ - aaᵀ - G. The last two `totals` of `LagSums` gain those of the nugget that
    is in the rows from `noisy` on.
    """
    factor, parts, pairs = in_lanes(factors), in_lanes(predicted), in_lanes(out)
    own, earlier, total = in_lanes(tiles[0]), in_lanes(tiles[1]), in_lanes(totals)
    size, weight = len(factor), in_lanes(weights)[0]
    information, noise = spread(0.0), spread(0.0)
    for top in range(0, size, TILE):
        for left in range(0, top + 1, TILE):
            dots(factor, top, factor, left, max(top, given), size, own)
            dots(factor, top, factor, left, top, given if left >= noisy else 0, earlier)
            for p in range(TILE):
                a, d = parts[1, top + p], parts[2, top + p]
                for q in range(TILE if left < top else p + 1):
                    both = (a + d) * parts[2, left + q] + d * parts[1, left + q]
                    pairs[top + p, left + q] = weight * (both - own[p, q])
                    if left >= noisy:
                        information += own[p, q] * (own[p, q] + 2 * earlier[p, q])
                if left == top >= noisy:
                    information -= own[p, p] * (own[p, p] / 2 + earlier[p, p])
                    noise += own[p, p]
    total[2] += weight * information
    total[3] += weight * noise


@compiled
def add_moments(
    model: Tables, places: Floats, weights: Floats, region: Region, waves: Floats, sums: LagSums
) -> None:
    """Add a region of `pair_weights` to the moments, and to the first two totals."""
    x, pairs, total = in_lanes(places), in_lanes(weights), in_lanes(sums.totals)
    work, cells, (top, bottom, left, right) = in_lanes(waves), model.cells, region
    fill_waves(model, x, work)
    for i in range(top, bottom):
        stop = min(i, right)
        fill_cells(cells, x, i, left, stop, work)
        at_zero = pairs[i, i] * (0.5 if i < right else 0.0)
        total[1] += at_zero
        for j in range(left, stop):
            at_zero += where(x[i] - x[j], 0.0, pairs[i, j])
        total[0] += at_zero
        for carrier in range(len(sums.moments)):
            # Each lane has rows of its own, since on a grid all would wait for the same one.
            first, c = lanes.numbers() + carrier * cells.total * WIDTH, (carrier + 1) // 2
            for j in range(left, stop):
                lag, cell, t = x[i] - x[j], work[0, 0, j], work[0, 1, j]
                weight = where(lag, pairs[i, j], 0.0)
                if carrier % 2:
                    weight *= work[c, 0, i] * work[c, 0, j] + work[c, 1, i] * work[c, 1, j]
                elif carrier:
                    sine = work[c, 1, i] * work[c, 0, j] - work[c, 0, i] * work[c, 1, j]
                    weight *= where(lag > 0, sine, -sine)
                _add_powers(sums.moments, first + cell * WIDTH, weight, t)


@inlined
def _add_powers(moments: Floats, row: Lanes, weight: Lanes, t: Lanes) -> None:
    square = t * t
    a, b, fourth = weight, weight * t, square * square
    c, d = a * square, b * square
    lanes.add_to_rows(moments, row, (a, b, c, d, a * fourth, b * fourth, c * fourth, d * fourth))


@inlined
def _add_at(model: Tables, moments: Floats, carrier: Lanes, lag: Lanes, weight: Lanes) -> None:
    cell, t = nearest_cell(model.cells, abs(lag))
    _add_powers(moments, lanes.numbers() + (carrier * model.cells.total + cell) * WIDTH, weight, t)


@compiled
def add_mean_moments(
    model: Tables, places: Floats, halves: Floats, weights: Floats, waves: Floats, sums: LagSums
) -> None:
    """Do as `add_moments` for means over intervals. The first total takes the pairs read from G."""
    x, half, pairs, work = in_lanes(places), in_lanes(halves), in_lanes(weights), in_lanes(waves)
    total, moments = in_lanes(sums.totals), sums.moments
    fill_mean_waves(model, x, half, work)
    for i in range(len(x)):
        total[1] += pairs[i, i] / 2
        for j in range(i + 1):
            lag, weight = abs(x[i] - x[j]), pairs[i, j] * (1.0 if j < i else 0.5)
            near, wide, narrow, outer, inner = mean_terms(lag, half[i], half[j])
            total[0] += near * weight
            for sign in (-1.0, 1.0):
                _add_at(
                    model, moments, near * (len(moments) - 1), lag + sign * wide, weight * outer
                )
                _add_at(
                    model, moments, near * (len(moments) - 1), lag + sign * narrow, weight * inner
                )
            for c in range(1, len(model.sills)):
                cosine = work[c, 0, i] * work[c, 0, j] + work[c, 1, i] * work[c, 1, j]
                sine = work[c, 1, i] * work[c, 0, j] - work[c, 0, i] * work[c, 1, j]
                sine = where(x[i] > x[j], sine, -sine)
                _add_at(model, moments, spread(2.0 * c - 1), lag, weight * cosine)
                _add_at(model, moments, spread(2.0 * c), lag, weight * sine)
