"""Fisher scoring of the penalised likelihood, with a trust region."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.likelihood import Likelihood, Score
from xspectral._fit.spectrum.prior import Prior
from xspectral._fit.spectrum.step import MAX_RADIUS, QuadraticModel, RecordScaling
from xspectral._fit.spectrum.whittle import BinTerm
from xspectral._linear.blocks import Blocks
from xspectral._linear.quadratic import inverse_root, log_determinant

MAX_STEPS = 60
# The information is computed anew once a log weight, or the noise's share, has changed this much.
# Sooner saves a few steps, but the information costs more than a step does.
_STALE, _STALE_SHARE = 1.5, 0.2
_WEIGHING_STEPS = 6  # After these the bins' weights are held, or they could swing for ever.
# The tolerance has doubled after this many steps. A search that creeps is on a record unlike the
# model, whose standard errors are larger than it thinks.
_PATIENCE = 12
_ADAPTING_STEPS = 15  # After these the prior is held, so that the search must end.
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

    @property
    def penalty(self) -> float:
        return self.prior.penalty(self.parameters).value

    def moved(self, step: Floats) -> Self:
        return self.at(
            stepped(self.parameters, step, self.prior.lower, self.prior.upper), self.prior
        )

    def mended(self, information: Floats, score: Score) -> Floats:
        return with_exact_nugget(information, self.prior.slots.nugget, score.nugget_information)

    def learnt(self, information: Floats, step: Floats, fall: Floats) -> Floats:
        """One record's information is cheap, and is better computed anew."""
        return information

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
class Optimum:
    """Where a search ended. The likelihood was last evaluated a short step before, at `scored`."""

    state: State
    scored: State
    score: Score
    information: Floats
    converged: bool
    blocks: Blocks

    def evidence(self) -> float:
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

    def uncertainty(self) -> Floats:
        """Return R, where R Rᵀ is the posterior covariance of the parameters."""
        prior = self.state.prior
        varying = prior.lower < prior.upper
        precision = self.information + prior.loose_precision(self.state.parameters)
        return np.eye(len(varying))[:, varying] @ inverse_root(precision[varying][:, varying])


@dataclass
class Relaxation:
    """Damps the changes of the roughness each time that they turn back, so that it settles."""

    factor: float = 1.0
    last: float = 0.0

    def __call__(self, state: State, gradient: Floats, information: Floats) -> State:
        """Adapt the prior to a quadratic log-likelihood."""
        prior = state.prior
        wanted = prior.adapted(state.parameters, gradient, information)
        change = np.log(wanted.roughness / prior.roughness)
        if change * self.last < 0:
            self.factor /= 2
        self.last = change
        return replace(
            state, prior=replace(wanted, roughness=prior.roughness * np.exp(self.factor * change))
        )


class Searchable(Protocol):
    """What `ascend` needs of a point of the search, for one record or two."""

    @property
    def covariance(self) -> Any: ...

    @property
    def parameters(self) -> Floats: ...

    @property
    def penalty(self) -> float: ...

    def moved(self, step: Floats) -> Self: ...

    def mended(self, information: Floats, score: Any) -> Floats: ...

    def learnt(self, information: Floats, step: Floats, fall: Floats) -> Floats:
        """Return the information to go on with, after a step over which the gradient fell so."""

    def quadratic(self, score: Any, information: Floats) -> QuadraticModel: ...


Point = TypeVar("Point", bound=Searchable)


def maximise(
    state: State,
    likelihood: Likelihood,
    sampled: Likelihood,
    tolerance: float,
    limit: int = MAX_STEPS,
    beyond: Callable[[Covariance, Floats], BinTerm] | None = None,
    start: Score | None = None,
) -> Optimum:
    """Find one record's optimum, as `ascend` does."""
    found = ascend(state, Relaxation(), likelihood, sampled, tolerance, limit, beyond, start=start)
    return Optimum(*found, likelihood.blocks)


def ascend(
    state: Point,
    adapt: Callable[[Point, Floats, Floats], Point],
    likelihood: Any,
    sampled: Any,
    tolerance: float,
    limit: int,
    beyond: Callable[[Any, Floats], Any] | None = None,
    stale: float = _STALE,
    start: Any = None,
) -> tuple[Point, Point, Any, Floats, bool]:
    """Climb until a step would move less than `tolerance`, in units of log-likelihood.

    `likelihood` gives the `score`, and `sampled` the `information`, which needs less precision.
    The result holds the fields of an `Optimum`, but for its blocks. `beyond` gives a `BinTerm`
    that steers the search too, but is no part of the result.
    """
    score = start or likelihood.score(state.covariance)
    information, informed = sampled.information(state.covariance), (state, score)
    radius, gain, term = MAX_RADIUS, 0.0, None
    for count in range(limit + 1):
        exact = state.mended(information, score)
        if beyond and count < _WEIGHING_STEPS:
            term = beyond(state.covariance, exact)
        elif term:
            term = term.at(state.covariance)
        both = replace(score, gradient=score.gradient + term.gradient) if term else score
        curvature = exact + term.information if term else exact
        if gain >= 0 and count < _ADAPTING_STEPS:
            state = adapt(state, both.gradient, curvature)
        model = state.quadratic(both, curvature)
        step = model.best_step(radius)
        trial, size, moved = state.moved(step), model.length(step), model.effect(step)
        slack = 1 + (count / _PATIENCE) ** 2
        bar = slack * tolerance
        # A step that the trust region cut short says nothing, unless the last one gained little.
        last = moved < bar and size < slack and (size < radius / 2 or gain < 3 * bar)
        if last and size < _TRUSTED:
            return trial, state, score, exact, True
        if count == limit and not last:
            break

        outcome = likelihood.score(trial.covariance)
        rise = outcome.value - score.value + (term.gain(trial.covariance) if term else 0)
        gain = -1 if np.isnan(gain := rise + state.penalty - trial.penalty) else gain
        if last:
            return trial if gain > -bar else state, state, score, exact, True
        if gain > moved / 4:
            radius = min(2 * radius, MAX_RADIUS)
        else:
            radius = np.clip(size, radius / 5, radius) / 2.5
        if np.isfinite(fall := score.gradient - outcome.gradient).all():
            information = state.learnt(information, trial.parameters - state.parameters, fall)
        if gain < 0:
            continue
        drift = model.length(trial.parameters - informed[0].parameters)
        if drift > stale or abs(informed[1].noise_share - outcome.noise_share) > _STALE_SHARE:
            information = sampled.information(trial.covariance)
            informed = trial, outcome
        state, score = trial, outcome
    return state, state, score, exact, False


def stepped(parameters: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
    """Take a step. One that ends on a bound must be exactly there, whatever the rounding."""
    moved, slack = parameters + step, 1e-9 * np.abs(step)
    return np.where(moved <= lower + slack, lower, np.where(moved >= upper - slack, upper, moved))


def with_exact_nugget(information: Floats, nugget: int, exact: float) -> Floats:
    """Mend the nugget's information where the sample of blocks has it far wrong.

    A small error is left, since mending one entry would bend the valley between nugget and tail.
    """
    mended = information.copy()
    error = np.log(exact / information[nugget, nugget])
    factor = np.exp(error * min(max(abs(error) / 0.7 - 0.5, 0), 1))
    mended[nugget] *= np.sqrt(min(factor, 1))
    mended[:, nugget] *= np.sqrt(min(factor, 1))
    mended[nugget, nugget] = factor * information[nugget, nugget]
    return mended
