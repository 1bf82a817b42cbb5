"""One step of Fisher scoring.

The covariance is linear in the weights and the nugget, and in those terms the gradient points
straight at the optimum. The prior is normal in the log weights. So a step takes the likelihood as
quadratic in the linear change, and solves for the log weights by Gauss-Newton. That follows the
curved valley along which the nugget trades against the tail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.likelihood import Score
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.prior import Penalty, Prior
from xspectral._linear.quadratic import bounded_step
from xspectral._model.bands import SPACING

MAX_RADIUS = 3.0
"""Of the trust region, in log weights. A larger one saves steps, but more of them fail."""
_PASSES = 4  # Of Gauss-Newton. They cost no likelihood, but seldom gain after these.


class Scaling(Protocol):
    """How steps in a model's parameters are measured, bounded, and felt by the likelihood."""

    @property
    def units(self) -> Floats:
        """What a unit change of each parameter counts as, beside that of a log weight."""

    def bounds(self, radius: float) -> tuple[Floats, Floats]: ...

    def linear_change(self, step: Floats) -> tuple[Floats, Floats]:
        """Return the multiples of ∂K/∂θ that best make up a step's effect, and their Jacobian."""


@dataclass(frozen=True)
class QuadraticModel:
    """What the trust region takes the penalised likelihood to be, near some parameters."""

    parameters: Floats
    penalty: Callable[[Floats], Penalty]
    gradient: Floats
    information: Floats
    scaling: Scaling

    def best_step(self, radius: float) -> Floats:
        """Return the best change of the parameters whose `length` is about `radius` at most."""
        low, high = self.scaling.bounds(radius)
        step, squares = np.zeros(len(low)), self.scaling.units**2
        prior, damping = self.penalty(self.parameters), 0.0
        start = value = -prior.value
        gradient, curvature = self.gradient - prior.gradient, self.information + prior.curvature
        for _ in range(40):
            move = bounded_step(curvature + np.diag(damping * squares), gradient, low, high)
            if self.length(move) <= radius:
                break
            damping = max(4 * damping, 0.1 * float(abs(gradient @ move) / (squares @ move**2)))

        for _ in range(_PASSES):
            promised = gradient @ move / 2
            trial = step + move
            outcome, trial_gradient, trial_curvature = self._after(trial)
            gain = outcome - damping * float(squares @ trial**2) / 2 - value
            if step.any() and gain < 0:
                move = move / 3
                continue
            step, value = trial, value + gain
            if abs(gain - promised) < 0.02 + 0.02 * promised:
                break
            gradient = trial_gradient - damping * squares * step
            curvature = trial_curvature + np.diag(damping * squares)
            move = bounded_step(
                curvature, gradient, np.minimum(low - step, 0), np.maximum(high - step, 0)
            )
            move *= min(1, radius / 2 / (self.length(move) + 1e-30))
        for _ in range(_PASSES if value < start else 0):
            # The first move went so far round a bend that the corrections could not mend it.
            step = step / 2
            if self._after(step)[0] > start:
                break
        return step

    def length(self, step: Floats) -> float:
        """Return the largest change, in terms comparable with that of a log weight."""
        return float(np.abs(step * self.scaling.units).max())

    def effect(self, step: Floats) -> float:
        """Return half the squared length of a step in standard errors."""
        change = self.scaling.linear_change(step)[0]
        return float(change @ self.information @ change / 2)

    def promise(self, step: Floats) -> float:
        """Return what a step should add to the penalised log-likelihood."""
        return self._after(step)[0] + self.penalty(self.parameters).value

    def _after(self, step: Floats) -> tuple[float, Floats, Floats]:
        """Return the value, gradient and curvature of the model after a step."""
        change, jacobian = self.scaling.linear_change(step)
        penalty = self.penalty(self.parameters + step)
        remaining = self.gradient - self.information @ change
        gradient = remaining @ jacobian
        return (
            float((self.gradient + remaining) @ change) / 2 - penalty.value,
            gradient - penalty.gradient,
            jacobian.T @ self.information @ jacobian + penalty.curvature,
        )


@dataclass(frozen=True)
class RecordScaling:
    """The `Scaling` of one record's parameters."""

    covariance: Covariance
    prior: Prior
    score: Score

    def linear_change(self, step: Floats) -> tuple[Floats, Floats]:
        slots, growth = self.prior.slots, np.ones(len(step))
        growth[slots.log_weights] = np.exp(step[slots.log_weights])
        if len(self.covariance.lines):
            growth[slots.lines] = np.repeat(np.exp(step[slots.of_lines(Line.VARIANCE)]), len(Line))
        change = np.where(self._logarithmic, growth - 1, growth * step)
        jacobian, level = np.diag(growth), float(growth[slots.tail_level])
        here, above = (self._tail_change(float(step[slots.decay_rate]) + by) for by in (0, 1e-6))
        for k, slot in enumerate((slots.tail_level, slots.decay_rate)):
            change[slot] = level * here[k] - (not k)
            jacobian[slot, slots.tail_level] = level * here[k]
            jacobian[slot, slots.decay_rate] = level * (above[k] - here[k]) / 1e-6
        return change, jacobian

    def _tail_change(self, rate_step: float) -> tuple[float, float]:
        """Match the variance and mean log frequency of the tail after a change of its rate."""
        excess = self.covariance.decay_rate - 1
        before = 1 / math.expm1(SPACING * excess)
        after = 1 / math.expm1(SPACING * (excess + rate_step))
        tilt = (before - after) / (before * (1 + before))
        growth = (1 + after) / (1 + before)
        return growth * (1 + tilt * before), growth * tilt / SPACING

    def bounds(self, radius: float) -> tuple[Floats, Floats]:
        parameters = self.covariance.parameters
        rate, nugget = self.prior.slots.decay_rate, self.prior.slots.nugget
        low, high = self.prior.lower - parameters, self.prior.upper - parameters
        low[rate] = max(low[rate], -0.7 * (parameters[rate] - 1))
        # The nugget may fall steeply, but not to nothing before the spectrum has had its say.
        if self.score.noise_share > 0.02 or radius < MAX_RADIUS / 4:
            low[nugget] = max(low[nugget], parameters[nugget] * np.expm1(-radius))
        # It may rise by any factor, until steps begin to fail.
        if radius < MAX_RADIUS / 4:
            size = max(parameters[nugget], self.score.nugget_information**-0.5)
            high[nugget] = min(high[nugget], radius * size)
        return np.minimum(low, 0), np.maximum(high, 0)

    @cached_property
    def _logarithmic(self) -> np.ndarray:
        """Which parameters are the logs of variances."""
        slots, marked = self.prior.slots, np.zeros(len(self.score.gradient), bool)
        marked[slots.log_weights] = marked[slots.of_lines(Line.VARIANCE)] = True
        return marked

    @cached_property
    def units(self) -> Floats:
        units, slots = np.ones(len(self.score.gradient)), self.prior.slots
        units[slots.decay_rate], units[slots.nugget] = 3 / (self.covariance.decay_rate - 1), 0
        _, frequency, width, _ = self.covariance.lines.T
        resolution = 2 / self.covariance.basis.lags[-1, -1]
        units[slots.of_lines(Line.FREQUENCY)] = frequency / (width + resolution)
        return units
