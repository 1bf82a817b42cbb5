"""What is believed of a spectrum before the data are seen.

    log f(ω) = level - (γ/2) log(knee² + ω²) + (β/2) log(1 + knee²/ω²) + d(ω)

The first parts fall as ω^(-β) below the knee and as ω^(-γ) above it. The free form d is zero from
the cutoff up, so γ is exactly the tail's rate. From band to band its slope keeps nine tenths of
itself and gains a normal step. The marginal likelihood chooses the knee, β and the roughness.

`Slots` names the parameters. Frequencies are in cutoffs.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.parameters import Slots
from xspectral._linear.quadratic import solve
from xspectral._model.bands import ZERO_EXTENT, band_layout

_RATE_RANGE = (1.02, 16.0)
_RATE = (3.3, 1.5)  # The typical one, and the spread of log(γ - 1).
# Means hardly show the tail, and a smooth guess at it would claim to know what lies inside them.
_RATE_BEFORE_AVERAGING = (1.8, 0.5)
_TYPICAL_ROUGHNESS, _ROUGHNESS_SPREAD = 0.12, 1.2  # The spread is of its logarithm.
_SLOPE_MEMORY = 0.9  # Below 1, so that d levels off where no data hold it.
# Values of β, and their odds. Long memory is common in nature, but each share given to it costs
# accuracy where the spectrum does level off.
_MEMORIES, _MEMORY_ODDS = np.array([0, 0.5, 1]), np.array([1, 0.15, 0.15])
_ROUGHNESS_RANGE = (0.002, 1.5)
_SMALLEST_NUGGET = 1e-20
# Of the log knee and the log roughness. A quadratic likelihood holds only nearby.
_CHANGES = np.linspace(-1.1, 1.1, 23)


class Penalty(NamedTuple):
    """Minus the log prior, with its gradient and Gauss-Newton curvature."""

    value: float
    gradient: Floats
    curvature: Floats


@dataclass(frozen=True)
class Prior:
    """Normal second differences, and normal beliefs about single parameters, within bounds."""

    free: int
    mean: Floats
    precision: Floats
    lower: Floats
    upper: Floats
    log_knee: float
    roughness: float = _TYPICAL_ROUGHNESS
    memory: float = 0.0
    """β."""
    memory_error: float = 0.0
    roughness_error: float = 0.0
    """Of its logarithm."""
    stride: float = 0.0
    """The last change of that logarithm."""
    averaged: bool = False
    """Whether the values are means over intervals."""

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.free)

    def penalty(self, parameters: Floats) -> Penalty:
        score, precision, value = self._single_beliefs(parameters)
        matrix, centre, curvature = self._free_form
        steps = matrix @ parameters - centre
        return Penalty(
            value + float(steps @ steps) / 2, steps @ matrix - score, curvature + np.diag(precision)
        )

    def loose_precision(self, parameters: Floats) -> Floats:
        """Return the prior's precision once the knee, β and the roughness are uncertain."""
        looser = replace(self, roughness=self.roughness * np.exp(self.roughness_error))
        geometry, knee = _geometry(self.free), np.exp(2 * self.log_knee)
        by_knee = (self.memory - parameters[self.slots.decay_rate]) / (1 + geometry.squares / knee)
        along = np.zeros((2, len(parameters)))
        along[0, self.slots.log_weights] = by_knee * geometry.knee_spread
        by_memory = -_shapes(self.free, self.log_knee) - geometry.log_omega
        along[1, self.slots.log_weights] = by_memory * self.memory_error
        link = along @ looser._free_form[2]
        explained = link.T @ solve(link @ along.T + np.eye(2), link)
        return looser.penalty(parameters).curvature - explained

    def adapted(self, parameters: Floats, gradient: Floats, information: Floats) -> Self:
        """Move the knee, β and the roughness to their means under a quadratic likelihood."""
        free, geometry, rate = self.free, _geometry(self.free), self.slots.decay_rate
        gradient, information = self._marginal(parameters, gradient, information)
        sizes, axes = np.linalg.eigh(information[:-1, :-1])
        sizes, score, link = np.maximum(sizes, 0), gradient[:-1] @ axes, information[-1, :-1] @ axes

        knees = (self.log_knee + _CHANGES).clip(geometry.log_lowest - 1, 0)
        choices = (self.roughness * np.exp(_CHANGES[::2])).clip(*_ROUGHNESS_RANGE)
        rotated, memories = geometry.differences.T @ axes, _MEMORIES[:, None, None]
        by_rate, by_memory = _shapes(free, knees[:, None]) @ rotated, geometry.log_omega @ rotated
        steps = (parameters[self.slots.log_weights] - geometry.log_extents) @ rotated
        steps = steps + memories * by_memory - (parameters[rate] - memories) * by_rate
        inflation, straight = 1 + sizes[:, None] * choices**2, score + sizes * steps
        variance = choices**2 / inflation

        # Twice the log marginal likelihood of each (β, knee, roughness), and of its prior.
        belief = straight**2 @ variance - np.log(inflation).sum(axis=0)
        belief -= (steps * (score + straight)).sum(axis=2, keepdims=True)
        if self.lower[rate] < parameters[rate] < self.upper[rate]:
            # γ trades against the knee, so it is integrated out under each.
            tilt = link + sizes * by_rate
            slope = gradient[-1] + (by_rate * score + steps * tilt).sum(axis=2, keepdims=True)
            curve = information[-1, -1] + (by_rate * (tilt + link)).sum(axis=1, keepdims=True)
            curve = np.maximum(curve - tilt**2 @ variance, 1e-3)
            belief += (slope - (straight * tilt) @ variance) ** 2 / curve - np.log(curve)
        belief -= (np.log(choices / _TYPICAL_ROUGHNESS) / _ROUGHNESS_SPREAD) ** 2
        belief -= ((knees[:, None] - geometry.log_lowest / 2) / geometry.knee_spread) ** 2
        weights = np.exp((belief - belief.max()) / 2) * _MEMORY_ODDS[:, None, None]
        weights /= weights.sum()
        chances, by_size = weights.sum(axis=(1, 2)), weights.sum(axis=(0, 1))
        # Weighed by its bare chance, the mere possibility of long memory would lift the lowest
        # frequencies of every short record. The band allows for it in full.
        memory, roughness = _MEMORIES @ chances**2 / (chances @ chances), choices @ by_size
        # Where the roughness turns back, it goes half as far as before at most, so that it settles.
        stride = np.log(roughness / self.roughness)
        if stride * self.stride < 0:
            stride = np.sign(stride) * min(abs(stride), abs(self.stride)) / 2
        return replace(
            self,
            stride=stride,
            log_knee=knees @ weights.sum(axis=(0, 2)),
            roughness=self.roughness * np.exp(stride),
            memory=memory,
            # The data narrow it again in `loose_precision`, so it starts wider than they leave it.
            memory_error=np.sqrt(2 * (_MEMORIES - memory) ** 2 @ chances),
            roughness_error=np.sqrt(np.log(choices / roughness) ** 2 @ by_size),
        )

    def with_line(self, line: Floats, span: float, spreads: Floats | None = None) -> Self:
        """Add beliefs about a line near the proposed one, by default vague ones."""
        variance, frequency, width, _ = line
        slack = 5 * width / frequency
        spreads = np.array([3, slack / 5, 2, 1.5]) if spreads is None else spreads
        lower = [variance * 1e-4, frequency / (1 + slack), 1e-6 / span, 0.03 / frequency]
        upper = [variance * 1e6, frequency * (1 + slack), frequency / 2, 1e3 / frequency]
        return replace(
            self,
            mean=np.append(self.mean, np.log(line)),
            precision=np.append(self.precision, spreads**-2.0),
            lower=np.append(self.lower, np.log(lower)),
            upper=np.append(self.upper, np.log(upper)),
        )

    def keeping(self, kept: np.ndarray) -> Self:
        """Drop the parameters where `kept` is false."""
        mean, precision, lower, upper = (
            values[kept] for values in (self.mean, self.precision, self.lower, self.upper)
        )
        return replace(self, mean=mean, precision=precision, lower=lower, upper=upper)

    def _single_beliefs(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        """Return the score, precision and penalty of the beliefs about single parameters."""
        offset, precision = self.mean - parameters, self.precision.copy()
        excess = float(parameters[rate := self.slots.decay_rate]) - 1
        typical, spread = _RATE_BEFORE_AVERAGING if self.averaged else _RATE
        offset[rate] = excess * math.log((typical - 1) / excess)
        precision[rate] = (spread * excess) ** -2
        score = precision * offset
        return score, precision, float(score @ offset) / 2

    def _marginal(
        self, parameters: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """Return the quadratic in the steps of the free form and γ, the rest integrated out."""
        free, (score, precision, _) = self.free, self._single_beliefs(parameters)
        varying = (self.lower < parameters) & (parameters < self.upper)
        varying[: free + 1] = True
        axes = np.eye(len(parameters))[:, varying]
        axes[:free, : free - 1] = _geometry(free).sums
        axes[:, free - 1], axes[:, free] = axes[:, free], np.arange(len(axes)) < free
        gradient = (gradient + score) @ axes
        information = axes.T @ (information + np.diag(precision)) @ axes
        explained = solve(information[free:, free:], information[free:, :free])
        return (
            gradient[:free] - gradient[free:] @ explained,
            information[:free, :free] - information[:free, free:] @ explained,
        )

    @cached_property
    def _free_form(self) -> tuple[Floats, Floats, Floats]:
        """A, b and AᵀA, where Aθ - b are the steps of the free form over their spread."""
        geometry, shapes = _geometry(self.free), _shapes(self.free, self.log_knee)
        differences = geometry.differences / self.roughness
        matrix = np.zeros((self.free - 1, len(self.mean)))
        matrix[:, self.slots.log_weights] = differences
        matrix[:, self.slots.decay_rate] = -differences @ shapes
        centre = geometry.log_extents - self.memory * (geometry.log_omega + shapes)
        return matrix, differences @ centre, matrix.T @ matrix


def smooth_prior(
    free: int, log_knee: float, decay_rate: float | None, nugget: float | None
) -> Prior:
    """Return the prior of a spectrum with no lines. A value that is given is held fixed."""
    rates = _RATE_RANGE if decay_rate is None else (decay_rate, decay_rate)
    nuggets = (_SMALLEST_NUGGET, 1e3) if nugget is None else (nugget, nugget)
    lower = Slots.pack(np.full(free, -np.inf), rates[0], nuggets[0])
    upper = Slots.pack(np.full(free, np.inf), rates[1], nuggets[1])
    mean, precision = np.zeros((2, len(lower)))
    precision[Slots(free).tail_level] = 1e-4
    log_knee = float(np.clip(log_knee, _geometry(free).log_lowest, 0))
    return Prior(free, mean, precision, lower, upper, log_knee)


def smooth_log_weights(
    free: int, log_knee: float | Floats, decay_rate: float | Floats, memory: float | Floats = 0.0
) -> Floats:
    """Return those of a spectrum with no free form, and a level of zero."""
    geometry = _geometry(free)
    slow = geometry.log_extents - memory * geometry.log_omega
    return slow + (decay_rate - memory) * _shapes(free, log_knee)


class _Geometry(NamedTuple):
    squares: Floats
    log_omega: Floats
    """ω² and log ω of each band."""
    log_lowest: float
    knee_spread: float
    """The prior one of its logarithm: it may lie anywhere among the bands."""
    log_extents: Floats
    """Log weights of a white spectrum."""
    sums: Floats
    """Turns the steps of the free form into d."""
    differences: Floats
    """Turns d, plus any constant, into its steps."""


@lru_cache(maxsize=64)
def _geometry(free: int) -> _Geometry:
    centres = band_layout(free, 0)[0][1:]
    log_extents = np.log(np.append(ZERO_EXTENT * centres[0], centres))
    slopes = -np.diff(np.eye(free)[[*range(free), -1]], axis=0)
    differences = slopes[:-1] - _SLOPE_MEMORY * slopes[1:]
    sums = np.vstack([np.linalg.inv(differences[:, :-1]), np.zeros(free - 1)])
    squares = np.append(centres[0] / 2, centres) ** 2
    log_omega, lowest = np.log(squares) / 2, float(np.log(centres[0]))
    return _Geometry(squares, log_omega, lowest, (1 - lowest) / 2, log_extents, sums, differences)


def _shapes(free: int, log_knee: float | Floats) -> Floats:
    """Return -log(knee² + ω²)/2 at each band, from its value at the cutoff."""
    knee = np.exp(2 * log_knee)
    return -np.log((knee + _geometry(free).squares) / (knee + 1)) / 2
