"""The covariance matrices of blocks, and their inverse factors, eight blocks at a time.

Arrays are grouped as `_base.lanes` describes. With K = L Lᵀ, a `factor` is the upper triangle
L⁻ᵀ, and nothing below its diagonal tiles is set. Lags outside the cells read as the nearest edge.
"""

from typing import NamedTuple

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled, inlined
from xspectral._base.elementary import wave
from xspectral._base.lanes import LaneArray, Lanes, in_lanes, larger, smaller, spread, where
from xspectral._base.points import Floats
from xspectral._linear.cholesky import TILE, whiten
from xspectral._model.averaging import NEAR
from xspectral._model.kernel import CELLS_PER_OCTAVE, UNIFORM_FROM, Cells

_UNIFORM_OCTAVE = float(np.log2(UNIFORM_FROM))

Region = tuple[int, int, int, int]
"""The start and stop of some rows of a block's lower triangle, then those of its columns."""


class Tables(NamedTuple):
    """As in `Kernel`, for locations that are scaled already.

    For means over intervals, one more table follows: the G of `_model.averaging`.
    """

    cells: Cells
    tables: Floats
    sills: Floats
    frequencies: Floats


@inlined
def nearest_cell(cells: Cells, lag: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cell of each lag, and t within it."""
    octave, rest = lanes.split(lag)
    place = (rest - 1) * CELLS_PER_OCTAVE
    if cells.switch < np.inf:
        far = lag >= cells.switch
        octave, place = where(far, _UNIFORM_OCTAVE, octave), where(far, lag - cells.switch, place)
    within = lanes.floor(place)
    cell = (octave - cells.octave) * CELLS_PER_OCTAVE + within
    nearest = smaller(larger(cell, 0.0), cells.total - 1)
    return nearest, smaller(larger(2 * (place - within + (cell - nearest)) - 1, -1.0), 1.0)


@inlined
def polynomial(c: tuple[Lanes, ...], t: Lanes) -> Lanes:
    """Evaluate eight coefficients, by Estrin's scheme."""
    square = t * t
    low = c[0] + t * c[1] + square * (c[2] + t * c[3])
    return low + square * square * (c[4] + t * c[5] + square * (c[6] + t * c[7]))


def wave_space(model: Tables, rows: int) -> Floats:
    """Return room for the cell and t of one row's lags, then for each line's cosines and sines."""
    return lanes.scratch("waves", len(model.sills), 2, rows)


@inlined
def fill_waves(model: Tables, x: LaneArray, out: LaneArray) -> None:
    for c in range(1, len(out)):
        for i in range(len(x)):
            out[c, 0, i], out[c, 1, i] = wave(model.frequencies[c] * (x[i] - x[0]))


@inlined
def fill_cells(cells: Cells, x: LaneArray, i: int, start: int, stop: int, out: LaneArray) -> None:
    """A pass of its own is faster, since the loads that follow need not wait for it."""
    for j in range(start, stop):
        out[0, 0, j], out[0, 1, j] = nearest_cell(cells, abs(x[i] - x[j]))


@compiled
def fill_semivariograms(model: Tables, places: Floats, waves: Floats, matrices: Floats) -> None:
    """Write the semivariogram between the points of one group to the lower triangle."""
    cells, tables, sills, _ = model
    x, out, work = in_lanes(places), in_lanes(matrices), in_lanes(waves)
    fill_waves(model, x, work)
    for i in range(len(x)):
        fill_cells(cells, x, i, 0, i, work)
        out[i, i] = spread(0.0)
        for c in range(len(sills)):
            for j in range(i):
                coefficients = lanes.rows_at(tables, work[0, 0, j] + c * cells.total)
                value = polynomial(coefficients, work[0, 1, j])
                if c:
                    along, across = work[c, 0, i] - work[c, 0, j], work[c, 1, i] - work[c, 1, j]
                    value += out[i, j] + (sills[c] - value) * (across * across + along * along) / 2
                out[i, j] = where(x[i] - x[j], value, 0.0)


@inlined
def mean_terms(lag: Lanes, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return whether two intervals are near, two shifts of their lag, and the weight of each.

    Their mean semivariogram is the weighted sum of a table at the lag plus and minus each shift.
    """
    near, apart = where(lag < NEAR * (a + b), 1.0, 0.0), lanes.sqrt((a * a + b * b) / 3)
    weight = where(near, 0.25 / (a * b), 0.25)
    return (
        near,
        where(near, a + b, apart),
        where(near, a - b, apart),
        weight,
        weight * (1 - 2 * near),
    )


@inlined
def fill_mean_waves(model: Tables, x: LaneArray, half: LaneArray, out: LaneArray) -> None:
    """Weaken each wave as a mean over its interval does."""
    fill_waves(model, x, out)
    for c in range(1, len(out)):
        for i in range(len(x)):
            angle = model.frequencies[c] * half[i]
            gain = wave(angle)[1] / angle
            out[c, 0, i], out[c, 1, i] = gain * out[c, 0, i], gain * out[c, 1, i]


@inlined
def _read(model: Tables, table: Lanes, lag: Lanes) -> Lanes:
    cell, t = nearest_cell(model.cells, abs(lag))
    return polynomial(lanes.rows_at(model.tables, cell + table * model.cells.total), t)


@compiled
def fill_mean_semivariograms(
    model: Tables, places: Floats, halves: Floats, waves: Floats, matrices: Floats
) -> None:
    """Do as `fill_semivariograms` for means over intervals. Their diagonal is not zero."""
    x, half, out, work = in_lanes(places), in_lanes(halves), in_lanes(matrices), in_lanes(waves)
    sills = model.sills
    fill_mean_waves(model, x, half, work)
    for i in range(len(x)):
        for j in range(i + 1):
            lag = abs(x[i] - x[j])
            near, wide, narrow, outer, inner = mean_terms(lag, half[i], half[j])
            table = near * len(sills)
            value = outer * (_read(model, table, lag + wide) + _read(model, table, lag - wide))
            value += inner * (_read(model, table, lag + narrow) + _read(model, table, lag - narrow))
            for c in range(1, len(sills)):
                both = work[c, 0, i] * work[c, 0, j] + work[c, 1, i] * work[c, 1, j]
                value += sills[c] - (sills[c] - _read(model, spread(float(c)), lag)) * both
            out[i, j] = value


@compiled
def add_drift(terms: Floats, matrices: Floats) -> None:
    """Add (terms, rows) parts of the mean, each with a coefficient of unit variance."""
    drift, out = in_lanes(terms), in_lanes(matrices)
    for term in range(len(drift)):
        for i in range(len(out)):
            for j in range(i):
                change = drift[term, i] - drift[term, j]
                out[i, j] += change * change / 2


def factors_of(
    model: Tables,
    x: Floats,
    noise: Floats,
    drift: Floats,
    sill: float,
    slack: float = 0.0,
    halves: Floats | None = None,
) -> Floats:
    """Return the factor of each block, which holds until this thread's next call.

    An infinite `sill` stands for an unknown mean. The noise gains `slack` times the block's mean
    semivariance from its first point. `halves` are the half-widths of means over intervals.
    """
    size = x.shape[1]
    matrices = lanes.scratch("factors", len(x) + 1, size, size)
    work = (
        wave_space(model, size),
        lanes.scratch("floors", size),
        lanes.scratch("tiles", TILE, TILE),
    )
    _factorise(model, x, halves, noise, drift, sill, slack, matrices[0], *work, matrices[1:])
    return matrices[1:]


@compiled
def _factorise(
    model: Tables,
    x: Floats,
    halves: Floats | None,
    noises: Floats,
    drift: Floats,
    sill: float,
    slack: float,
    matrices: Floats,
    waves: Floats,
    floors: Floats,
    tiles: Floats,
    factors: Floats,
) -> None:
    """The first point is eliminated by hand, so that rounding follows the block's semivariogram."""
    matrix, floor, to_first = in_lanes(matrices), in_lanes(floors), in_lanes(waves[0, 0])
    size = len(matrix)
    for group in range(len(x)):
        noise, factor = in_lanes(noises[group]), in_lanes(factors[group])
        if halves is None:
            fill_semivariograms(model, x[group], waves, matrices)
        else:
            fill_mean_semivariograms(model, x[group], halves[group], waves, matrices)
        add_drift(drift[group], matrices)
        extra = spread(0.0)
        for i in range(size):
            extra += matrix[i, 0] * (slack / size)
        first = noise[0] + extra - matrix[0, 0]
        precision = 1 / (sill + first)
        for i in range(size):
            to_first[i] = own = matrix[i, 0] + first
            for j in range(i + 1):
                both = own + to_first[j] - own * to_first[j] * precision
                matrix[i, j] = both - matrix[i, j] - first
            matrix[i, i] += noise[i] + extra
            floor[i] = larger(larger(1e-13 * matrix[i, i], (noise[i] + extra) / 2), 1e-100)
            for j in range(i - i % TILE, size):
                factor[i, j] = spread(0.0)
            matrix[i, 0], factor[i, i], factor[0, i] = spread(0.0), spread(1.0), own * precision - 1
        matrix[0, 0] = floor[0] = spread(1.0)
        factor[0, 0] = lanes.sqrt(precision)
        whiten(matrices, floors, factors[group], tiles)
