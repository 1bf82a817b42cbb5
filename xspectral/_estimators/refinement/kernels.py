"""Compiled loops over the pairs of each block.

`phases` holds cos and sin of each component's frequency times each location, with shape
(blocks, components, 2, rows). Lags outside the cells read as the nearest cell's edge.
"""

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.linear import cholesky, invert_lower
from xspectral._base.points import Floats, Index
from xspectral._model.kernel import TERMS, Cells, locate, polynomial

_1, _2, _3, _4 = (np.uint64(k) for k in range(1, 5))


def phases_of(frequencies: Floats, lags: Floats) -> Floats:
    """Return `phases`, from the (blocks, rows) distances to each block's first point."""
    phases = np.zeros((len(lags), len(frequencies), 2, lags.shape[1]))
    if len(frequencies) > 1:
        angle = frequencies[1:, None] * lags[:, None]
        phases[:, 1:, 0], phases[:, 1:, 1] = np.cos(angle), np.sin(angle)
    return phases


@inlined
def nearest_cell(cells: Cells, lag: float) -> tuple[Index, float]:
    cell, t = locate(cells, lag)
    if cell < 0:
        return np.uint64(0), -1.0
    if cell >= cells.total:
        return np.uint64(cells.total - 1), 1.0
    return np.uint64(cell), t


@inlined
def fill_semivariograms(
    cells: Cells,
    tables: Floats,
    sills: Floats,
    x: Floats,
    phases: Floats,
    drift: Floats,
    b: int,
    matrix: Floats,
) -> None:
    """Write the semivariogram between the points of block `b` to the lower triangle."""
    size = np.uint64(x.shape[1])
    for i in range(size):
        matrix[i, i] = 0.0
        for j in range(i):
            lag = abs(x[b, i] - x[b, j])
            value = 0.0
            if lag > 0:
                cell, t = nearest_cell(cells, lag)
                value = polynomial(tables, 0, cell, t)
                for c in range(1, len(tables)):
                    lost = polynomial(tables, c, cell, t)
                    chord = (phases[b, c, 0, i] - phases[b, c, 0, j]) ** 2
                    chord += (phases[b, c, 1, i] - phases[b, c, 1, j]) ** 2
                    value += lost + (sills[c] - lost) * chord / 2
            matrix[i, j] = value
        for term in range(drift.shape[2]):
            for j in range(i):
                matrix[i, j] += (drift[b, i, term] - drift[b, j, term]) ** 2 / 2


@compiled
def whitening_matrices(
    cells: Cells,
    tables: Floats,
    sills: Floats,
    x: Floats,
    phases: Floats,
    noise: Floats,
    drift: Floats,
    sill: float,
    out: Floats,
) -> None:
    """Write L⁻¹ of each block's covariance to `out`.

    The first point is eliminated by hand, so that rounding is in proportion to the block's
    semivariogram and not to the whole variance. An infinite `sill` stands for an unknown mean, and
    each column of `drift` is a further term of it, with a coefficient of unit variance.
    """
    size = np.uint64(x.shape[1])
    matrix, floor, to_first = np.empty((size, size)), np.empty(size), np.empty(size)
    for b in range(len(x)):
        fill_semivariograms(cells, tables, sills, x, phases, drift, b, matrix)
        precision = 1 / (sill + noise[b, 0])
        for i in range(size):
            to_first[i] = matrix[i, 0] + noise[b, 0]
            for j in range(i + _1):
                both = to_first[i] + to_first[j] - to_first[i] * to_first[j] * precision
                matrix[i, j] = both - matrix[i, j] - noise[b, 0]
            matrix[i, i] += noise[b, i]
            matrix[i, 0] = 0.0
            floor[i] = max(1e-13 * matrix[i, i], noise[b, i] / 2, 1e-100)
        matrix[0, 0] = floor[0] = 1.0
        cholesky(matrix, floor)
        invert_lower(matrix, out[b])
        for i in range(_1, size):
            total = 0.0
            for j in range(_1, i + _1):
                total += out[b, i, j] * (to_first[j] * precision - 1)
            out[b, i, 0] = total
        out[b, 0, 0] = np.sqrt(precision)


@compiled
def predict(inverse: Floats, y: Floats, given: int, errors: Floats, residuals: Floats) -> None:
    """Write z = L⁻¹y to `errors`, and L⁻ᵀz to `residuals`, with shape (blocks, 2, rows).

    There the first `given` rows of z make the first part, and the predicted rows the second.
    """
    size = np.uint64(y.shape[1])
    for b in range(len(y)):
        for i in range(size):
            z, part = 0.0, np.uint64(i >= given)
            for j in range(i + _1):
                z += inverse[b, i, j] * y[b, j]
            errors[b, i] = z
            for j in range(i + _1):
                residuals[b, part, j] += z * inverse[b, i, j]


@compiled
def pair_weights(
    inverse: Floats, residuals: Floats, noisy: int, given: int, out: Floats, totals: Floats
) -> None:
    """Write the lower triangle of W, where a block's gradient is Σ_ij W_ij ∂K_ij / 2.

    With K⁻¹ = Q + G and K⁻¹y = a + d, split between given and predicted rows,
    W = (a + d)(a + d)ᵀ - aaᵀ - G. Each row of `totals` gets the nugget's gradient, its
    information, and the sum of the changes of log prediction variance that it makes. That nugget
    is in the rows from `noisy` on.
    """
    size = np.uint64(inverse.shape[1])
    first: Index = np.uint64(noisy)
    split: Index = np.uint64(given)
    own, earlier = np.empty(size), np.empty(size)
    for b in range(len(inverse)):
        gradient = information = noise = 0.0
        for i in range(size):
            _column_products(inverse[b], i, max(i, split), size, own)
            a, d = residuals[b, 0, i], residuals[b, 1, i]
            for j in range(i + _1):
                out[b, i, j] = (a + d) * residuals[b, 1, j] + d * residuals[b, 0, j] - own[j]
            if i >= first:
                _column_products(inverse[b], i, i, split, earlier)
                for j in range(first, i + _1):
                    information += own[j] * (own[j] + 2 * earlier[j])
                information -= own[i] * (own[i] / 2 + earlier[i])
                gradient += out[b, i, i] / 2
                noise += own[i]
        totals[b, 0], totals[b, 1], totals[b, 2] = gradient, information, noise


@inlined
def _column_products(matrix: Floats, i: Index, start: Index, stop: Index, out: Floats) -> None:
    """Write Σ_t matrix[t, i] matrix[t, j], over a range of rows t, to out[j] for j ≤ i."""
    for j in range(i + _1):
        out[j] = 0.0
    t = start
    while t + _3 < stop:
        p, q, r, s = matrix[t, i], matrix[t + _1, i], matrix[t + _2, i], matrix[t + _3, i]
        for j in range(i + _1):
            out[j] += (
                p * matrix[t, j]
                + q * matrix[t + _1, j]
                + r * matrix[t + _2, j]
                + s * matrix[t + _3, j]
            )
        t += _4
    for row in range(t, stop):
        p = matrix[row, i]
        for j in range(i + _1):
            out[j] += p * matrix[row, j]


@compiled
def add_moments(
    cells: Cells, x: Floats, phases: Floats, pairs: Floats, weights: Floats, out: Floats
) -> float:
    """Add each pair's weight times the powers of its t to its cell: the adjoint of a table.

    `out` has shape (carriers, cells, TERMS); the carriers are 1, then cos ωh and sin ω|h| of each
    line. Returns the weight of the pairs at zero lag, the diagonal included.
    """
    size = np.uint64(x.shape[1])
    at_zero = 0.0
    for b in range(len(x)):
        for i in range(size):
            at_zero += weights[b] * pairs[b, i, i] / 2
            for j in range(i):
                weight, lag = weights[b] * pairs[b, i, j], x[b, i] - x[b, j]
                if lag == 0:
                    at_zero += weight
                    continue
                cell, t = nearest_cell(cells, abs(lag))
                add_powers(out, 0, cell, t, weight)
                for c in range(1, phases.shape[1]):
                    cosine, sine = _carriers(phases, b, c, i, j, lag)
                    add_powers(out, 2 * c - 1, cell, t, weight * cosine)
                    add_powers(out, 2 * c, cell, t, weight * sine)
    return at_zero


@inlined
def add_powers(out: Floats, carrier: int, cell: Index, t: float, weight: float) -> None:
    square, row = t * t, np.uint64(carrier)
    fourth = square * square
    powers = (1.0, t, square, square * t, fourth, fourth * t, fourth * square, fourth * square * t)
    for k in range(TERMS):
        out[row, cell, k] += weight * powers[k]


@compiled
def fill_derivatives(
    cells: Cells, tables: Floats, at_zero: Floats, x: Floats, phases: Floats, b: int, out: Floats
) -> None:
    """Write ∂K[i, j]/∂θ_p of block `b` to out[i, j, p], from (cells, TERMS, p) tables.

    Each line's parameters, at the end, are its variance, frequency, width and core. The
    frequency's carrier is the sine, and the others' the cosine.
    """
    size, count = np.uint64(x.shape[1]), np.uint64(len(at_zero))
    row = np.empty(count)
    for i in range(size):
        for j in range(i + _1):
            lag = x[b, i] - x[b, j]
            if lag == 0:
                for p in range(count):
                    row[p] = at_zero[p]
            else:
                cell, t = nearest_cell(cells, abs(lag))
                for p in range(count):
                    value = 0.0
                    for k in range(TERMS - 1, -1, -1):
                        value = value * t + tables[cell, k, p]
                    row[p] = value
                for c in range(1, phases.shape[1]):
                    cosine, sine = _carriers(phases, b, c, i, j, lag)
                    for k in range(4):
                        row[len(row) - 4 * (phases.shape[1] - c) + k] *= sine if k == 1 else cosine
            for p in range(count):
                out[i, j, p] = row[p]
            for p in range(count):
                out[j, i, p] = row[p]


@inlined
def _carriers(
    phases: Floats, b: int, c: int, i: Index, j: Index, lag: float
) -> tuple[float, float]:
    cosine = phases[b, c, 0, i] * phases[b, c, 0, j] + phases[b, c, 1, i] * phases[b, c, 1, j]
    sine = phases[b, c, 1, i] * phases[b, c, 0, j] - phases[b, c, 0, i] * phases[b, c, 1, j]
    return cosine, sine if lag > 0 else -sine
