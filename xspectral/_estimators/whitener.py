"""The operator W that turns one series' values into independent errors of unit variance.

Each row predicts one point from those that come before it in Vecchia's ordering, so Q = WᵀW is
close to the inverse of the covariance K. With r = Q y, the score of any column c is cᵀr and its
information is cᵀQc: that is all that the searches for spikes, jumps, cycles and scales need.
"""

import builtins
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.compiled import compiled
from xspectral._base.points import Floats, Integers
from xspectral._estimators.refinement import kernels
from xspectral._estimators.refinement.blocks import (
    BATCH,
    FLOOR,
    GIVEN,
    PREDICTED,
    ROWS,
    Layout,
    block_noise,
)
from xspectral._estimators.refinement.likelihood import TASKS, Map
from xspectral._estimators.statistics.sample import STRIDE, scatter
from xspectral._model.kernel import Kernel, semivariogram_matrix

REACH = 18
"""How many diagonals of Q are in `Whitener.band`."""
_PRODUCT_BLOCKS = 128  # At a time, which bounds the memory of many columns.

Columns = Callable[[Integers], Floats]
"""Gives the (points, columns) values of some columns at some of the points."""


class Variances(NamedTuple):
    """What makes up the covariance of one series, besides the shape of the signal's."""

    noise: Floats
    known: Floats
    """The nugget and the known error variance of each point."""
    signal: Floats | None = None
    """The local factor on the signal's variance."""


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
    shares: Floats
    """Shape (2, blocks, `PREDICTED`): the shares of the noise and the known errors in that."""
    depth: Integers
    """The level of each block. The row of the very first point has one above all others."""
    level: Floats
    """The mean local factor on each block's precision."""
    map: Map

    @classmethod
    def of(
        cls, layout: Layout, kernel: Kernel, x: Floats, variances: Variances, map: Map = map
    ) -> Self:
        # The coarsest block comes once more, for the row of its first point.
        layout = layout.take(np.append(np.arange(len(layout.depth)), layout.depth.argmin()))
        count, order = len(layout.depth), np.argsort(layout.rows, axis=1, kind="stable")
        depth = np.where(layout.depth < 0, layout.depth.max() + 1, layout.depth)
        depth[-1] += 2
        signal = _signal_by_block(layout.rows, depth[:, None], variances.signal)
        matrix, shares = np.empty((count, ROWS, PREDICTED)), np.empty((2, count, PREDICTED))
        precision = np.empty((count, PREDICTED))

        def fill(first: int) -> None:
            for start in range(first * BATCH, count, TASKS * BATCH):
                own = slice(start, start + BATCH)
                rows, present, _ = layout.take(own)
                noises = np.array([variances.noise[rows], variances.known[rows]]) / signal[own]
                inverse = _inverse_factors(kernel, x[rows], noises.sum(axis=0), present)
                wanted = present[:, GIVEN:] / np.sqrt(signal[own, GIVEN:])
                if own.stop >= count:
                    inverse[-1, GIVEN], wanted[-1] = inverse[-1, 0], 0.0
                    wanted[-1, 0] = signal[-1, 0] ** -0.5
                precision[own] = (inverse.diagonal(0, 1, 2)[:, GIVEN:] * wanted) ** 2
                shares[:, own] = _pack(inverse, wanted, noises * present, order[own], matrix[own])

        list((map if count > 4 * BATCH else builtins.map)(fill, range(TASKS)))
        columns, level = np.take_along_axis(layout.rows, order, 1), (1 / signal).mean(axis=1)
        predicted = layout.rows[:, GIVEN:].copy()
        predicted[-1, 0] = layout.rows[-1, 0]
        return cls(x, columns, matrix, predicted, precision, shares, depth, level, map)

    def errors(self, values: Floats) -> Floats:
        """Return W `values`, with shape (blocks, `PREDICTED`)."""
        return _forwards(self.columns, self.matrix, np.require(values, float, ["C", "W"]))

    def by_point(self, of_rows: Floats) -> Floats:
        """Give each point the entry of the row that predicts it, or zero if none does."""
        spread, real = np.zeros(len(self.x)), self.precision > 0
        spread[self.predicted[real]] = of_rows[real]
        return spread

    def solve(self, values: Floats) -> Floats:
        """Return Q `values`."""
        return _backwards(self.columns, self.matrix, self.errors(values), len(values))

    def products(self, columns: Columns) -> Floats:
        """Return CᵀQC."""

        def of_part(part: tuple[slice, Integers, Integers]) -> Floats:
            own, points, places = part
            errors = self.matrix[own].transpose(0, 2, 1) @ columns(points)[places]
            errors = errors.reshape(-1, errors.shape[2])
            return errors.T @ errors

        parts = self._parts
        tasks = [parts[k::TASKS] for k in range(TASKS)] if len(parts) > 3 else [parts]
        return sum(self.map(lambda task: sum(map(of_part, task)), tasks))  # type: ignore[return-value]

    @cached_property
    def band(self) -> Floats:
        """Shape (points, `REACH`): Q[i, i + k]."""
        return _band(self.columns, self.matrix, len(self.x))

    @cached_property
    def step_information(self) -> Floats:
        """cᵀQc, where c is zero before each point and one from there on."""
        return np.cumsum(_step_changes(self.columns, self.matrix, len(self.x)))[:-1]

    def wave_information(self, omega: Floats, blocks: int) -> Iterator[tuple[Integers, Floats]]:
        """Yield predicted points, and their terms of |W exp(iωx)|², from `blocks` of each level."""
        chosen, weight = self._some(blocks)
        for start in range(0, len(chosen), _PRODUCT_BLOCKS):
            part = slice(start, start + _PRODUCT_BLOCKS)
            own, share = chosen[part], weight[part]
            points, places = np.unique(self.columns[own], return_inverse=True)
            waves = np.exp(1j * np.outer(self.x[points] - self.x[points[0]], omega)).view(float)
            errors = self.matrix[own].transpose(0, 2, 1) @ waves[places.reshape(len(own), -1)]
            squares = np.square(errors) * share[:, None, None]
            terms = squares[..., ::2] + squares[..., 1::2]
            yield self.predicted[own].ravel(), terms.reshape(-1, len(omega))

    def _some(self, most: int) -> tuple[Integers, Floats]:
        """Choose blocks of each level in proportion to their precision, and weigh them."""
        chosen, weights = [], []
        for depth in np.unique(self.depth):
            own = np.flatnonzero(self.depth == depth)
            weight = np.ones(len(own))
            if len(own) > 2 * most:
                sums = np.cumsum(self.level[own])
                draws = (scatter(64 * most, most) + 0.5) / (64 * most) * sums[-1]
                own = own[np.searchsorted(sums, draws)]
                weight = sums[-1] / (most * self.level[own])
            chosen.append(own)
            weights.append(weight)
        return np.concatenate(chosen), np.concatenate(weights)

    @cached_property
    def _parts(self) -> list[tuple[slice, Integers, Integers]]:
        """Some blocks at a time, the points that they read, and where each has them."""
        parts = []
        for start in range(0, len(self.columns), _PRODUCT_BLOCKS):
            own = slice(start, start + _PRODUCT_BLOCKS)
            points, places = np.unique(self.columns[own], return_inverse=True)
            parts.append((own, points, places.reshape(-1, ROWS)))
        return parts


def _signal_by_block(rows: Integers, depth: Integers, signal: Floats | None) -> Floats:
    """Return the local factor at each row, averaged over the distance that its level spans.

    A quiet stretch need not be quiet at long wavelengths too, so there the factor returns to one.
    """
    if signal is None:
        return np.ones(rows.shape)
    sums, half = np.append(0.0, np.cumsum(signal)), 2 * (STRIDE**depth - 1)
    low, high = np.maximum(rows - half, 0), np.minimum(rows + half + 1, len(signal))
    mean = np.where(depth, (sums[high] - sums[low]) / (high - low), signal[rows])
    mean = np.maximum(mean, signal.min())  # The sums may have rounded it away.
    return np.maximum(mean, mean ** (2 / np.maximum(1 + depth, 2)))


def _inverse_factors(kernel: Kernel, x: Floats, noise: Floats, present: Any) -> Floats:
    """Return L⁻¹ of each block's covariance."""
    lags, sill = x - x[:, :1], kernel.sills.sum()
    spread = semivariogram_matrix(kernel, np.zeros(1), lags.ravel()).reshape(lags.shape)
    unit = sill + np.median(noise[present]) if present.any() else sill
    noise = block_noise((noise + 2 * FLOOR * spread.mean(axis=1, keepdims=True)) / unit, present)
    inverse = np.empty((len(x), ROWS, ROWS))
    kernels.whitening_matrices(
        kernel.cells,
        kernel.tables / unit,
        kernel.sills / unit,
        lags * kernel.scale,
        kernels.phases_of(kernel.frequencies, lags),
        noise,
        np.empty((*x.shape, 0)),
        sill / unit,
        inverse,
    )
    inverse /= np.sqrt(unit)
    return inverse


@compiled
def _pack(inverse: Floats, wanted: Floats, noises: Floats, order: Integers, out: Floats) -> Floats:
    """Write the predicted rows, times `wanted`, in the order of their points. Return `shares`."""
    shares = np.zeros((2, len(inverse), PREDICTED))
    for b in range(len(inverse)):
        for p in range(ROWS):
            column = order[b, p]
            noise, known = noises[0, b, column], noises[1, b, column]
            for t in range(PREDICTED):
                weight = inverse[b, GIVEN + t, column] * (wanted[b, t] > 0)
                out[b, p, t] = weight * wanted[b, t]
                shares[0, b, t] += weight * weight * noise
                shares[1, b, t] += weight * weight * known
    return shares


@compiled
def _forwards(columns: Integers, matrix: Floats, values: Floats) -> Floats:
    errors = np.zeros((len(columns), PREDICTED))
    for b in range(len(columns)):
        for p in range(ROWS):
            value = values[columns[b, p]]
            for t in range(PREDICTED):
                errors[b, t] += matrix[b, p, t] * value
    return errors


@compiled
def _backwards(columns: Integers, matrix: Floats, errors: Floats, count: int) -> Floats:
    weighted = np.zeros(count)
    for b in range(len(columns)):
        for p in range(ROWS):
            total = 0.0
            for t in range(PREDICTED):
                total += matrix[b, p, t] * errors[b, t]
            weighted[columns[b, p]] += total
    return weighted


@compiled
def _band(columns: Integers, matrix: Floats, count: int) -> Floats:
    band = np.zeros((count, REACH))
    for b in range(len(columns)):
        for p in range(ROWS):
            for q in range(p, ROWS):
                apart = columns[b, q] - columns[b, p]
                if apart >= REACH:
                    break
                total = 0.0
                for t in range(PREDICTED):
                    total += matrix[b, p, t] * matrix[b, q, t]
                band[columns[b, p], apart] += total
    return band


@compiled
def _step_changes(columns: Integers, matrix: Floats, count: int) -> Floats:
    """Return the differences of `step_information`. In a block it changes only at its points."""
    changes, later = np.zeros(count + 1), np.empty(PREDICTED)
    for b in range(len(columns)):
        later[:] = 0.0
        for p in range(ROWS - 1, -1, -1):
            total = 0.0
            for t in range(PREDICTED):
                later[t] += matrix[b, p, t]
                total += later[t] * later[t]
            changes[columns[b, p - 1] + 1 if p else 0] += total
            changes[columns[b, p] + 1] -= total
    return changes
