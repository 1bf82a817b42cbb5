"""Compiled loops over blocks that hold both records: `split` rows of one, then the other's."""

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.linear import cholesky, invert_lower
from xspectral._base.points import Floats
from xspectral._estimators.refinement import kernels
from xspectral._model.cross import signed_cell
from xspectral._model.kernel import TERMS, Cells

_1 = np.uint64(1)


@compiled
def fill_semivariograms(
    cells: Cells,
    tables: Floats,
    sills: Floats,
    x: Floats,
    phases: Floats,
    drift: Floats,
    out: Floats,
) -> None:
    """Write the semivariogram between one record's points to each block's lower triangle."""
    for b in range(len(x)):
        kernels.fill_semivariograms(cells, tables, sills, x, phases, drift, b, out[b])


@compiled
def whiten(matrices: Floats, noise: Floats, split: int) -> None:
    """Turn the lower triangle of each block's semivariograms into L⁻¹ of its covariance.

    Both means are unknown, so each value counts from the first of its own record.
    """
    size, second = np.uint64(noise.shape[1]), np.uint64(split)
    matrix, floor, to_anchor = np.empty((size, size)), np.empty(size), np.empty((2, size))
    for b in range(len(matrices)):
        out = matrices[b]
        for i in range(size):
            to_anchor[0, i], to_anchor[1, i] = out[i, 0], out[max(i, second), min(i, second)]
        for i in range(size):
            own = int(i >= second)
            for other in range(own + 1):
                anchor = np.uint64(other * split)
                level = to_anchor[other, i] - to_anchor[own, anchor]
                level += noise[b, anchor] if other == own else 0.0
                for j in range(anchor, i + _1 if other == own else second):
                    matrix[i, j] = level + to_anchor[own, j] - out[i, j]
                matrix[i, anchor] = 0.0
            matrix[i, i] += noise[b, i]
            floor[i] = max(1e-13 * matrix[i, i], noise[b, i] / 2, 1e-100)
        matrix[second, :second] = 0.0
        matrix[0, 0] = matrix[second, second] = floor[0] = floor[second] = 1.0
        cholesky(matrix, floor)
        invert_lower(matrix, out)
        for i in range(size):
            out[i, 0] = out[i, second] = 0.0
            out[i, 0], out[i, second] = -out[i, :second].sum(), -out[i, second:].sum()


@compiled
def add_moments(cells: Cells, lag: Floats, weights: Floats, out: Floats) -> None:
    """Add each lag's weight times the powers of its t to its side and cell."""
    for i in range(len(lag)):
        side, cell, t = signed_cell(cells, lag[i])
        kernels.add_powers(out, side, cell, t, weights[i])


@compiled
def fill_derivatives(cells: Cells, tables: Floats, lag: Floats, out: Floats) -> None:
    """Write the (2, cells, TERMS, p) tables at lag i to out[i, p]."""
    for i in range(len(lag)):
        side, cell, t = signed_cell(cells, lag[i])
        table = tables[side, cell]
        for p in range(np.uint64(out.shape[1])):
            value = 0.0
            for k in range(TERMS - 1, -1, -1):
                value = value * t + table[k, p]
            out[i, p] = value
