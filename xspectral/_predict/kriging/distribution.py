"""The distribution of what is predicted, from which its variance, quantiles and draws all come.

It is normal with a log-normal variance, since the local scale is uncertain. It may lie on either
side of a jump, and a new observation may be a spike.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.points import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SPREADS = np.linspace(0, 2, 41)  # As standard deviations.
_BISECTIONS = 36


@dataclass(frozen=True)
class Distribution:
    """At some targets."""

    mean: Floats
    core: Floats
    """The variance, but for the jump and the spikes."""
    spread: Floats
    """The variance of the logarithm of `core`."""
    jump: Floats
    chance: Floats
    """That the target lies past the jump."""
    spike_share: float = 0.0
    spike_variance: float = 0.0

    @property
    def variance(self) -> Floats:
        either_side = self.jump**2 * self.chance * (1 - self.chance)
        return self.core + either_side + self.spike_share * self.spike_variance

    def quantiles(self, levels: tuple[float, ...]) -> Floats:
        """Return them with shape (levels, targets)."""
        found = np.empty((len(levels), len(self.mean)))
        mixed = np.flatnonzero((self.jump * self.chance != 0) | (self.spike_share > 0))
        for row, level in zip(found, levels, strict=True):
            row[:] = np.sqrt(self.core) * np.interp(np.sqrt(self.spread), _SPREADS, _table(level))
            if 0 < level < 1 and len(mixed):
                for own in batches(len(mixed)):
                    row[mixed[own]] = _solve(level, *self._components(mixed[own]))
        return self.mean + found

    def _components(self, rows: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """Return the weights, means and standard deviations of a mixture of normals."""
        core, chance = self.core[rows, None], self.chance[rows, None]
        variances, weights = core * _factors(self.spread[rows]), _WEIGHTS
        if self.spike_share:
            variances = np.hstack([variances, core + self.spike_variance])
            weights = np.append(weights * (1 - self.spike_share), self.spike_share)
        means = np.broadcast_to(-chance * self.jump[rows, None], variances.shape)
        if not chance.any():
            return weights, means, np.sqrt(variances)
        weights = np.hstack([weights * (1 - chance), weights * chance])
        means = np.hstack([means, means + self.jump[rows, None]])
        return weights, means, np.sqrt(np.tile(variances, 2))


@cache
def _table(level: float) -> Floats:
    """Return the quantile for each of `_SPREADS`, if the variance has a mean of one."""
    from scipy.special import ndtri

    table = np.full(len(_SPREADS), ndtri(level))
    if 0 < level < 1 and level != 0.5:
        deviations = np.sqrt(_factors(_SPREADS[1:] ** 2))
        table[1:] = _solve(level, _WEIGHTS, np.zeros_like(deviations), deviations)
    return table


def _factors(spread: Floats) -> Floats:
    return np.exp(np.sqrt(spread)[:, None] * _NODES - spread[:, None] / 2)


def _solve(level: float, weights: Floats, means: Floats, deviations: Floats) -> Floats:
    """Return the quantile of each row's mixture. It lies among those of the components."""
    from scipy.special import ndtr, ndtri

    deviations = np.maximum(deviations, np.finfo(float).tiny)
    own = means + deviations * ndtri(level)
    low, high = own.min(axis=1), own.max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            below = (weights * ndtr((middle[:, None] - means) / deviations)).sum(axis=1) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
