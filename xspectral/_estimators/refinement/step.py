"""One step of Fisher scoring.

The covariance is linear in the weights and the nugget, and in those terms the gradient points
straight at the optimum. The prior is normal in the log weights. So a step takes the likelihood as
quadratic in the linear change, and solves for the log weights by Gauss-Newton. That follows the
curved valley along which the nugget trades against the tail.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.likelihood import Score
from xspectral._estimators.refinement.prior import Prior
from xspectral._estimators.refinement.quadratic import bounded_step
from xspectral._model.bands import SPACING

REACH = 3.0
"""The most that a step may change a log weight."""
_CORRECTIONS = 4


@dataclass(frozen=True)
class Surroundings:
    """The penalised likelihood near one value of the parameters."""

    covariance: Covariance
    prior: Prior
    score: Score
    information: Floats

    def best_step(self, reach: float) -> Floats:
        """Return the best change of the parameters whose `length` is about `reach` at most."""
        low, high = self._bounds(reach)
        step, squares = np.zeros(len(low)), self._units**2
        value, pull, curvature = self._model(step)
        damping = 0.0
        for _ in range(40):
            move = bounded_step(curvature + np.diag(damping * squares), pull, low, high)
            if self.length(move) <= reach:
                break
            damping = max(4 * damping, 0.1 * float(abs(pull @ move) / (squares @ move**2)))

        for _ in range(_CORRECTIONS):
            promised = pull @ move / 2
            trial = step + move
            outcome, trial_pull, trial_curvature = self._model(trial)
            gain = outcome - damping * float(squares @ trial**2) / 2 - value
            if step.any() and gain < 0:
                move = move / 3
                continue
            step, value = trial, value + gain
            if abs(gain - promised) < 0.02 + 0.02 * promised:
                break
            pull = trial_pull - damping * squares * step
            curvature = trial_curvature + np.diag(damping * squares)
            move = bounded_step(
                curvature, pull, np.minimum(low - step, 0), np.maximum(high - step, 0)
            )
            move *= min(1, reach / 2 / (self.length(move) + 1e-30))
        return step

    def length(self, step: Floats) -> float:
        """Return the largest change, in terms comparable with that of a log weight."""
        return float(np.abs(step * self._units).max())

    def effect(self, step: Floats) -> float:
        """Return half the squared length of a step in standard errors."""
        change = self._linear_change(step)[0]
        return float(change @ self.information @ change / 2)

    def _linear_change(self, step: Floats) -> tuple[Floats, Floats]:
        """Return the multiples of ∂K/∂θ that best make up a step's effect, and their Jacobian."""
        free = self.prior.free
        growth = np.ones(len(step))
        growth[:free] = np.exp(step[:free])
        growth[free + 2 :] = np.repeat(np.exp(step[free + 2 :: 4]), 4)
        change = np.where(self._logarithmic, growth - 1, growth * step)
        jacobian, tail = np.diag(growth), slice(free - 1, free + 1)
        here, above = (self._tail_change(step[free] + shift) for shift in (0, 1e-6))
        change[tail] = growth[free - 1] * here - [1, 0]
        jacobian[tail, free - 1] = growth[free - 1] * here
        jacobian[tail, free] = growth[free - 1] * (above - here) / 1e-6
        return change, jacobian

    def _model(self, step: Floats) -> tuple[float, Floats, Floats]:
        """Return the value, gradient and curvature of the model after a step."""
        change, jacobian = self._linear_change(step)
        penalty = self.prior.penalty(self.covariance.parameters + step)
        remaining = self.score.gradient - self.information @ change
        pull = remaining @ jacobian
        return (
            float((self.score.gradient + remaining) @ change) / 2 - penalty.value,
            pull - penalty.gradient,
            jacobian.T @ self.information @ jacobian + penalty.curvature,
        )

    def _tail_change(self, rate_step: float) -> Floats:
        """Match the variance and mean log frequency of the tail after a change of its rate."""
        excess = self.covariance.parameters[self.prior.free] - 1
        before, after = 1 / np.expm1(SPACING * np.array([excess, excess + rate_step]))
        tilt = (before - after) / (before * (1 + before))
        return (1 + after) / (1 + before) * np.array([1 + tilt * before, tilt / SPACING])

    def _bounds(self, reach: float) -> tuple[Floats, Floats]:
        parameters, rate = self.covariance.parameters, self.prior.free
        low, high = self.prior.lower - parameters, self.prior.upper - parameters
        low[rate] = max(low[rate], -0.7 * (parameters[rate] - 1))
        # The nugget may fall steeply, but not to nothing before the spectrum has had its say.
        if self.score.noise_share > 0.02 or reach < REACH / 4:
            low[rate + 1] = max(low[rate + 1], parameters[rate + 1] * np.expm1(-reach))
        # It may rise by any factor, until steps begin to fail.
        if reach < REACH / 4:
            size = max(parameters[rate + 1], self.score.nugget_information**-0.5)
            high[rate + 1] = min(high[rate + 1], reach * size)
        return np.minimum(low, 0), np.maximum(high, 0)

    @cached_property
    def _logarithmic(self) -> np.ndarray:
        """Which parameters are the logs of variances."""
        index = np.arange(len(self.score.gradient)) - self.prior.free
        return (index < 0) | (index % 4 == 2)

    @cached_property
    def _units(self) -> Floats:
        units, free = np.ones(len(self.score.gradient)), self.prior.free
        units[free], units[free + 1] = 3 / (self.covariance.parameters[free] - 1), 0
        _, frequency, width, _ = self.covariance.lines.T
        units[free + 3 :: 4] = frequency / (width + 2 / self.covariance.basis.lags[-1, -1])
        return units
