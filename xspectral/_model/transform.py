"""The link between a skewed or bounded quantity and the Gaussian variable that underlies it."""

from dataclasses import dataclass

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.points import Floats

SCORES = np.linspace(-6, 7, 66)
"""Standard normal scores, for means by the trapezoid rule. Unlike Gauss's, it survives a limit."""
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Transform:
    """z = ((y + shift)^power - 1) / power, which is log(y + shift) at a power of zero.

    Beyond the limits, z goes on and y does not.
    """

    power: float | None = None
    """None leaves the values as they are."""
    shift: float = 0.0
    root: bool = False
    """Whether z is the square root itself."""
    top: float = np.inf
    """Above this y + shift the curve goes on straight. Else a heavy tail would have no mean."""
    low: float = -np.inf
    high: float = np.inf
    centre: float = 1.0
    """The y + shift at which z is zero. Values very far from 1 would lose their digits to it."""

    def forward(self, y: Floats) -> Floats:
        if self.power is None:
            return y
        raised = y + self.shift
        curved = np.minimum(raised, self.top)
        with np.errstate(divide="ignore"):
            z = np.log(curved / self.centre)
        if self.power:
            z = np.expm1(self.power * z) * (self.centre**self.power / self.power)
        z += (raised - curved) * self.top ** (self.power - 1)
        return 1 + z / 2 if self.root else z

    def inverse(self, z: Floats) -> Floats:
        if self.power is None:
            return np.clip(z, self.low, self.high)
        curved = np.minimum(z, self.forward(np.array([self.top - self.shift])))
        beyond = (z - curved) / self.slope(np.array([self.top - self.shift]))
        curved = 2 * (curved - 1) if self.root else curved
        if self.power:
            relative = np.maximum(self.power / self.centre**self.power * curved, -1)
            with np.errstate(divide="ignore"):
                curved = np.log1p(relative) / self.power
        return np.clip(self.centre * np.exp(curved) + beyond - self.shift, self.low, self.high)

    def slope(self, y: Floats) -> Floats:
        """Return dz/dy."""
        if self.power is None:
            return np.ones(len(y))
        return np.minimum(y + self.shift, self.top) ** (self.power - 1) / (1 + self.root)

    def table(self, mean: Floats, variance: Floats) -> Floats:
        """Return y at each of the `SCORES` of some normal z."""
        return self.inverse(mean[:, None] + np.sqrt(variance)[:, None] * SCORES)

    def expected(self, mean: Floats, variance: Floats) -> Floats:
        """Return the mean of y."""
        if not variance.any():
            return self.inverse(mean)
        means = [self.table(mean[own], variance[own]) @ WEIGHTS for own in batches(len(mean))]
        return np.clip(np.concatenate(means), self.low, self.high)

    def mean_giving(self, y: Floats, variance: Floats) -> Floats:
        """Undo `expected`. No mean gives a limit itself, and there the steps stop short."""
        wanted, deviation = self.forward(y), np.sqrt(variance) + np.finfo(float).tiny
        z = wanted.copy()
        for own in batches(len(y)):
            for _ in range(_NEWTON_STEPS):
                table = self.table(z[own], variance[own])
                mean = np.clip(table @ WEIGHTS, self.low, self.high)
                # By Stein's lemma, this is the slope of the mean.
                rise = (table - mean[:, None]) @ (WEIGHTS * SCORES) / deviation[own]
                with np.errstate(divide="ignore", invalid="ignore"):
                    step = (wanted[own] - self.forward(mean)) / (rise * self.slope(mean))
                z[own] += np.where(rise > 0, step, 0.0)
                if self.power == 0 and self.low + self.shift <= 0 and self.high == np.inf:
                    break  # The logarithm of the mean is linear in z.
        return z
