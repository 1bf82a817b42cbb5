"""Vecchia's log-likelihood, its gradient and its Fisher information.

With K = L Lᵀ for a block, z = L⁻¹y and M_p = L⁻¹ (∂K/∂θ_p) L⁻ᵀ, a predicted point t adds

    log L⁻¹_tt - z_t²/2                                    to the log-likelihood,
    z_t Σ_{j<t} M_p,tj z_j + (z_t² - 1) M_p,tt / 2         to the gradient,
    Σ_{j<t} M_p,tj M_q,tj + M_p,tt M_q,tt / 2              to the information.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats, Integers
from xspectral._estimators.refinement import kernels
from xspectral._estimators.refinement.blocks import GIVEN, PREDICTED, ROWS, Batch, Blocks
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._model.kernel import TERMS

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`. A caller may supply a parallel one."""

_KEPT_BATCHES = 64  # Up to this many are gathered once and not at every step: memory for time.
TASKS = 2
"""More would use more threads, but each holds arrays as long as the record."""


@dataclass(frozen=True)
class Score:
    """The log-likelihood, without its constant, and its gradient."""

    value: float
    gradient: Floats
    weighted_residual: Floats
    """K⁻¹y at each node."""
    error: Floats
    """The standardised prediction error at each node."""
    nugget_information: float
    """It rests on the few closest pairs, which a sample of the blocks would miss."""
    noise_share: float
    """The part of the prediction variance that the nugget causes, averaged over the points."""


class _Sums(NamedTuple):
    """What batches add up to."""

    value: float
    points: float
    moments: Floats
    at_zero: float
    nugget: Floats
    """As the `totals` of `kernels.pair_weights`."""
    weighted_residual: Floats
    error: Floats


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some blocks, whose locations are in inverse cutoffs."""

    blocks: Blocks
    zero_mean: bool
    """If not, the mean and each column of the nodes' design have an unknown coefficient."""
    map: Map = map
    copies: float = 1
    """How often the blocks hold the same values, as an ensemble does. They count once."""
    stride: int = 1
    """In the information, one in this many of a full block's predicted points stands for them all.

    It must be prime to 3, the period of their pattern.
    """

    def value(self, covariance: Covariance) -> float:
        return sum(self._over_batches(partial(self._value, covariance))) / self.copies

    def score(self, covariance: Covariance) -> Score:
        parts = self._over_batches(partial(self._sums, covariance))
        sums = _Sums._make(reduce(add, column) for column in zip(*parts, strict=True))
        gradient = covariance.gradient(sums.moments, sums.at_zero)
        if self.zero_mean:
            gradient += (sums.moments[0, :, 0].sum() + sums.at_zero) * covariance.derivatives[2]
        gradient[covariance.slots.nugget], information, noise = sums.nugget
        share = covariance.nugget * noise / sums.points
        value, information = sums.value / self.copies, information / self.copies
        gradient /= self.copies
        return Score(value, gradient, sums.weighted_residual, sums.error, information, share)

    def information(self, covariance: Covariance) -> Floats:
        return reduce(add, self._over_batches(partial(self._information, covariance))) / self.copies

    def whiten(self, covariance: Covariance, batch: Batch) -> tuple[Floats, Floats]:
        """Return L⁻¹ of each block, and the phases of its points."""
        phases = covariance.phases(batch.x)
        inverse = np.empty((*batch.x.shape, batch.x.shape[1]))
        kernels.whitening_matrices(
            covariance.basis.cells,
            covariance.tables,
            covariance.sills,
            batch.x,
            phases,
            batch.known_noise + covariance.nugget,
            self.blocks.nodes.design[batch.rows],
            covariance.sills.sum() if self.zero_mean else np.inf,
            inverse,
        )
        return inverse, phases

    def _predict(self, inverse: Floats, batch: Batch) -> tuple[float, Floats, Floats]:
        return predict(inverse, batch.y if self.zero_mean else batch.y - batch.y[:, :1], batch)

    def _value(self, covariance: Covariance, batches: Iterable[Batch]) -> float:
        return sum(self._predict(self.whiten(covariance, b)[0], b)[0] for b in batches)

    def _sums(self, covariance: Covariance, batches: Iterable[Batch]) -> _Sums:
        cells = covariance.basis.cells
        moments = np.zeros((2 * len(covariance.lines) + 1, cells.total, TERMS))
        value = count = at_zero = 0.0
        nugget, (residual, error) = np.zeros(3), np.zeros((2, len(self.blocks.nodes.x)))
        for batch in batches:
            inverse, phases = self.whiten(covariance, batch)
            likelihood, errors, residuals = self._predict(inverse, batch)
            pairs, totals = np.empty_like(inverse), np.empty((len(inverse), 3))
            kernels.pair_weights(inverse, residuals, 0, GIVEN, pairs, totals)
            at_zero += kernels.add_moments(cells, batch.x, phases, pairs, batch.weight, moments)
            value += likelihood
            count += batch.weight @ batch.present[:, GIVEN:].sum(axis=1)
            nugget += batch.weight @ totals
            np.add.at(residual, batch.rows.ravel(), residuals[:, 1].ravel())
            np.add.at(error, batch.rows[:, GIVEN:].ravel(), errors.ravel())
        return _Sums(value, count, moments, at_zero, nugget, residual, error)

    def _information(self, covariance: Covariance, batches: Iterable[Batch]) -> Floats:
        count = len(covariance.parameters)
        total, derivative = np.zeros((count, count)), np.empty((ROWS, ROWS, count))
        for batch in batches:
            inverses, phases = self.whiten(covariance, batch)
            # The coarsest block is given one point, and each that it predicts tells something new.
            for b, (inverse, present) in enumerate(zip(inverses, batch.present, strict=True)):
                stride = self.stride if present[GIVEN:].all() and present[1:GIVEN].any() else 1
                fill_derivatives(covariance, batch, phases, b, derivative, self.zero_mean)
                half = (inverse[GIVEN::stride] @ derivative.reshape(ROWS, -1)).reshape(
                    -1, ROWS, count
                )
                total += stride * batch.weight[b] * block_information(inverse, half)
        return total

    @cached_property
    def _slices(self) -> list[slice]:
        return self.blocks.slices()

    @cached_property
    def _kept(self) -> list[Batch]:
        few = len(self._slices) <= _KEPT_BATCHES
        return [self.blocks.batch(which) for which in self._slices] if few else []

    def _batches(self, numbers: Iterable[int]) -> Iterable[Batch]:
        return (
            self._kept[k] if self._kept else self.blocks.batch(self._slices[k]) for k in numbers
        )

    def _over_batches(self, work: Callable[[Iterable[Batch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        total = len(self._slices)
        if total == 1:
            return [work(self._batches([0]))]
        shares = [self._batches(range(first, total, TASKS)) for first in range(TASKS)]
        return list(self.map(work, shares))


def predict(inverse: Floats, y: Floats, batch: Batch) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, the predicted points' errors, and both parts of K⁻¹y.

    The batch's rows are the last of `y`. Any before them are given too.
    """
    errors, residuals = np.empty(y.shape), np.zeros((len(y), 2, y.shape[1]))
    given, present = y.shape[1] - PREDICTED, batch.present[:, GIVEN:]
    kernels.predict(inverse, y, given, errors, residuals)
    errors = errors[:, given:] * present
    scales = np.log(inverse.diagonal(0, 1, 2)[:, given:]) * present
    return batch.weight @ (scales - errors**2 / 2).sum(axis=1), errors, residuals


def fill_derivatives(
    covariance: Covariance, batch: Batch, phases: Floats, b: int, out: Floats, zero_mean: bool
) -> None:
    """Write ∂K[i, j]/∂θ_p of block `b` to out[i, j, p]."""
    cells, tables = covariance.basis.cells, covariance.derivatives_by_cell
    _, at_zero, constant = covariance.derivatives
    kernels.fill_derivatives(cells, tables, at_zero, batch.x, phases, b, out)
    if zero_mean:
        out += constant
    out.reshape(-1, len(at_zero))[:: len(out) + 1, covariance.slots.nugget] = 1.0


def block_information(inverse: Floats, half: Floats) -> Floats:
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
