"""A semivariogram as piecewise polynomials, which compiled loops read in a few nanoseconds.

Lags are scaled by the cutoff. Cells are spaced by the leading bits of the scaled lag, eight an
octave, so finding one takes no logarithm, and the relative error is the same at every scale.
A model that oscillates at long lags switches to cells of unit width.
"""

from typing import NamedTuple

import numpy as np

from xspectral._base.compiled import compiled, inlined
from xspectral._base.lanes import BIAS
from xspectral._base.points import Flags, Floats

TERMS = 8
"""Coefficients of each cell's polynomial in t, which runs from -1 to 1 across the cell."""
CELLS_PER_OCTAVE = 8
UNIFORM_FROM = 8.0
"""The scaled lag at which cells are one unit wide."""
NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
"""The t at which a cell is interpolated. They include both ends, so a table has no jumps."""

_SHIFT = 49  # A float64 has 52 mantissa bits, of which the top three choose the cell.
_FROM_VALUES = np.linalg.inv(np.vander(NODES, increasing=True))


class Cells(NamedTuple):
    """Where the cells lie: from 2**`octave` in scaled lag, `total` of them in a row."""

    octave: int
    total: int
    switch: float = np.inf
    """`UNIFORM_FROM`, or infinity for cells that keep growing."""

    def edges(self) -> Floats:
        """Return the scaled lags that bound the cells."""
        index = np.arange(self.total + 1)
        growing = np.minimum(index, CELLS_PER_OCTAVE * (np.log2(self.switch) - self.octave))
        octaves, within = np.divmod(growing, CELLS_PER_OCTAVE)
        return 2.0 ** (self.octave + octaves) * (1 + within / CELLS_PER_OCTAVE) + (index - growing)

    def nodes(self) -> Floats:
        """Return the (cells, TERMS) scaled lags whose values `interpolate` takes."""
        edges = self.edges()
        return edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2


def interpolate(values: Floats) -> Floats:
    """Turn values at `Cells.nodes`, along the last axis, into polynomial coefficients."""
    # Subtracting a value first keeps rounding in proportion to the change across the cell.
    level = values[..., :1]
    coefficients = (values - level) @ _FROM_VALUES.T
    coefficients[..., :1] += level
    return coefficients


class Kernel(NamedTuple):
    """C(h) = Σ_c [sill_c - table_c(h)] cos(frequency_c h).

    Component 0 has frequency zero, and is the whole of a model without spectral lines. Past the
    last cell each table equals its sill. Before the first it falls as h**`exponent`.
    """

    scale: float
    cells: Cells
    tables: Floats
    """Shape (components, cells, TERMS)."""
    sills: Floats
    frequencies: Floats
    exponent: float

    def of_lines(self, chosen: Flags) -> Kernel:
        """Return that of some of the lines alone."""
        kept = np.append(True, chosen)
        tables, sills = self.tables[kept], self.sills[kept]
        tables[0], sills[0] = 0.0, 0.0
        return self._replace(tables=tables, sills=sills, frequencies=self.frequencies[kept])


@inlined
def locate(cells: Cells, scaled_lag: float) -> tuple[int, float]:
    """Return the cell of a non-negative scaled lag, perhaps out of range, and t within it."""
    first = (cells.octave + BIAS) * CELLS_PER_OCTAVE
    if scaled_lag >= cells.switch:
        capped = min(scaled_lag, 1e15)
        whole = int(capped)
        return (BIAS + 2) * CELLS_PER_OCTAVE - first + whole, 2 * (capped - whole) - 1
    bits = int(np.float64(scaled_lag).view(np.int64))
    return (bits >> _SHIFT) - first, (bits & ((1 << _SHIFT) - 1)) * 2.0 ** (1 - _SHIFT) - 1


@inlined
def polynomial(tables: Floats, component: int, cell: int, t: float) -> float:
    """Evaluate one cell, by Estrin's scheme."""
    c, k, square = np.uint64(component), np.uint64(cell), t * t
    low = tables[c, k, 0] + t * tables[c, k, 1] + square * (tables[c, k, 2] + t * tables[c, k, 3])
    high = tables[c, k, 4] + t * tables[c, k, 5] + square * (tables[c, k, 6] + t * tables[c, k, 7])
    return low + square * square * high


@inlined
def read_table(kernel: Kernel, component: int, lag: float, exponent: float) -> float:
    """Return one component's table at any lag. Before its first cell it falls by `exponent`."""
    cells, scaled = kernel.cells, lag * kernel.scale
    cell, t = locate(cells, scaled)
    if 0 <= cell < cells.total:
        return polynomial(kernel.tables, component, cell, t)
    if cell > 0:
        return kernel.sills[component]
    if scaled == 0:
        return 0.0
    return polynomial(kernel.tables, component, 0, -1.0) * (scaled / 2.0**cells.octave) ** exponent


@compiled
def fill_semivariogram(kernel: Kernel, rows: Floats, columns: Floats, out: Floats) -> None:
    """Write C(0) - C(rows[i] - columns[j]) to out[i, j]. The locations must be finite."""
    height, width = np.uint64(len(rows)), np.uint64(len(columns))
    for i in range(height):
        for j in range(width):
            out[i, j] = read_table(kernel, 0, abs(rows[i] - columns[j]), kernel.exponent)
    for c in range(1, len(kernel.tables) if width else 0):
        sill, frequency = kernel.sills[c], kernel.frequencies[c]
        cosines, sines = np.empty(len(columns)), np.empty(len(columns))
        for j in range(width):
            phase = frequency * (columns[j] - columns[0])
            cosines[j], sines[j] = np.cos(phase), np.sin(phase)
        for i in range(height):
            phase = frequency * (rows[i] - columns[0])
            cosine, sine = np.cos(phase), np.sin(phase)
            for j in range(width):
                value = read_table(kernel, c, abs(rows[i] - columns[j]), 2.0)
                # 1 - cos, as half a squared chord, is exact at zero lag.
                turn = ((cosine - cosines[j]) ** 2 + (sine - sines[j]) ** 2) / 2
                out[i, j] += value + (sill - value) * turn


def semivariogram_matrix(kernel: Kernel, rows: Floats, columns: Floats) -> Floats:
    """Return C(0) - C(h) between two sets of finite locations."""
    out = np.empty((len(rows), len(columns)))
    fill_semivariogram(kernel, np.array(rows, float), np.array(columns, float), out)
    return out
