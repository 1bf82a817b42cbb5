"""What is believed of a spectrum before the data are seen.

    log f(ω) = level - (γ/2) log(knee² + ω²) + (β/2) log(1 + knee²/ω²) + d(ω)

The first parts fall as ω^(-β) below the knee and as ω^(-γ) above it. The free form d is zero from
the cutoff up, so γ is exactly the tail's rate. From band to band its slope keeps nine tenths of
itself and gains a normal step. The marginal likelihood chooses the knee, β and the roughness.

`Slots` names the parameters. Frequencies are in cutoffs.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._fit.spectrum.parameters import Line, Slots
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
# The power of their chances that weighs them. At 1, the mere possibility of long memory would lift
# the lowest frequencies of every short record. The band allows for it in full.
_DECISIVENESS = 2
_ROUGHNESS_RANGE = (0.002, 1.5)
_SMALLEST_NUGGET = 1e-20

# A quadratic likelihood holds only nearby, so each choice is among values near the present ones.
_ROUGHNESS_CHANGES = np.geomspace(1 / 3, 2.5, 16)
_KNEE_CHANGES = 0.01 * np.sinh(np.linspace(-5.5, 5.5, 31))
_KNEE_WIDTHS = np.gradient(np.eye(len(_KNEE_CHANGES)), axis=0)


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
    averaged: bool = False
    """Whether the values are means over intervals."""

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.free)

    def centre(self, decay_rate: float) -> Floats:
        """Return the log weights of a spectrum with no free form, and a level of zero."""
        return smooth_log_weights(self.free, self.log_knee, decay_rate)

    def penalty(self, parameters: Floats) -> Penalty:
        score, precision, value = self._single_beliefs(parameters)
        second_differences = (
            self._to_second_differences @ parameters - self._centre_second_differences
        )
        return Penalty(
            value + float(second_differences @ second_differences) / 2,
            second_differences @ self._to_second_differences - score,
            self._roughness_precision + np.diag(precision),
        )

    def loose_precision(self, parameters: Floats) -> Floats:
        """Return the prior's precision once the knee, β and the roughness are uncertain."""
        looser = replace(self, roughness=self.roughness * np.exp(self.roughness_error))
        precision, along = looser.penalty(parameters).curvature, np.zeros((2, len(parameters)))
        knees, bands = self.log_knee + np.array([[1e-3], [-1e-3]]), self.slots.log_weights
        above, below = _shapes(self.free, knees) * (parameters[self.slots.decay_rate] - self.memory)
        along[0, bands] = (above - below) / 2e-3 * self._knee_belief[1]
        along[1, bands] = _memory_shapes(self.free, self.log_knee) * self.memory_error
        link = along @ looser._roughness_precision
        return precision - link.T @ np.linalg.solve(link @ along.T + np.eye(2), link)

    def adapted(self, parameters: Floats, gradient: Floats, information: Floats) -> Self:
        """Move the knee, β and the roughness to their means under a quadratic likelihood."""
        free, geometry, rate = self.free, _geometry(self.free), self.slots.decay_rate
        gradient, information = self._marginal(parameters, gradient, information)
        sizes, axes = np.linalg.eigh(information[:-1, :-1])
        sizes, score, link = np.maximum(sizes, 0), gradient[:-1] @ axes, information[-1, :-1] @ axes

        knees = (self.log_knee + _KNEE_CHANGES).clip(geometry.log_lowest - 1, 0)
        choices = (self.roughness * _ROUGHNESS_CHANGES).clip(*_ROUGHNESS_RANGE)
        rotated = geometry.differences.T @ axes
        by_rate = _shapes(free, knees[:, None]) @ rotated
        log_spectrum = parameters[self.slots.log_weights] - geometry.log_extents
        by_memory = _MEMORIES[:, None, None] * (-by_rate - np.log(geometry.squares) / 2 @ rotated)
        second_differences = log_spectrum @ rotated - parameters[rate] * by_rate - by_memory
        inflation = 1 + np.outer(sizes, choices**2)
        variance = choices**2 / inflation

        # Twice the log marginal likelihood of each (β, knee, size), without the free form and γ.
        straight, tilt = score + sizes * second_differences, link + sizes * by_rate
        belief = straight**2 @ variance - np.sum(
            second_differences * (score + straight), axis=2, keepdims=True
        )
        belief -= np.log(inflation).sum(axis=0)
        if self.lower[rate] < parameters[rate] < self.upper[rate]:
            slope = gradient[-1] + np.sum(
                by_rate * score + second_differences * tilt, axis=2, keepdims=True
            )
            curve = information[-1, -1] + np.sum(by_rate * (tilt + link), axis=1, keepdims=True)
            curve = np.maximum(curve - tilt**2 @ variance, 1e-3)
            belief += (slope - (straight * tilt) @ variance) ** 2 / curve - np.log(curve)
        belief -= (np.log(choices / _TYPICAL_ROUGHNESS) / _ROUGHNESS_SPREAD) ** 2
        belief -= ((knees[:, None] - self._knee_belief[0]) / self._knee_belief[1]) ** 2
        belief[
            :, (widths := _KNEE_WIDTHS @ (knees - knees[0])) < 1e-12
        ] = -np.inf  # Copies of a bound.
        weights = np.exp((belief - belief.max()) / 2)
        weights *= (_MEMORY_ODDS[:, None] * widths)[:, :, None]
        weights /= weights.sum()
        chances, by_size = weights.sum(axis=(1, 2)), weights.sum(axis=(0, 1))
        decided = chances**_DECISIVENESS
        memory, roughness = _MEMORIES @ decided / decided.sum(), choices @ by_size
        return replace(
            self,
            log_knee=knees @ weights.sum(axis=(0, 2)),
            roughness=roughness,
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
        squares = precision * offset**2
        # The data fix a pure sinusoid's variance times its width. A normal belief about the width
        # would drag the variance down; a heavy-tailed one lets go.
        if len(own := squares[widths := self.slots.of_lines(Line.WIDTH)]):
            precision[widths] /= 1 + own
            squares[widths] = np.log1p(own)
        return precision * offset, precision, squares.sum() / 2

    def _marginal(
        self, parameters: Floats, gradient: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """Return the quadratic in the log weights' second differences and γ, the rest free."""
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
    def _to_second_differences(self) -> Floats:
        differences = _geometry(self.free).differences / self.roughness
        matrix = np.zeros((self.free - 1, len(self.mean)))
        matrix[:, self.slots.log_weights] = differences
        matrix[:, self.slots.decay_rate] = -differences @ _shapes(self.free, self.log_knee)
        return matrix

    @cached_property
    def _centre_second_differences(self) -> Floats:
        """Those of the part of the centre that no parameter moves."""
        geometry = _geometry(self.free)
        fixed = geometry.log_extents + self.memory * _memory_shapes(self.free, self.log_knee)
        return geometry.differences @ fixed / self.roughness

    @cached_property
    def _roughness_precision(self) -> Floats:
        return self._to_second_differences.T @ self._to_second_differences

    @property
    def _knee_belief(self) -> tuple[float, float]:
        """The mean and spread of the log knee: anywhere among the bands."""
        lowest = _geometry(self.free).log_lowest
        return lowest / 2, (1 - lowest) / 2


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


def smooth_log_weights(free: int, log_knee: float | Floats, decay_rate: float | Floats) -> Floats:
    """Return those of a spectrum with no free form and no long memory, and a level of zero."""
    return _geometry(free).log_extents + decay_rate * _shapes(free, log_knee)


class _Geometry(NamedTuple):
    squares: Floats
    """ω² of each band."""
    log_lowest: float
    log_extents: Floats
    """Log weights of a white spectrum."""
    sums: Floats
    """Turns second differences into d."""
    differences: Floats
    """Turns d, plus any constant, into second differences."""


@lru_cache(maxsize=64)
def _geometry(free: int) -> _Geometry:
    centres = band_layout(free, 0)[0][1:]
    log_extents = np.log(np.append(ZERO_EXTENT * centres[0], centres))
    slopes = -np.diff(np.eye(free)[[*range(free), -1]], axis=0)
    differences = slopes[:-1] - _SLOPE_MEMORY * slopes[1:]
    sums = np.vstack([np.linalg.inv(differences[:, :-1]), np.zeros(free - 1)])
    squares = np.append(centres[0] / 2, centres) ** 2
    lowest = float(np.log(centres[0]))
    return _Geometry(squares, lowest, log_extents, sums, differences)


def _shapes(free: int, log_knee: float | Floats) -> Floats:
    """Return -log(knee² + ω²)/2 at each band, from its value at the cutoff."""
    knee = np.exp(2 * log_knee)
    return -np.log((knee + _geometry(free).squares) / (knee + 1)) / 2


def _memory_shapes(free: int, log_knee: float | Floats) -> Floats:
    """Return log(1 + knee²/ω²)/2 at each band, from its value at the cutoff."""
    return -_shapes(free, log_knee) - np.log(_geometry(free).squares) / 2
