"""Vecchia's log-likelihood, its gradient and its Fisher information.

With K = L Lᵀ for a block, z = L⁻¹y and M_p = L⁻¹ (∂K/∂θ_p) L⁻ᵀ, a predicted point t adds

    log L⁻¹_tt - z_t²/2                                    to the log-likelihood,
    z_t Σ_{j<t} M_p,tj z_j + (z_t² - 1) M_p,tt / 2         to the gradient,
    Σ_{j<t} M_p,tj M_q,tj + M_p,tt M_q,tt / 2              to the information.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement import kernels
from xspectral._estimators.refinement.blocks import TARGETS, Batch, Blocks
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._model.kernel import TERMS

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`. A caller may supply a parallel one."""

_KEPT_BATCHES = 64  # Up to this many batches are gathered once, and not at every step.
_TASKS = 8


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


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some blocks, whose locations are in inverse cutoffs."""

    blocks: Blocks
    zero_mean: bool
    """If not, the mean and each column of the nodes' design have an unknown coefficient."""
    map: Map = map

    def score(self, covariance: Covariance) -> Score:
        parts = self._over_batches(partial(self._score, covariance))
        value, moments, at_zero, everywhere, nugget = (
            sum(part[k] for part in parts) for k in range(5)
        )
        nugget, nugget_information, noise, count = nugget
        tables, zero_lag, constant = covariance.derivatives
        moments = moments.reshape(len(moments), -1)
        first_line = covariance.basis.free + 2
        carriers = [2 * line + k for line in range(len(covariance.lines)) for k in (1, 2, 1, 1)]
        by_line = np.sum(tables[first_line:] * moments[carriers], axis=1)
        gradient = np.append(tables[:first_line] @ moments[0], by_line) + at_zero * zero_lag
        if self.zero_mean:
            gradient += everywhere * constant
        gradient[first_line - 1] = nugget
        rows, residual, error = (np.concatenate([p for part in parts for p in part[k]]) for k in (5, 6, 7))
        residual = np.bincount(rows.ravel(), residual.ravel(), len(self.blocks.nodes.x))
        error = np.bincount(rows[:, -TARGETS:].ravel(), error.ravel(), len(residual))
        return Score(value, gradient, residual, error, nugget_information, covariance.nugget * noise / count)

    def value(self, covariance: Covariance) -> float:
        return self.score(covariance).value

    def information(self, covariance: Covariance) -> Floats:
        return sum(self._over_batches(partial(self._information, covariance)))

    def residual_power(self, covariance: Covariance, omega: Floats) -> Floats:
        """Return the expectation of |Σ (K⁻¹y)_j exp(iωx_j)|² at each frequency."""
        power = np.zeros(len(omega))
        for batch in self._batches(range(len(self._slices))):
            predictor = self.whiten(covariance, batch)[0][:, -TARGETS:]
            phase = (batch.x - batch.x[:, :1])[:, :, None] * omega
            waves = (predictor @ np.cos(phase)) ** 2 + (predictor @ np.sin(phase)) ** 2
            power += batch.weight @ waves.sum(axis=1)
        return power

    def whiten(self, covariance: Covariance, batch: Batch) -> tuple[Floats, Floats]:
        """Return L⁻¹ of each block, and the phases of its points."""
        phases = np.zeros((len(batch.x), len(covariance.sills), 2, batch.x.shape[1]))
        if len(covariance.lines):
            angle = covariance.lines[:, 1:2] * (batch.x - batch.x[:, :1])[:, None]
            phases[:, 1:, 0], phases[:, 1:, 1] = np.cos(angle), np.sin(angle)
        inverse = np.empty((*batch.x.shape, batch.x.shape[1]))
        kernels.whitening_matrices(
            covariance.basis.cells,
            covariance.tables,
            covariance.sills,
            batch.x,
            phases,
            batch.known_noise + covariance.nugget * batch.share,
            self.blocks.nodes.design[batch.rows],
            covariance.sills.sum() if self.zero_mean else np.inf,
            inverse,
        )
        return inverse, phases

    def _score(self, covariance: Covariance, batches: Iterable[Batch]) -> tuple[Any, ...]:
        cells = covariance.basis.cells
        moments = np.zeros((2 * len(covariance.lines) + 1, cells.total, TERMS))
        value = at_zero = everywhere = nugget = 0.0
        rows, residuals, errors = [], [], []
        for batch in batches:
            inverse, phases = self.whiten(covariance, batch)
            y = batch.y if self.zero_mean else batch.y - batch.y[:, :1]
            z = (inverse @ y[:, :, None])[:, :, 0]
            predictor, error = inverse[:, -TARGETS:], z[:, -TARGETS:]
            weight = batch.present[:, -TARGETS:] * batch.weight[:, None]
            scale = np.diagonal(inverse, axis1=1, axis2=2)[:, -TARGETS:]
            value += np.sum(weight * (np.log(scale) - error**2 / 2))

            # The gradient is Σ_ij pairs_ij ∂K_ij, whatever the parameter.
            mixing = (weight * error)[:, :, None] * z[:, None, :] * self._earlier
            mixing[:, *self._own] = weight * (error**2 - 1) / 2
            pairs = predictor.transpose(0, 2, 1) @ (mixing @ inverse)
            at_zero += kernels.add_moments(cells, batch.x, phases, pairs, moments)
            by_nugget = (predictor * batch.share[:, None]) @ inverse.transpose(0, 2, 1)
            own = by_nugget[:, *self._own]
            information = ((by_nugget * self._earlier) ** 2).sum(axis=2) + own**2 / 2
            nugget += np.array([np.vdot(by_nugget, mixing), np.vdot(weight, information), np.vdot(weight, own), weight.sum()])
            if self.zero_mean:
                everywhere += pairs.sum()
            rows.append(batch.rows)
            errors.append(batch.present[:, -TARGETS:] * error)
            residuals.append(((weight * error)[:, None, :] @ predictor).ravel())
        return value, moments, at_zero, everywhere, nugget, rows, residuals, errors

    def _information(self, covariance: Covariance, batches: Iterable[Batch]) -> Floats:
        tables, at_zero, constant = covariance.derivatives
        count, size = len(tables), len(self.blocks.pattern)
        tables = np.ascontiguousarray(tables.T).reshape(-1, TERMS, count)
        share = self._earlier.astype(float)
        share[self._own] = np.sqrt(0.5)
        total, derivative = np.zeros((count, count)), np.empty((1, size, size, count))
        diagonal = np.arange(size)
        for batch in batches:
            inverses, phases = self.whiten(covariance, batch)
            for b, inverse in enumerate(inverses):
                x, phase = batch.x[b : b + 1], phases[b : b + 1]
                kernels.fill_derivatives(covariance.basis.cells, tables, at_zero, x, phase, derivative)
                if self.zero_mean:
                    derivative += constant
                derivative[0, diagonal, diagonal, covariance.basis.free + 1] = batch.share[b]
                # Stacks of small products, which BLAS does not spread over threads.
                half = inverse[-TARGETS:] @ derivative[0]
                whitened = (share[:, :, None] * inverse) @ half.transpose(1, 0, 2)
                total += batch.weight[b] * (whitened.transpose(0, 2, 1) @ whitened).sum(axis=0)
        return total

    @cached_property
    def _own(self) -> tuple[Any, Any]:
        """Where each predicted point meets itself in a (TARGETS, rows) array."""
        return np.arange(TARGETS), np.arange(-TARGETS, 0)

    @cached_property
    def _earlier(self) -> Any:
        size = len(self.blocks.pattern)
        return np.tri(TARGETS, size, size - TARGETS - 1, dtype=bool)

    @cached_property
    def _slices(self) -> list[slice]:
        return self.blocks.slices()

    @cached_property
    def _kept(self) -> list[Batch]:
        few = len(self._slices) <= _KEPT_BATCHES
        return [self.blocks.batch(which) for which in self._slices] if few else []

    def _batches(self, numbers: Iterable[int]) -> Iterable[Batch]:
        return (self._kept[k] if self._kept else self.blocks.batch(self._slices[k]) for k in numbers)

    def _over_batches(self, work: Callable[[Iterable[Batch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        total = len(self._slices)
        if total < 4:
            return [work(self._batches(range(total)))]
        tasks = _TASKS if total > 8 * _TASKS else 2
        shares = [self._batches(range(first, total, tasks)) for first in range(tasks)]
        return list(self.map(work, shares))
