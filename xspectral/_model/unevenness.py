"""How a record departs from one variance and Gaussian errors.

    y(x) = trend + jumps + signal + noise + spikes

The signal and the noise each have a local scale, which multiplies their variance. The law of those
scales is part of the model. Their values belong to the data, and are found again from them.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._model.refined import RefinedModel

Excursions = Literal["signal", "rare", "errors"]
"""What short runs that stand apart are in a record: thin beds, say, or bursts of spikes."""

LEVELS = 16
"""How many values each local scale can take. The cost of finding them grows with its cube."""
GAUSSIAN = 63
"""The degrees of freedom that stand for errors without heavy tails."""
_COMMON_SPIKES = 0.025  # Any more, and a 95% interval that left them out would plainly miss.


@dataclass(frozen=True)
class Chain:
    """A Markov chain, from point to point, over the levels of one scale."""

    shares: Floats
    """How much of the record is at each level."""
    persistence: float
    """About how many points it takes to wander by a factor of e."""

    @property
    def varies(self) -> bool:
        return bool(self.shares.max() < 1)

    @cached_property
    def _generator(self) -> tuple[Floats, Floats]:
        """Return the eigensystem of a walk that has `shares` as its equilibrium, made symmetric."""
        ratio = np.sqrt(self.shares[1:] / self.shares[:-1])
        leaving = np.append(ratio, 0) + np.append(0, 1 / ratio)
        return np.linalg.eigh(np.eye(LEVELS, k=1) + np.eye(LEVELS, k=-1) - np.diag(leaving))

    def transitions(self, spacing: float) -> Floats:
        """Return the chance of going from each row's level to each column's."""
        if not self.varies:
            return np.eye(LEVELS)
        (rates, axes), root = self._generator, np.sqrt(self.shares)
        symmetric = axes * np.exp(rates / (2 * self.persistence * spacing**2)) @ axes.T
        return np.maximum(symmetric * root / root[:, None], 0.0)


@dataclass(frozen=True)
class ScaleLaw:
    """Stochastic volatility of the signal and of the noise, with Student-t errors."""

    lowest: float
    spacing: float
    """The levels are logarithms of a factor on the variance, this far apart."""
    signal: Chain
    noise: Chain
    restart: float
    """The chance, at each point, that both scales change abruptly."""
    degrees_of_freedom: int

    @property
    def levels(self) -> Floats:
        return self.lowest + self.spacing * np.arange(LEVELS)


@dataclass(frozen=True)
class Unevenness:
    """What the fit found, and what it takes to find the same in other data."""

    resolution: float = 0.0
    """The step that the values are rounded to. A change of that size is never a spike or a jump."""
    excursions: Excursions = "rare"
    walk: RefinedModel | None = None
    """A random walk to find features by, where they are too dense for the record's own model."""
    spike_share: float = 0.0
    spike_variance: float = 0.0
    """The mean square of the spikes."""
    scales: ScaleLaw | None = None
    typical: RefinedModel | None = None
    """The spectrum that the scales multiply, where it differs in shape from the average one."""

    @property
    def expected_spikes(self) -> tuple[float, float]:
        """Their share and variance in new observations. Rare ones are not forecast."""
        common = self.spike_share > _COMMON_SPIKES
        return (self.spike_share, self.spike_variance) if common else (0.0, 0.0)


@dataclass(frozen=True)
class Jumps:
    """Offsets in rising order. Each is equally likely anywhere between two neighbouring points."""

    before: Floats = field(default_factory=lambda: np.empty(0))
    after: Floats = field(default_factory=lambda: np.empty(0))
    size: Floats = field(default_factory=lambda: np.empty(0))
    error: Floats = field(default_factory=lambda: np.empty(0))
    p_value: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.size)

    def at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sum of the jumps surely passed, and the size and chance of one in doubt."""
        passed = np.searchsorted(self.after, x, "right")
        level = np.append(0.0, np.cumsum(self.size))[passed]
        before, after = np.append(self.before, np.inf)[passed], np.append(self.after, 0.0)[passed]
        chance = np.divide(x - before, after - before, out=np.zeros(len(x)), where=x > before)
        return level, np.append(self.size, 0.0)[passed], chance

    def mean(self, x: Floats) -> Floats:
        level, size, chance = self.at(x)
        return level + size * chance

    def over(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of their sum, averaged from each `low` to its `high`."""
        first, last = np.searchsorted(self.after, low, "right"), np.searchsorted(self.before, high)
        counts = np.maximum(last - first, 0)
        block = np.repeat(np.arange(len(low)), counts)
        jump = np.arange(len(block)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        # The share of the block that lies past the jump, were that at either end of its step.
        ends = (high[block] - [self.after[jump], self.before[jump]]) / (high - low)[block]
        inside, beyond = np.clip(ends, 0, 1), np.maximum(ends - 1, 0)
        share, square = (
            np.diff(inside**k / k + beyond, axis=0)[0] / np.diff(ends, axis=0)[0] for k in (2, 3)
        )
        size = self.size[jump]
        mean = np.append(0.0, np.cumsum(self.size))[first] + np.bincount(
            block, size * share, len(low)
        )
        variance = np.bincount(block, size**2 * np.maximum(square - share**2, 0), len(low))
        return mean, variance.astype(float)
