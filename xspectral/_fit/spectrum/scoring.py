"""Fisher scoring of the penalised likelihood, with a trust region."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.likelihood import Score
from xspectral._fit.spectrum.prior import Prior
from xspectral._fit.spectrum.step import MAX_RADIUS, QuadraticModel, RecordScaling
from xspectral._fit.spectrum.whittle import BinTerm
from xspectral._linear.blocks import Blocks
from xspectral._linear.quadratic import log_determinant

MAX_STEPS = 60
# The information is computed anew once a log weight, or the noise's share, has changed this much.
# Sooner saves a few steps, but the information costs more than a step does.
_STALE, _STALE_SHARE = 1.5, 0.2
# After this many steps the prior is held, and the tolerance has doubled. A search that creeps is on
# a record unlike the model, whose standard errors are larger than it thinks.
_PATIENCE = 12
# A last step that is shorter than this is taken on trust, which saves one evaluation. A longer one
# can leave the curved valley between nugget and tail.
_TRUSTED = 0.5


@dataclass(frozen=True)
class State:
    """A point of the search."""

    covariance: Covariance
    prior: Prior

    @property
    def parameters(self) -> Floats:
        return self.covariance.parameters

    def at(self, parameters: Floats, prior: Prior) -> Self:
        inside = parameters.clip(prior.lower, prior.upper)
        return type(self)(replace(self.covariance, parameters=inside), prior)

    @cached_property
    def penalty(self) -> float:
        return self.prior.penalty(self.parameters).value

    def moved(self, step: Floats) -> Self:
        return self.at(
            stepped(self.parameters, step, self.prior.lower, self.prior.upper), self.prior
        )

    def mended(self, information: Floats, score: Score) -> Floats:
        """Mend the nugget's information where the sample of blocks has it far wrong.

        A small error is left, since mending one entry would bend the valley of nugget and tail.
        """
        nugget, scale = self.prior.slots.nugget, np.ones(len(information))
        if 2 / 3 < (ratio := score.nugget_information / information[nugget, nugget]) < 3 / 2:
            return information
        scale[nugget] = np.sqrt(min(ratio, 1))
        mended = information * scale * scale[:, None]
        mended[nugget, nugget] = score.nugget_information
        return mended

    def adapted(self, gradient: Floats, information: Floats) -> Self:
        """Adapt the prior to a quadratic log-likelihood."""
        return type(self)(
            self.covariance, self.prior.adapted(self.parameters, gradient, information)
        )

    def quadratic(self, score: Score, information: Floats) -> QuadraticModel:
        scaling = RecordScaling(self.covariance, self.prior, score)
        return QuadraticModel(
            self.parameters, self.prior.penalty, score.gradient, information, scaling
        )

    def with_nugget(self, nugget: float) -> Self:
        parameters = self.parameters.copy()
        parameters[self.prior.slots.nugget] = nugget
        return self.at(parameters, self.prior)

    def with_nugget_between(self, least: float, most: float) -> Self:
        lower, upper = self.prior.lower.copy(), self.prior.upper.copy()
        lower[self.prior.slots.nugget], upper[self.prior.slots.nugget] = least, most
        return self.at(self.parameters, replace(self.prior, lower=lower, upper=upper))

    def with_line(self, line: Floats, span: float) -> Self:
        return self.at(np.append(self.parameters, np.log(line)), self.prior.with_line(line, span))

    def without_line(self, line: int) -> Self:
        kept = self.prior.slots.without_line(line, len(self.parameters))
        return self.at(self.parameters[kept], self.prior.keeping(kept))


@dataclass(frozen=True)
class Ascent[Point: Any]:
    """Where a search ended. The likelihood was last evaluated a short step before, at `scored`.

    A point is a `State`, or that of two records, which has the same methods.
    """

    state: Point
    scored: Point
    score: Any
    information: Floats
    fresh: bool
    """Whether the information was computed close to the end."""
    converged: bool
    blocks: Blocks

    def evidence(self: Optimum) -> float:
        """Return the log marginal likelihood, by Laplace's method, up to a constant."""
        prior = self.scored.prior
        penalty = prior.penalty(self.scored.parameters)
        counted = prior.lower < prior.upper
        counted[prior.slots.nugget] = False
        before, after = (
            log_determinant(matrix[counted][:, counted])
            for matrix in (penalty.curvature, penalty.curvature + self.information)
        )
        return self.score.value - penalty.value + (before - after) / 2


Optimum = Ascent[State]


def maximise[Point: Any](
    state: Point,
    likelihood: Any,
    sampled: Any,
    tolerance: float,
    limit: int = MAX_STEPS,
    beyond: Callable[[Any, Floats], BinTerm] | None = None,
    start: Any = None,
) -> Ascent[Point]:
    """Climb until a step would move less than `tolerance`, in units of log-likelihood.

    `likelihood` gives the `score`, and `sampled` the `information`, which needs less precision.
    `beyond` gives a term that steers the search too, but is no part of the result.
    """
    score = start or likelihood.score(state.covariance)
    information, informed = sampled.information(state.covariance), (state, score)
    radius, gain = MAX_RADIUS, 0.0
    for count in range(limit + 1):
        exact = state.mended(information, score)
        term = beyond(state.covariance, exact) if beyond else None
        both = replace(score, gradient=score.gradient + term.gradient) if term else score
        curvature = exact + term.information if term else exact
        if gain >= 0 and count < _PATIENCE:
            state = state.adapted(both.gradient, curvature)
        model = state.quadratic(both, curvature)
        step = model.best_step(radius)
        trial, size, moved = state.moved(step), model.length(step), model.effect(step)
        drift = max(
            model.length(trial.parameters - informed[0].parameters) / _STALE,
            abs(informed[1].noise_share - score.noise_share) / _STALE_SHARE,
        )
        slack = 1 + (count / _PATIENCE) ** 2
        bar = slack * tolerance
        # A step that the trust region cut short says nothing, unless it promises little too.
        last = moved < bar and size < slack and (size < radius / 4 or model.promise(step) < bar)
        if (last and size < _TRUSTED) or (count == limit and not last):
            break

        outcome = likelihood.score(trial.covariance)
        rise = outcome.value - score.value + (term.gain(trial.covariance) if term else 0)
        gain = -1 if np.isnan(gain := rise + state.penalty - trial.penalty) else gain
        if last:
            trial = trial if gain > -bar else state
            break
        if gain > moved / 4:
            radius = min(2 * radius, MAX_RADIUS)
        else:
            radius = np.clip(size, radius / 5, radius) / 2.5
        if gain < 0:
            continue
        state, score = trial, outcome
        if drift > 1 or abs(informed[1].noise_share - score.noise_share) > _STALE_SHARE:
            information, informed = sampled.information(state.covariance), (state, score)
    end, fresh = trial if last else state, last and drift < 1 / 2
    return Ascent(end, state, score, exact, fresh, last, likelihood.blocks)


def stepped(parameters: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
    """Take a step. One that ends on a bound must be exactly there, whatever the rounding."""
    moved, slack = parameters + step, 1e-9 * np.abs(step)
    return np.where(moved <= lower + slack, lower, np.where(moved >= upper - slack, upper, moved))
