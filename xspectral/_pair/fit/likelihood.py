"""The likelihood of two records: the first's own, times that of the second given the first.

The second keeps the blocks of its single fit, and each is also given its neighbours in the first.
So where the records are unrelated, this is the product of their single likelihoods. In Vecchia's
ordering the whole first record comes before the second, so any of its points may be given. The
useful ones lie nearest to the block's own, once the delay is taken off.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from xspectral._base import lanes
from xspectral._base.compiled import compiled
from xspectral._base.lanes import WIDTH, grouped, in_lanes, larger, spread
from xspectral._base.points import Floats, Integers
from xspectral._base.threads import TASKS
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.gradient import LagSums, add_moments, pair_weights, predict
from xspectral._fit.spectrum.information import Derivatives, information_of
from xspectral._fit.spectrum.likelihood import Likelihood, Score, log_likelihood
from xspectral._linear.blocks import GIVEN, PREDICTED, ROWS, Batch, Blocks, Nodes
from xspectral._linear.cholesky import TILE, whiten
from xspectral._linear.matrices import Region, add_drift, fill_semivariograms, wave_space
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.delay import UNTIED

_EACH_SIDE = 4  # The most neighbours on each side of a point.
_FEWEST, _MOST = 56, 112  # Neighbours of a block. More see a slower response, at a cubic cost.
_FEW = 24  # Blocks of a level.


class PairBatch(NamedTuple):
    """One group of blocks of the second record, with their neighbours in the first."""

    first: Batch
    second: Batch
    shift: Floats

    def places(self, delay: float) -> Floats:
        """Return the locations of both on one axis, from which the delay is taken off."""
        return np.vstack([self.first.x[0], self.second.x[0] + (self.shift - delay)])

    @property
    def regions(self) -> tuple[Region, Region, Region]:
        """The pairs within the first record, within the second, and between them."""
        split = self.first.x.shape[1]
        size = split + ROWS
        return (0, split, 0, split), (split, size, split, size), (split, size, 0, split)


@dataclass(frozen=True)
class Candidates:
    """The first record's points, from which neighbours are chosen."""

    nodes: Nodes
    rows: list[Integers]
    """For each series of the second record, its partner's usable nodes, in rising order."""
    shifts: Floats
    """What puts each series' locations on its partner's axis."""
    density: float
    """How many of them there are for each point of the second record."""
    level_sizes: Integers
    """How many blocks the second record has at each level, with the coarsest first."""

    def batches(self, blocks: Blocks, delay: float) -> list[PairBatch]:
        """Give each block its neighbours. Those of a small level can afford more."""
        fine = int(np.clip(_FEWEST * self.density**0.5 // 8 * 8, _FEWEST, _MOST))
        batches = []
        few = (self.level_sizes <= _FEW)[blocks.depth + 1] & (blocks.depth != 0)
        for chosen, size in ((~few, fine), (few, _MOST)):
            numbers = np.flatnonzero(chosen)
            for start in range(0, len(numbers), WIDTH):
                batches.append(self._batch(blocks, numbers[start : start + WIDTH], delay, size))
        return batches

    def _batch(self, blocks: Blocks, which: Integers, delay: float, size: int) -> PairBatch:
        second, series = blocks.batch(which), blocks.series[which]
        x = blocks.nodes.x[blocks.layout.rows[which]] + self.shifts[series, None]
        rows = np.empty((len(which), size), np.int64)
        for number in np.unique(series):
            own = series == number
            at = nearest(self._locations[number], x[own] - delay + UNTIED, size)
            rows[own] = np.where(at < 0, -1, self.rows[number][at])
        first = Batch.of(
            self.nodes, np.where(rows < 0, rows[:, :1], rows), rows >= 0, blocks.weight[which]
        )
        return PairBatch(first, second, grouped(self.shifts[series])[0])

    @cached_property
    def _locations(self) -> list[Floats]:
        return [self.nodes.x[rows] for rows in self.rows]


def nearest(x: Floats, at: Floats, size: int) -> Integers:
    """Choose `size` of the rising `x` for each block of locations `at`; -1 where too few are near.

    Every location gets its nearest before any gets its second nearest, and so on.
    """
    above = np.searchsorted(x, at)
    left = at - x[np.maximum(above - 1, 0)] < x[np.minimum(above, len(x) - 1)] - at
    rank = np.arange(2 * _EACH_SIDE)[:, None]
    outwards = (rank + 1) // 2 * np.where(rank % 2, 1, -1)
    index = np.where(left[:, None], above[:, None] - 1 + outwards, above[:, None] - outwards)
    index = np.clip(index, 0, len(x) - 1).reshape(len(at), -1)
    chosen = np.full((len(at), size), -1)
    for row, wanted in zip(chosen, index, strict=True):
        firsts = np.sort(np.unique(wanted, return_index=True)[1])[:size]
        row[: len(firsts)] = wanted[firsts]
    return chosen


@dataclass(frozen=True)
class PairScore:
    """The log-likelihood and its gradient, and the `Score` of each of its two factors."""

    value: float
    gradient: Floats
    noise_share: float
    records: tuple[Score, Score]


@dataclass(frozen=True)
class PairLikelihood:
    """The likelihood of some blocks of each record."""

    first: Likelihood
    second: Nodes
    batches: Sequence[PairBatch]
    informing: int = PREDICTED
    """As in `Likelihood`."""

    @property
    def blocks(self) -> Blocks:
        return self.first.blocks

    def score(self, covariance: PairCovariance) -> PairScore:
        parts = self._over_batches(partial(self._sums, covariance))
        value, gradient, totals, error = (reduce(add, each) for each in zip(*parts, strict=True))
        own = self.first.score(covariance.records[0])
        gradient[covariance.slots.records[0]] += own.gradient
        share = covariance.records[1].nugget * totals[3] / max(np.count_nonzero(error), 1)
        second = Score(value, gradient[covariance.slots.records[1]], error, totals[2], share)
        return PairScore(own.value + value, gradient, own.noise_share + share, (own, second))

    def information(self, covariance: PairCovariance) -> Floats:
        slots, terms = covariance.slots, covariance.terms
        carriers, settings = terms.carriers.ravel(), np.zeros((terms.carriers.size, 6))
        settings[:, 0], settings[len(carriers) // 2 :, 5] = terms.at_zero.ravel(), 1.0
        settings[:, 3] = covariance.carriers.frequencies[(carriers + 1) // 2]
        settings[:, 4] = (carriers > 0) & (carriers % 2 == 0)
        derivatives = [record.derivatives(zero_mean=False) for record in covariance.records]
        derivatives.append(Derivatives.of(covariance.cells, terms.tables, settings))
        parts = self._over_batches(partial(self._information, covariance, derivatives))
        total = covariance.change.T @ reduce(add, parts) @ covariance.change
        total[slots.records[0], slots.records[0]] += self.first.information(covariance.records[0])
        return total

    def _sums(
        self, covariance: PairCovariance, batches: Sequence[PairBatch]
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return the value, the gradient, the second record's totals, and each node's error."""
        value, error, terms = 0.0, np.zeros(len(self.second.x)), covariance.terms
        models = [*(record.tables for record in covariance.records), covariance.carriers]
        *sums, odd = map(LagSums.zeros, (*models, covariance.carriers))
        for batch in batches:
            x, (split, size, _, _) = batch.places(covariance.delay), batch.regions[1]
            factor, predicted = _factor(covariance, batch, x), lanes.empty(1, 3, size)
            y = np.hstack([part.y - part.y[:, :1] for part in (batch.first, batch.second)])
            predict(factor, y, given := split + GIVEN, predicted)
            value += log_likelihood(factor, predicted, batch.second, error)
            pairs, tiles = lanes.scratch("pairs", size, size), lanes.empty(2, TILE, TILE)
            weight, totals = batch.second.weight[0], sums[1].totals
            pair_weights(factor[0], predicted[0], weight, split, given, tiles, totals, pairs)
            for model, region, own in zip(models, batch.regions, sums, strict=True):
                add_moments(model, x, pairs, region, wave_space(model, size), own)
            pairs[split:, :split] *= np.sign(x[split:, None] - x[:split])
            add_moments(model, x, pairs, region, wave_space(model, size), odd)

        gradients = list(map(Covariance.gradient, covariance.records, sums))
        for k, (moments, totals) in enumerate([sums[2].over_lanes(), odd.over_lanes()]):
            by_term = np.einsum("pk,pk->p", terms.tables[k], moments[terms.carriers[k]])
            gradients.append(by_term + totals[0] * terms.at_zero[k])
        gradient = np.concatenate(gradients) @ covariance.change
        return value, gradient, sums[1].totals.sum(axis=1), error

    def _information(
        self,
        covariance: PairCovariance,
        derivatives: list[Derivatives],
        batches: Sequence[PairBatch],
    ) -> Floats:
        """Return the information of the rows of `PairCovariance.change`."""
        total = np.zeros((len(covariance.change),) * 2)
        for batch in batches:
            x, weight = batch.places(covariance.delay), batch.second.weight
            parts = list(zip(derivatives, batch.regions, strict=True))
            present = np.hstack([batch.first.present, batch.second.present])
            factor = _factor(covariance, batch, x)
            total += information_of(parts, factor, x[None], present, weight, self.informing)
        return total

    def _over_batches(self, work: Callable[[Sequence[PairBatch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        return list(self.first.map(work, [self.batches[k::TASKS] for k in range(TASKS)]))


def _factor(covariance: PairCovariance, batch: PairBatch, x: Floats) -> Floats:
    """Return L⁻ᵀ of each block, which holds until this thread's next call."""
    split, size, _, _ = batch.regions[1]
    given, matrix, factor = lanes.scratch("factors", 3, size, size)
    noise, floor = lanes.empty(2, size)
    factor.fill(0.0)
    np.einsum("iil->il", factor)[:] = 1.0
    both = (batch.first, slice(0, split)), (batch.second, slice(split, size))
    for record, (part, rows) in zip(covariance.records, both, strict=True):
        count = len(x[rows])
        within, waves = lanes.scratch("pairs", count, count), wave_space(record.tables, count)
        fill_semivariograms(record.tables, x[rows], waves, within)
        add_drift(part.drift[0], within)
        given[rows, rows], noise[rows] = within, part.known_noise[0] + record.nugget
        # Each value counts from the first of its own record.
        factor[rows.start, rows], factor[rows.start, rows.start] = -1.0, 0.0
    given[split:, :split] = covariance.kernel(x[split:, None] - x[:split])
    _anchor(given, noise, split, floor, matrix)
    whiten(matrix, floor, factor, lanes.empty(TILE, TILE))
    return factor[None]


@compiled
def _anchor(
    semivariograms: Floats, noises: Floats, split: int, floors: Floats, out: Floats
) -> None:
    """Turn a group's semivariograms into the covariances of the values less their record's first.

    Both means are unknown. The results are the first two arguments of `whiten`.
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
