"""The likelihood of two records: the first's own, times that of the second given the first.

The second keeps the blocks of its single fit, and each is also given its neighbours in the first.
So where the records are unrelated, this is the product of their single likelihoods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.cross import kernels
from xspectral._estimators.cross.covariance import PairCovariance
from xspectral._estimators.cross.neighbours import PairBatch
from xspectral._estimators.refinement import kernels as single
from xspectral._estimators.refinement.blocks import GIVEN, PREDICTED, ROWS, Nodes
from xspectral._estimators.refinement.likelihood import (
    TASKS,
    Likelihood,
    Score,
    block_information,
    fill_derivatives,
    predict,
)
from xspectral._model.kernel import TERMS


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
    given: Nodes
    """Those that the batches' neighbours are rows of."""
    second: Nodes
    batches: Sequence[PairBatch]
    stride: int = 1
    """As in `Likelihood`."""

    def value(self, covariance: PairCovariance) -> float:
        own = self.first.value(covariance.records[0])
        return own + sum(self._over_batches(partial(self._value, covariance)))

    def score(self, covariance: PairCovariance) -> PairScore:
        parts = self._over_batches(partial(self._sums, covariance))
        value, gradient, totals, error = (reduce(add, each) for each in zip(*parts, strict=True))
        own = self.first.score(covariance.records[0])
        gradient[covariance.slots.records[0]] += own.gradient
        share = covariance.records[1].nugget * totals[2] / max(np.count_nonzero(error), 1)
        second = Score(
            value, gradient[covariance.slots.records[1]], np.empty(0), error, totals[1], share
        )
        return PairScore(own.value + value, gradient, (own, second))

    def information(self, covariance: PairCovariance) -> Floats:
        slots, change = covariance.slots, covariance.jacobian
        total = reduce(add, self._over_batches(partial(self._information, covariance)))
        total = change.T @ total @ change
        total[slots.records[0], slots.records[0]] += self.first.information(covariance.records[0])
        return total

    def _whiten(self, covariance: PairCovariance, batch: PairBatch) -> tuple[Floats, list[Floats]]:
        """Return L⁻¹ of each block, and the phases of each record's points."""
        split, phases, noise = batch.first.x.shape[1], [], []
        matrices = np.empty((len(batch.shift), split + ROWS, split + ROWS))
        for record, part, nodes, rows in zip(
            covariance.records, batch[:2], (self.given, self.second), _rows(batch), strict=True
        ):
            phases.append(record.phases(part.x))
            noise.append(part.known_noise + record.nugget)
            tables = record.basis.cells, record.tables, record.sills
            drift, out = nodes.design[part.rows], matrices[:, rows, rows]
            kernels.fill_semivariograms(*tables, part.x, phases[-1], drift, out)
        matrices[:, split:, :split] = covariance.kernel(batch.lags(covariance.delay))
        kernels.whiten(matrices, np.hstack(noise), split)
        return matrices, phases

    def _value(self, covariance: PairCovariance, batches: Sequence[PairBatch]) -> float:
        return sum(_predict(self._whiten(covariance, batch)[0], batch)[0] for batch in batches)

    def _sums(
        self, covariance: PairCovariance, batches: Sequence[PairBatch]
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return the value, the gradient, the second nugget's totals, and each node's error."""
        records = covariance.records
        moments = [np.zeros((2 * len(r.lines) + 1, r.basis.cells.total, TERMS)) for r in records]
        across, by_cross = (
            np.zeros(covariance.basis.shape[2:]),
            np.zeros(covariance.derivatives.shape[-1]),
        )
        value, (at_zero, by_nugget), totals = 0.0, np.zeros((2, 2)), np.zeros(3)
        error = np.zeros(len(self.second.x))
        for batch in batches:
            inverse, phases = self._whiten(covariance, batch)
            likelihood, errors, residuals = _predict(inverse, batch)
            weight, (before, own) = batch.second.weight, _rows(batch)
            pairs, nugget = np.empty_like(inverse), np.empty((len(inverse), 3))
            single.pair_weights(inverse, residuals, own.start, own.start + GIVEN, pairs, nugget)
            for k, (part, rows) in enumerate([(batch.first, before), (batch.second, own)]):
                cells, within = records[k].basis.cells, np.ascontiguousarray(pairs[:, rows, rows])
                at_zero[k] += single.add_moments(
                    cells, part.x, phases[k], within, weight, moments[k]
                )
                by_nugget[k] += np.einsum("b,bii", weight, within) / 2
            lag = batch.lags(covariance.delay).ravel()
            between = (weight[:, None, None] * pairs[:, own, before]).ravel()
            kernels.add_moments(covariance.cells, lag, between, across)
            for slot, derivative in covariance.line_derivatives(lag):
                by_cross[slot] += between @ derivative
            value, totals = value + likelihood, totals + weight @ nugget
            np.add.at(error, batch.second.rows[:, GIVEN:].ravel(), errors.ravel())

        by_records = []
        for k, record in enumerate(records):
            by_records.append(record.gradient(moments[k], at_zero[k]))
            by_records[k][record.slots.nugget] = by_nugget[k]
        by_cross += np.tensordot(across, covariance.derivatives, 3)
        return value, np.concatenate([*by_records, by_cross]) @ covariance.jacobian, totals, error

    def _information(self, covariance: PairCovariance, batches: Sequence[PairBatch]) -> Floats:
        """Return the information of the rows of `PairCovariance.jacobian`."""
        slots, count = covariance.slots, len(covariance.jacobian)
        total, cross = np.zeros((count, count)), slice(slots.cross.start, None)
        for batch in batches:
            inverses, phases = self._whiten(covariance, batch)
            rows = before, own = _rows(batch)
            lags = batch.lags(covariance.delay)
            half = np.zeros((PREDICTED // self.stride, own.stop, len(total)))
            for b, inverse in enumerate(inverses):
                predictor = inverse[-PREDICTED :: self.stride]
                for k, (record, part) in enumerate(zip(covariance.records, batch[:2], strict=True)):
                    within = np.empty((*part.x.shape[1:] * 2, slots.sizes[k]))
                    fill_derivatives(record, part, phases[k], b, within, zero_mean=False)
                    half[:, rows[k], slots.records[k]] = np.tensordot(
                        predictor[:, rows[k]], within, 1
                    )
                between = _cross_derivatives(covariance, lags[b])
                half[:, before, cross] = np.tensordot(predictor[:, own], between, 1)
                half[:, own, cross] = (predictor[:, before] @ between).swapaxes(0, 1)
                total += batch.second.weight[b] * block_information(inverse, half)
        return self.stride * total

    def _over_batches(self, work: Callable[[Sequence[PairBatch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        return list(self.first.map(work, [self.batches[k::TASKS] for k in range(TASKS)]))


def _rows(batch: PairBatch) -> tuple[slice, slice]:
    split = batch.first.x.shape[1]
    return slice(0, split), slice(split, split + ROWS)


def _predict(inverse: Floats, batch: PairBatch) -> tuple[float, Floats, Floats]:
    return predict(inverse, np.hstack([part.y - part.y[:, :1] for part in batch[:2]]), batch.second)


def _cross_derivatives(covariance: PairCovariance, lag: Floats) -> Floats:
    out = np.empty((lag.size, covariance.derivatives.shape[-1]))
    kernels.fill_derivatives(covariance.cells, covariance.derivatives, lag.ravel(), out)
    for slot, derivative in covariance.line_derivatives(lag.ravel()):
        out[:, slot] += derivative
    return out.reshape(*lag.shape, -1)
