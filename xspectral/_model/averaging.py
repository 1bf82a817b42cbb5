"""The semivariogram between means over intervals.

With G the semivariogram integrated twice, two intervals of half-widths a and b at a lag h have

    γ̄ = [G(h + a + b) + G(h - a - b) - G(h + a - b) - G(h - a + b)] / 4ab.

Far apart, that difference would be lost to rounding, and two points of the same spread serve.
A line is narrow, so an interval only weakens it, by the gain of a mean at its frequency.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyint, polyval

from xspectral._base.compiled import compiled
from xspectral._base.points import Floats
from xspectral._model.kernel import (
    CELLS_PER_OCTAVE,
    NODES,
    TERMS,
    Cells,
    Kernel,
    interpolate,
    read_table,
    semivariogram_matrix,
)

NEAR = 64.0
"""The lag, over the sum of the half-widths, at which both forms are right to 10⁻⁸."""
LEAST_HALF = 1e-4
"""In inverse cutoffs: the half-width that stands for a point."""
_FURTHER_OCTAVES = 24  # Past its table a semivariogram is constant, but G goes on growing.

# The integrals of each power of t from -1: once across the cell, and twice up to each node.
_ONCE = polyval(NODES[-1:], polyint(np.eye(TERMS), lbnd=-1))
_TWICE = polyval(NODES, polyint(np.eye(TERMS), 2, lbnd=-1))


def gain(omega: Floats | float, width: Floats) -> Floats:
    """Return the factor by which a mean over each `width` weakens a wave."""
    return np.sinc(omega * width / (2 * np.pi))


def twice_integrated(cells: Cells, tables: Floats) -> Floats:
    """Return the tables of G, given some with shape (..., cells, TERMS)."""
    half = np.diff(cells.edges())[:, None] / 2
    rise = half * (tables @ _ONCE)
    values = half**2 * (tables @ _TWICE) + _before(rise) * half * (NODES + 1)
    integrals = interpolate(values)
    integrals[..., :1] += _before(values[..., -1:])
    return integrals


def _before(parts: Floats) -> Floats:
    """Return the sum over the earlier cells."""
    return np.cumsum(parts, axis=-2) - parts


class Intervals(NamedTuple):
    """Centres and widths. With no widths they are points."""

    x: Floats
    width: Floats | None = None


class MeanKernel(NamedTuple):
    """A kernel, and another whose one table is the G of its first."""

    kernel: Kernel
    integral: Kernel

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        further = np.zeros((CELLS_PER_OCTAVE * _FURTHER_OCTAVES, TERMS))
        further[:, 0] = kernel.sills[0]
        cells = kernel.cells._replace(total=kernel.cells.total + len(further))
        tables = twice_integrated(cells, np.vstack([kernel.tables[0], further])[None])
        return cls(kernel, kernel._replace(cells=cells, tables=tables))

    def between(self, rows: Intervals, columns: Intervals) -> Floats:
        """Return γ̄ for each pair."""
        out = np.empty((len(rows.x), len(columns.x)))
        (x, a), (other, b) = self._halved(rows), self._halved(columns)
        _fill(*self, x, a, other, b, out)
        for line in map(self.kernel.of_lines, np.eye(len(self.kernel.sills) - 1, dtype=bool)):
            sill, omega = line.sills[1], line.frequencies[1]
            covariance = sill - semivariogram_matrix(line, x, other)
            out += sill - np.outer(gain(omega, 2 * a), gain(omega, 2 * b)) * covariance
        return out

    def within(self, width: Floats) -> Floats:
        """Return γ̄ of each interval with itself: the variance about its own mean."""
        kernel = self.kernel
        width = 2 * self._halved(Intervals(width, width))[1]
        twice = semivariogram_matrix(self.integral, np.zeros(1), width)[0]
        total = 2 * twice / (kernel.scale * width) ** 2
        return total + kernel.sills[1:] @ (1 - gain(kernel.frequencies[1:, None], width) ** 2)

    def _halved(self, intervals: Intervals) -> tuple[Floats, Floats]:
        x, width = intervals
        half = np.zeros(len(x)) + (0.0 if width is None else width / 2)
        return np.array(x, float), np.maximum(half, LEAST_HALF / self.kernel.scale)


@compiled
def _fill(
    kernel: Kernel, integral: Kernel, x: Floats, a: Floats, other: Floats, b: Floats, out: Floats
) -> None:
    for i in range(len(x)):
        for j in range(len(other)):
            lag, wide, narrow = abs(x[i] - other[j]), a[i] + b[j], a[i] - b[j]
            if lag < NEAR * wide:
                total = 0.0
                for sign in (-1.0, 1.0):
                    total += read_table(integral, 0, abs(lag + sign * wide), 2.0)
                    total -= read_table(integral, 0, abs(lag + sign * narrow), 2.0)
                out[i, j] = total / (4 * a[i] * b[j] * kernel.scale**2)
            else:
                apart = np.sqrt((a[i] * a[i] + b[j] * b[j]) / 3)
                below = read_table(kernel, 0, lag - apart, kernel.exponent)
                out[i, j] = (below + read_table(kernel, 0, lag + apart, kernel.exponent)) / 2
