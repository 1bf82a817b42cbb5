"""Vecchia's log-likelihood, its gradient and its Fisher information.

With K = L Lᵀ for a block, z = L⁻¹y and M_p = L⁻¹ (∂K/∂θ_p) L⁻ᵀ, a predicted point t adds

    log L⁻¹_tt - z_t²/2                                    to the log-likelihood,
    z_t Σ_{j<t} M_p,tj z_j + (z_t² - 1) M_p,tt / 2         to the gradient,
    Σ_{j<t} M_p,tj M_q,tj + M_p,tt M_q,tt / 2              to the information.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from operator import add, call
from typing import Any

import numpy as np

from xspectral._base import lanes
from xspectral._base.points import Floats
from xspectral._base.threads import TASKS, THREADED, Map
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.gradient import (
    LagSums,
    add_mean_moments,
    add_moments,
    pair_weights,
    predict,
)
from xspectral._fit.spectrum.information import Derivatives, information_of
from xspectral._linear.blocks import GIVEN, PREDICTED, ROWS, Batch, Blocks, slices
from xspectral._linear.cholesky import TILE
from xspectral._linear.matrices import factors_of, wave_space

_KEPT_BATCHES = 320  # Up to this many are gathered once and not at every step: memory for time.


@dataclass(frozen=True)
class Score:
    """The log-likelihood, without its constant, and its gradient."""

    value: float
    gradient: Floats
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
    copies: float = 1
    """How often the blocks hold the same values, as an ensemble does. They count once."""
    informing: int = PREDICTED
    """How many of a block's predicted points the information is taken from."""

    def score(self, covariance: Covariance) -> Score:
        error = np.zeros(len(self.blocks.nodes.x))
        parts = self._over_batches(partial(self._sums, covariance, error))
        value, moments, totals = (reduce(add, column) for column in zip(*parts, strict=True))
        gradient = covariance.gradient(LagSums(moments, totals))
        at_zero, _, information, noise = totals.sum(axis=1)
        if self.zero_mean:
            gradient += (moments[0, ..., 0].sum() + at_zero) * covariance.constant
        share, copies = covariance.nugget * noise / self._points, self.copies
        return Score(value / copies, gradient / copies, error, information / copies, share)

    def information(self, covariance: Covariance) -> Floats:
        """That of means over intervals is approximate, as `Basis.exact` describes."""
        if covariance.basis.exact:
            covariance = Covariance(covariance.basis.blurred, covariance.parameters)
        work = partial(self._information, covariance, covariance.derivatives(self.zero_mean))
        return reduce(add, self._over_batches(work)) / self.copies

    def weighted_residual(self, covariance: Covariance) -> Floats:
        """Return K⁻¹y at each node."""
        total = np.zeros(len(self.blocks.nodes.x))
        for batch in map(call, self._gatherers):
            predicted = self._predict(covariance, batch)[1]
            np.add.at(total, batch.rows.ravel(), (predicted[:, 2] * (batch.weight > 0)).ravel())
        return total

    def _factors(self, covariance: Covariance, batch: Batch) -> Floats:
        sill = covariance.sills.sum() if self.zero_mean else np.inf
        noise = batch.known_noise + covariance.nugget
        halves = batch.half if covariance.basis.exact else None
        return factors_of(covariance.tables, batch.x, noise, batch.drift, sill, 0.0, halves)

    def _predict(self, covariance: Covariance, batch: Batch) -> tuple[Floats, Floats]:
        factors, predicted = self._factors(covariance, batch), lanes.empty(len(batch.x), 3, ROWS)
        predict(factors, batch.y if self.zero_mean else batch.y - batch.y[:, :1], GIVEN, predicted)
        return factors, predicted

    def _sums(
        self, covariance: Covariance, error: Floats, batches: Iterable[Batch]
    ) -> tuple[float, Floats, Floats]:
        model = covariance.tables
        value, sums, waves = 0.0, LagSums.zeros(model), wave_space(model, ROWS)
        pairs, tiles = lanes.scratch("pairs", ROWS, ROWS), lanes.scratch("tiles", 2, TILE, TILE)
        for batch in batches:
            factors, predicted = self._predict(covariance, batch)
            value += log_likelihood(factors, predicted, batch, error)
            for k, x in enumerate(batch.x):
                weight = batch.weight[k]
                pair_weights(factors[k], predicted[k], weight, 0, GIVEN, tiles, sums.totals, pairs)
                if covariance.basis.exact and batch.half is not None:
                    add_mean_moments(model, x, batch.half[k], pairs, waves, sums)
                else:
                    add_moments(model, x, pairs, (0, ROWS, 0, ROWS), waves, sums)
        return value, *sums

    def _information(
        self, covariance: Covariance, derivatives: Derivatives, batches: Iterable[Batch]
    ) -> Floats:
        parts, total = [(derivatives, (0, ROWS, 0, ROWS))], np.zeros((derivatives.parameters,) * 2)
        for batch in batches:
            factors = self._factors(covariance, batch)
            total += information_of(
                parts, factors, batch.x, batch.present, batch.weight, self.informing
            )
        return total

    @cached_property
    def _points(self) -> float:
        return float(self.blocks.weight @ self.blocks.layout.present[:, GIVEN:].sum(axis=1))

    @cached_property
    def _gatherers(self) -> list[Callable[[], Batch]]:
        """Each returns one batch."""
        each = [partial(self.blocks.batch, which) for which in slices(len(self.blocks))]
        return [cache(own) if len(each) <= _KEPT_BATCHES else own for own in each]

    def _over_batches(self, work: Callable[[Iterable[Batch]], Any]) -> list[Any]:
        """Share the batches among tasks, in a way that does not depend on who runs them."""
        if len(self._gatherers) < THREADED:
            return [work(map(call, self._gatherers))]
        shares = [map(call, self._gatherers[first::TASKS]) for first in range(TASKS)]
        return list(self.map(work, shares))


def log_likelihood(factors: Floats, predicted: Floats, batch: Batch, error: Floats) -> float:
    """Return that of a batch's predicted rows, and write each one's `error` to its node.

    The batch's rows are the last of the factors'. Any before them are given too.
    """
    present = batch.present[:, GIVEN:]
    own = slice(-present.shape[1], None)
    errors, scales = predicted[:, 0, own], np.einsum("giil->gil", factors)[:, own]
    error[batch.rows[:, GIVEN:][present]] = errors[present]
    return float(np.vdot(batch.weight * present, np.log(scales) - errors**2 / 2))
