"""Compiled algebra for matrices so small that a call to LAPACK costs more than it saves.

Unsigned indices spare numba's check for negative ones, which would stop loops from vectorising.
"""

import numpy as np

from xspectral._base.compiled import compiled
from xspectral._base.points import Floats

_0, _1, _2, _3, _4 = (np.uint64(k) for k in range(5))


@compiled
def cholesky(matrix: Floats, floor: Floats) -> None:
    """Overwrite the lower triangle with its Cholesky factor. Pivot i is at least `floor[i]`."""
    size = np.uint64(len(matrix))
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        matrix[j, j] = np.sqrt(max(pivot, floor[j]))
        # A row that the earlier ones already determine has nothing left to tell the later ones.
        inverse = 1 / matrix[j, j] if pivot > floor[j] / 2 else 0.0
        i = j + _1
        while i + _3 < size:
            a = b = c = d = 0.0
            for k in range(j):
                shared = matrix[j, k]
                a += matrix[i, k] * shared
                b += matrix[i + _1, k] * shared
                c += matrix[i + _2, k] * shared
                d += matrix[i + _3, k] * shared
            matrix[i, j] = (matrix[i, j] - a) * inverse
            matrix[i + _1, j] = (matrix[i + _1, j] - b) * inverse
            matrix[i + _2, j] = (matrix[i + _2, j] - c) * inverse
            matrix[i + _3, j] = (matrix[i + _3, j] - d) * inverse
            i += _4
        for row in range(i, size):
            a = 0.0
            for k in range(j):
                a += matrix[row, k] * matrix[j, k]
            matrix[row, j] = (matrix[row, j] - a) * inverse


@compiled
def invert_lower(factor: Floats, out: Floats) -> None:
    """Write the inverse of the lower triangle of `factor` to `out`, zeros above included."""
    size = np.uint64(len(factor))
    for i in range(size):
        for j in range(size):
            out[i, j] = 0.0
        k = _0
        while k + _3 < i:
            a, b, c, d = factor[i, k], factor[i, k + _1], factor[i, k + _2], factor[i, k + _3]
            for j in range(k + _4):
                out[i, j] -= (
                    a * out[k, j] + b * out[k + _1, j] + c * out[k + _2, j] + d * out[k + _3, j]
                )
            k += _4
        for row in range(k, i):
            a = factor[i, row]
            for j in range(row + _1):
                out[i, j] -= a * out[row, j]
        out[i, i] = 1.0
        inverse = 1 / factor[i, i]
        for j in range(i + _1):
            out[i, j] *= inverse
