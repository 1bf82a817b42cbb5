"""Compiled loops over blocks that hold both records: `split` rows of one, then the other's."""

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.lanes import in_lanes, larger, spread
from xspectral._base.points import Floats
from xspectral._model.kernel import TERMS, Cells
from xspectral._pair.model import signed_cell


@compiled
def anchor(semivariograms: Floats, noises: Floats, split: int, floors: Floats, out: Floats) -> None:
    """Turn a group's semivariograms into the covariances of the values less their record's first.

    Both means are unknown. The results are the first two arguments of `linear.whiten`.
    """
    given = in_lanes(semivariograms)
    noise = in_lanes(noises)
    floor = in_lanes(floors)
    matrix = in_lanes(out)
    for i in range(len(noise)):
        own = split if i >= split else 0
        for j in range(i + 1):
            other = split if j >= split else 0
            matrix[i, j] = given[i, other] + given[max(j, own), min(j, own)] - given[own, other]
            matrix[i, j] += (noise[own] if other == own else spread(0.0)) - given[i, j]
            if i == own or j == other:
                matrix[i, j] = spread(1.0 if i == j else 0.0)
        if i != own:
            matrix[i, i] += noise[i]
        floor[i] = larger(larger(1e-13 * matrix[i, i], noise[i] / 2), 1e-100 if i != own else 1.0)


@compiled
def add_moments(cells: Cells, lag: Floats, weights: Floats, out: Floats) -> None:
    """Add each lag's weight times the powers of its t to its side and cell."""
    for i in range(len(lag)):
        side, cell, t = signed_cell(cells, lag[i])
        power = weights[i]
        for k in range(TERMS):
            out[side, cell, k] += power
            power *= t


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
