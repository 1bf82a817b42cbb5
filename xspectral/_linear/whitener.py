"""The operator W that turns one series' values into independent errors of unit variance.

Each row predicts one point from those that come before it in Vecchia's ordering, so Q = WᵀW is
close to the inverse of the covariance K. With r = Q y, the score of any column c is cᵀr and its
information is cᵀQc: that is all that the searches for spikes, jumps, cycles and scales need.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled, inlined
from xspectral._base.elementary import waves
from xspectral._base.lanes import WIDTH, LaneArray, in_lanes, spread
from xspectral._base.points import Floats, Integers, Points
from xspectral._base.threads import TASKS, THREADED, Map
from xspectral._linear.blocks import (
    BATCH,
    FLOOR,
    GIVEN,
    PART,
    PREDICTED,
    ROWS,
    Layout,
    block_noise,
)
from xspectral._linear.cholesky import eight
from xspectral._linear.matrices import Tables, factors_of
from xspectral._model.averaging import LEAST_HALF, twice_integrated
from xspectral._model.kernel import Kernel

REACH = 18
"""How many diagonals of Q are in `Whitener.band`."""

Columns = Callable[[Integers], Floats]
"""Gives the (points, columns) values of some columns at some of the points."""


@dataclass(frozen=True, eq=False)
class Whitener:
    """W, by blocks. Rows that predict no point are zero."""

    x: Floats
    columns: Integers
    """Shape (blocks, `ROWS`): the points that each block reads, in rising order."""
    matrix: Floats
    """Shape (blocks, `ROWS`, `PREDICTED`): the transpose of each block's rows."""
    predicted: Integers
    precision: Floats
    """Shape (blocks, `PREDICTED`): the point of each row, and the precision of predicting it."""
    layout: Layout
    map: Map

    @classmethod
    def of(
        cls,
        layout: Layout,
        kernel: Kernel,
        points: Points,
        noise: Floats,
        map: Map = map,
        signal: Floats | None = None,
    ) -> Self:
        """Each point has the variance `noise` about the signal, whose own has a local factor."""
        layout = layout.complete
        (rows, present), (columns, places), count = layout.groups, layout.rising, len(layout.depth)
        local = np.ones(rows.shape) if signal is None else lanes.grouped(layout.averaged(signal))
        unit, batches = factorised(layout, kernel, points.x, noise[rows] / local, points.width)
        local *= unit
        wanted = present[:, GIVEN:] / np.sqrt(local[:, GIVEN:])
        wanted[-1, :, (count - 1) % WIDTH] = 0.0
        matrix = np.zeros((len(rows) * WIDTH, ROWS, PREDICTED))
        diagonal = np.empty(rows.shape)

        def fill(task: int, tasks: int = TASKS) -> None:
            for own, factors in batches(task, tasks):
                _pack(factors, wanted[own], places[own], matrix, diagonal[own])

        if len(rows) < THREADED * BATCH:
            fill(0, 1)
        else:
            list(map(fill, range(TASKS)))
        precision = lanes.ungrouped((diagonal[:, GIVEN:] * wanted) ** 2)[:count]
        # The last block has one row, which predicts the very first point from no other.
        predicted, last = layout.rows[:, GIVEN:].copy(), (-1, 0, (count - 1) % WIDTH)
        predicted[-1, 0], precision[-1, 0] = layout.rows[-1, 0], diagonal[last] ** 2 / local[last]
        matrix[count - 1, int(places[last]) % ROWS, 0] = np.sqrt(precision[-1, 0])
        return cls(points.x, columns, matrix[:count], predicted, precision, layout, map)

    def errors(self, values: Floats) -> Floats:
        """Return W `values`, with shape (blocks, `PREDICTED`)."""
        return self._applied(values, np.empty(0))

    def by_point(self, of_rows: Floats) -> Floats:
        """Give each point the entry of the row that predicts it, or zero if none does."""
        spread, real = np.zeros(len(self.x)), self.precision > 0
        spread[self.predicted[real]] = of_rows[real]
        return spread

    def solve(self, values: Floats) -> Floats:
        """Return Q `values`."""
        self._applied(values, weighted := np.zeros(len(values)))
        return weighted

    def _applied(self, values: Floats, weighted: Floats) -> Floats:
        errors = np.empty((len(self.columns), PREDICTED))
        _apply(self.columns, self.matrix, np.array(values, float), errors, weighted)
        return errors

    def products(self, columns: Columns) -> Floats:
        """Return CᵀQC."""

        def of_part(part: tuple[slice, Integers, Integers]) -> Floats:
            own, points, places = part
            errors = self.matrix[own].transpose(0, 2, 1) @ columns(points)[places]
            errors = errors.reshape(-1, errors.shape[2])
            return errors.T @ errors

        parts = self.layout.parts
        tasks = [parts[k::TASKS] for k in range(TASKS)] if len(parts) > 7 else [parts]
        return sum(self.map(lambda task: sum(map(of_part, task)), tasks))  # type: ignore[return-value]

    @cached_property
    def diagonal(self) -> Floats:
        """Of Q."""
        squares = np.einsum("bpt,bpt->bp", self.matrix, self.matrix)
        return np.bincount(self.columns.ravel(), squares.ravel(), len(self.x)).astype(float)

    @cached_property
    def band(self) -> Floats:
        """Shape (points, `REACH`): Q[i, i + k]."""
        _add_band(self.columns, self.matrix, band := np.zeros((len(self.x), REACH)))
        return band

    @cached_property
    def step_information(self) -> Floats:
        """cᵀQc, where c is zero before each point and one from there on."""
        changes = np.zeros(len(self.x) + 1)
        _add_step_changes(self.columns, self.matrix, np.empty(PREDICTED), changes)
        return np.cumsum(changes)[:-1]

    def wave_information(self, omega: Floats, blocks: int) -> Iterator[tuple[Integers, Floats]]:
        """Yield predicted points, and their terms of |W exp(iωx)|², from `blocks` of each level."""
        chosen, weight = self.layout.standing_for_all(blocks)
        for start in range(0, len(chosen), PART):
            part = slice(start, start + PART)
            own, share = chosen[part], weight[part]
            x = self.x[self.columns[own]]
            columns = waves((x - x[:, :1])[..., None] * omega).view(float)
            errors = self.matrix[own].transpose(0, 2, 1) @ columns
            squares = np.square(errors) * share[:, None, None]
            terms = squares[..., ::2] + squares[..., 1::2]
            yield self.predicted[own].ravel(), terms.reshape(-1, len(omega))


Batches = Callable[[int, int], Iterator[tuple[slice, Floats]]]
"""Yields some groups and their factors, for one of so many tasks."""


def factorised(
    layout: Layout, kernel: Kernel, x: Floats, noise: Floats, width: Floats | None
) -> tuple[float, Batches]:
    """Return a unit of variance, and the factors of the blocks' covariances in that unit."""
    (rows, present), sill = layout.groups, kernel.sills.sum()
    some = np.sort(noise[:, 0], axis=None)
    unit = sill + some[len(some) // 2]
    frequencies = kernel.frequencies / kernel.scale
    tables = Tables(kernel.cells, kernel.tables / unit, kernel.sills / unit, frequencies)
    half = None if width is None else np.maximum(width * kernel.scale / 2, LEAST_HALF)
    if half is not None:
        integral = twice_integrated(kernel.cells, tables.tables[:1])
        tables = tables._replace(tables=np.concatenate([tables.tables, integral]))

    def batches(task: int, tasks: int) -> Iterator[tuple[slice, Floats]]:
        for start in range(task * BATCH, len(rows), tasks * BATCH):
            own = slice(start, start + BATCH)
            places, padded = x[rows[own]], block_noise(noise[own] / unit, present[own])
            lags = (places - places[:, :1]) * kernel.scale
            drift = np.empty((len(places), 0, ROWS, WIDTH))
            halves = None if half is None else half[rows[own]]
            yield own, factors_of(tables, lags, padded, drift, sill / unit, 2 * FLOOR, halves)

    return unit, batches


@compiled
def _pack(factors: Floats, scales: Floats, places: Floats, out: Floats, diagonals: Floats) -> None:
    """Add the predicted rows of L⁻¹, times their `scales`, to their `places` in `out`."""
    factor, scale, place = in_lanes(factors), in_lanes(scales), in_lanes(places)
    diagonal, parts = in_lanes(diagonals), PREDICTED // WIDTH
    for g in range(len(factor)):
        for i in range(ROWS):
            diagonal[g, i], row = factor[g, i, i], factor[g, i, GIVEN:]
            for t in range(PREDICTED):
                row[t] = row[t] * scale[g, t] if GIVEN + t >= i else spread(0.0)
            for k in range(max(i - GIVEN, 0) // WIDTH, parts):
                lanes.add_to_rows(out, place[g, i] * parts + k, eight(row, k * WIDTH))


@compiled
def _apply(columns: Integers, matrix: Floats, values: Floats, errors: Floats, out: Floats) -> None:
    """Write W `values` to `errors`, and add Wᵀ times those to `out`, unless that is empty."""
    for b in range(len(columns)):
        first = second = third = spread(0.0)
        for p in range(ROWS):
            row, value = in_lanes(matrix[b, p]), values[columns[b, p]]
            first = first + row[0] * value
            second = second + row[1] * value
            third = third + row[2] * value
        own = in_lanes(errors[b])
        own[0], own[1], own[2] = first, second, third
        for p in range(ROWS if len(out) else 0):
            out[columns[b, p]] += _dot(in_lanes(matrix[b, p]), own)


@inlined
def _dot(first: LaneArray, second: LaneArray) -> float:
    """Return the product of two rows of `PREDICTED` entries."""
    return lanes.total(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


@compiled
def _add_band(columns: Integers, matrix: Floats, band: Floats) -> None:
    for b in range(len(columns)):
        for p in range(ROWS):
            for q in range(p, ROWS):
                apart = columns[b, q] - columns[b, p]
                if apart >= REACH:
                    break
                band[columns[b, p], apart] += _dot(in_lanes(matrix[b, p]), in_lanes(matrix[b, q]))


@compiled
def _add_step_changes(columns: Integers, matrix: Floats, work: Floats, changes: Floats) -> None:
    """Add the differences of `step_information`. In a block it changes only at its points."""
    later = in_lanes(work)
    for b in range(len(columns)):
        for p in range(ROWS - 1, -1, -1):
            row = in_lanes(matrix[b, p])
            for k in range(len(later)):
                later[k] = later[k] + row[k] if p < ROWS - 1 else row[k]
            total = _dot(later, later)
            changes[columns[b, p - 1] + 1 if p else 0] += total
            changes[columns[b, p] + 1] -= total
