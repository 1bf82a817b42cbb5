"""The likelihood of two records: the first's own, times that of the second given the first.

The second keeps the blocks of its single fit, and each is also given its neighbours in the first.
So where the records are unrelated, this is the product of their single likelihoods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import add
from typing import Any

import numpy as np

from xspectral._base import lanes
from xspectral._base.points import Floats, Integers
from xspectral._base.threads import TASKS
from xspectral._fit.spectrum import gradient as single
from xspectral._fit.spectrum.information import (
    Derivatives,
    fill_derivatives,
    locate_pairs,
    pair_space,
)
from xspectral._fit.spectrum.likelihood import Likelihood, Score, log_likelihood
from xspectral._linear.blocks import GIVEN, PREDICTED, ROWS, Nodes
from xspectral._linear.cholesky import TILE, whiten
from xspectral._linear.matrices import add_drift, fill_semivariograms, wave_space
from xspectral._pair.fit import kernels
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.neighbours import PairBatch


@dataclass(frozen=True)
class PairScore:
    """The log-likelihood and its gradient, and the `Score` of each of its two factors."""

    value: float
    gradient: Floats
    records: tuple[Score, Score]

    @property
    def noise_share(self) -> float:
        return sum(record.noise_share for record in self.records)


@dataclass(frozen=True)
class PairLikelihood:
    """The likelihood of some blocks of each record."""

    first: Likelihood
    second: Nodes
    batches: Sequence[PairBatch]
    stride: int = 1
    """As in `Likelihood`."""

    def score(self, covariance: PairCovariance) -> PairScore:
        parts = self._over_batches(partial(self._sums, covariance))
        value, gradient, totals, error = (reduce(add, each) for each in zip(*parts, strict=True))
        own = self.first.score(covariance.records[0])
        gradient[covariance.slots.records[0]] += own.gradient
        share = covariance.records[1].nugget * totals[3] / max(np.count_nonzero(error), 1)
        second = Score(value, gradient[covariance.slots.records[1]], error, totals[2], share)
        return PairScore(own.value + value, gradient, (own, second))

    def information(self, covariance: PairCovariance) -> Floats:
        slots, change = covariance.slots, covariance.jacobian
        total = reduce(add, self._over_batches(partial(self._information, covariance)))
        total = change.T @ total @ change
        total[slots.records[0], slots.records[0]] += self.first.information(covariance.records[0])
        return total

    def _sums(
        self, covariance: PairCovariance, batches: Sequence[PairBatch]
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return the value, the gradient, the second record's totals, and each node's error."""
        records, value, error = covariance.records, 0.0, np.zeros(len(self.second.x))
        sums = [record.no_sums() for record in records]
        across = np.zeros(covariance.basis.shape[2:])
        by_cross, tiles = np.zeros(covariance.derivatives.shape[-1]), lanes.empty(2, TILE, TILE)
        for batch in batches:
            factor, (before, own) = _factor(covariance, batch), _rows(batch)
            predicted, pairs = lanes.empty(3, own.stop), lanes.empty(own.stop, own.stop)
            y = np.vstack([part.y[0] - part.y[0, 0] for part in batch.records])
            given = own.start + GIVEN
            single.predict(factor, y, given, predicted)
            value += log_likelihood(factor[None], predicted[None], batch.second, error)
            weight, totals = batch.second.weight[0], sums[1].totals
            single.pair_weights(factor, predicted, weight, own.start, given, tiles, totals, pairs)
            for k, rows in enumerate((before, own)):
                x, within = batch.records[k].x[0], np.ascontiguousarray(pairs[rows, rows])
                tables = records[k].tables
                single.add_moments(tables, x, within, wave_space(tables, len(x)), sums[k])
            lag, between = batch.lags(covariance.delay).ravel(), pairs[own, before].ravel()
            kernels.add_moments(covariance.cells, lag, between, across)
            for slot, derivative in covariance.line_derivatives(lag):
                by_cross[slot] += between @ derivative

        by_records = [record.gradient(each) for record, each in zip(records, sums, strict=True)]
        totals = sums[1].totals.sum(axis=1)
        by_cross += np.tensordot(across, covariance.derivatives, 3)
        return value, np.concatenate([*by_records, by_cross]) @ covariance.jacobian, totals, error

    def _information(self, covariance: PairCovariance, batches: Sequence[PairBatch]) -> Floats:
        """Return the information of the rows of `PairCovariance.jacobian`."""
        slots, count = covariance.slots, len(covariance.jacobian)
        total, cross = np.zeros((count, count)), slice(slots.cross.start, None)
        derivatives = [record.derivatives(zero_mean=False) for record in covariance.records]
        for batch in batches:
            factor, lags = _factor(covariance, batch), batch.lags(covariance.delay)
            rows = before, own = _rows(batch)
            half = np.zeros((PREDICTED // self.stride, own.stop, len(total)))
            for lane in np.flatnonzero(weights := batch.second.weight.ravel()):
                inverse = np.ascontiguousarray(factor[..., lane].T)
                predictor = inverse[-PREDICTED :: self.stride]
                for k, size in enumerate(slots.sizes):
                    within = _times(
                        predictor[:, rows[k]], derivatives[k], batch.records[k].x[0, :, lane]
                    )
                    half[:, rows[k], slots.records[k]] = within[..., :size]
                between = _cross_derivatives(covariance, lags[..., lane])
                half[:, before, cross] = np.tensordot(predictor[:, own], between, 1)
                half[:, own, cross] = (predictor[:, before] @ between).swapaxes(0, 1)
                total += weights[lane] * _block_information(inverse, half)
        return self.stride * total

    def _over_batches(self, work: Callable[[Sequence[PairBatch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        return list(self.first.map(work, [self.batches[k::TASKS] for k in range(TASKS)]))


def _rows(batch: PairBatch) -> tuple[slice, slice]:
    split = batch.first.x.shape[1]
    return slice(0, split), slice(split, split + ROWS)


def _factor(covariance: PairCovariance, batch: PairBatch) -> Floats:
    """Return L⁻ᵀ of each block."""
    before, own = _rows(batch)
    given, (matrix, factor) = (
        np.empty((own.stop, own.stop, lanes.WIDTH)),
        lanes.empty(2, own.stop, own.stop),
    )
    noise, floor = lanes.empty(2, own.stop)
    factor.fill(0.0)
    np.einsum("iil->il", factor)[:] = 1.0
    for record, part, rows in zip(covariance.records, batch.records, (before, own), strict=True):
        size = part.x.shape[1]
        within, waves = lanes.empty(size, size), wave_space(record.tables, size)
        fill_semivariograms(record.tables, part.x[0], waves, within)
        add_drift(part.drift[0], within)
        given[rows, rows], noise[rows] = within, part.known_noise[0] + record.nugget
        # Each value counts from the first of its own record.
        factor[rows.start, rows], factor[rows.start, rows.start] = -1.0, 0.0
    given[own, before] = covariance.kernel(batch.lags(covariance.delay))
    kernels.anchor(given, noise, own.start, floor, matrix)
    whiten(matrix, floor, factor, lanes.empty(TILE, TILE))
    return factor


def _times(rows: Floats, derivatives: Derivatives, x: Floats) -> Floats:
    """Return some rows times ∂K/∂θ_p, with p last, for the points of one record."""
    size, pairs, parts = len(x), pair_space(len(x)), []
    work, pairs[-1, :size] = lanes.empty(size + 2, size), x
    locate_pairs(derivatives.cells, size, pairs)
    for group in range(len(derivatives.tables)):
        fill_derivatives(derivatives, group, size, pairs, work[size:], work[:size])
        parts.append((rows @ work[:size].reshape(size, -1)).reshape(len(rows), size, -1))
    return np.concatenate(parts, axis=2)


def _block_information(inverse: Floats, half: Floats) -> Floats:
    """Return the information of a block's predicted rows, or of every k-th of them.

    half[t, :, p] is the t-th of those rows of L⁻¹ ∂K/∂θ_p.
    """
    predicted, rows, count = half.shape
    whitened = inverse @ half  # whitened[t, j, p] is M_p,tj.
    stride = PREDICTED // predicted
    whitened[np.arange(predicted), np.arange(rows - PREDICTED, rows, stride)] *= np.sqrt(0.5)
    terms = whitened.reshape(-1, count).take(_up_to_diagonal(rows, stride), axis=0)
    return terms.T @ terms


@cache
def _up_to_diagonal(rows: int, stride: int) -> Integers:
    return np.flatnonzero(np.tri(rows)[-PREDICTED::stride])


def _cross_derivatives(covariance: PairCovariance, lag: Floats) -> Floats:
    out = np.empty((lag.size, covariance.derivatives.shape[-1]))
    kernels.fill_derivatives(covariance.cells, covariance.derivatives, lag.ravel(), out)
    for slot, derivative in covariance.line_derivatives(lag.ravel()):
        out[:, slot] += derivative
    return out.reshape(*lag.shape, -1)
