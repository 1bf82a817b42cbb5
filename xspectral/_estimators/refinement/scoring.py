"""Fisher scoring of the penalised likelihood, with a trust region."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.likelihood import Likelihood, Score
from xspectral._estimators.refinement.prior import Prior
from xspectral._estimators.refinement.quadratic import inverse_root, log_determinant
from xspectral._estimators.refinement.step import REACH, Surroundings

MAX_STEPS = 60
_STALE = 1.5  # The change of log weights after which the information is computed anew.
_ADAPTING_STEPS = 15  # After these the prior is held, so that the search must end.
DEBUG = False
SECANT = True


@dataclass(frozen=True)
class State:
    """A point of the search."""

    covariance: Covariance
    prior: Prior

    @property
    def parameters(self) -> Floats:
        return self.covariance.parameters

    def at(self, parameters: Floats, prior: Prior) -> Self:
        inside = np.clip(parameters, prior.lower, prior.upper)
        return type(self)(replace(self.covariance, parameters=inside), prior)

    def with_line(self, line: Floats, span: float) -> Self:
        return self.at(np.append(self.parameters, np.log(line)), self.prior.with_line(line, span))

    def without_line(self, line: int) -> Self:
        kept = (np.arange(len(self.parameters)) - self.prior.free - 2) // 4 != line
        return self.at(self.parameters[kept], self.prior.keeping(kept))


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. The likelihood was last evaluated a short step before, at `scored`."""

    state: State
    scored: State
    score: Score
    information: Floats
    blocks: Blocks
    converged: bool

    def evidence(self) -> float:
        """Return the log marginal likelihood, by Laplace's method, up to a constant."""
        prior = self.scored.prior
        penalty = prior.penalty(self.scored.parameters)
        counted = prior.lower < prior.upper
        counted[prior.free + 1] = False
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


def maximise(
    state: State, likelihood: Likelihood, sampled: Likelihood, tolerance: float, limit: int = MAX_STEPS, warm: bool = True
) -> Optimum:
    """Climb until a step would move the likelihood's quadratic by less than `tolerance`.

    `sampled` stands for `likelihood` in the information, which needs less precision than the
    gradient.
    """
    score = likelihood.score(state.covariance)
    information, informed = sampled.information(state.covariance), (state, score)
    corrected, reach, adapt, gain = information, REACH, warm, 0.0
    for count in range(limit + 1):
        exact = _with_exact_nugget(information, state, score)
        prior = state.prior
        if adapt and count < _ADAPTING_STEPS:
            prior = prior.adapted(state.parameters, score.gradient, exact)
        curvature = _with_exact_nugget(corrected, state, score)
        near = Surroundings(state.covariance, prior, score.gradient, curvature, score.noise_share)
        step = near.best_step(reach)
        trial, size = state.at(state.parameters + step, prior), near.length(step)
        change = near.linear_change(step)[0]
        moved = change @ curvature @ change / 2
        if moved < tolerance and size < 1 and (count or warm) and (size < reach / 2 or gain < 3 * tolerance):
            if DEBUG: print("done", len(likelihood.blocks), count, moved, size, prior.bend)
            return Optimum(trial, state, score, exact, likelihood.blocks, converged=True)
        if count == limit:
            break

        outcome = likelihood.score(trial.covariance)
        gain = outcome.value - score.value
        gain += prior.penalty(state.parameters).value - prior.penalty(trial.parameters).value
        if DEBUG: print(count, f"{score.value:.2f} moved {moved:.3g} gain {gain:.3g} size {size:.2g} bend {prior.bend:.3f} g {state.parameters[prior.free]:.2f} knee {prior.log_knee:.2f} nug {state.covariance.nugget:.2g} share {score.noise_share:.2g} {state.covariance.lines[:2,1:3].ravel()*1e3}", informed[0] is state)
        if not gain > 0:
            reach, state, adapt = min(max(size, 0.1 * reach), reach) / 3, replace(state, prior=prior), False
            continue
        adapt = True
        reach = min(2 * reach, REACH) if gain > moved / 4 else min(max(size, 0.1), reach) / 2
        drift = near.length(trial.parameters - informed[0].parameters)
        if drift > _STALE or abs(informed[1].noise_share - outcome.noise_share) > 0.2:
            information, informed = sampled.information(trial.covariance), (trial, outcome)
            corrected = information
        elif SECANT and 0.5 < outcome.nugget_information / score.nugget_information < 2:
            corrected = _secant_update(curvature, step, score.gradient - outcome.gradient)
        state, score = trial, outcome
    return Optimum(state, state, score, exact, likelihood.blocks, converged=False)


def _with_exact_nugget(information: Floats, state: State, score: Score) -> Floats:
    nugget, mended = state.prior.free + 1, information.copy()
    shrink = np.sqrt(min(score.nugget_information / information[nugget, nugget], 1))
    mended[nugget] *= shrink
    mended[:, nugget] *= shrink
    mended[nugget, nugget] = score.nugget_information
    return mended


def _secant_update(information: Floats, step: Floats, change: Floats) -> Floats:
    """Correct the curvature along a step to the one observed (BFGS, with Powell's damping).

    Where the data are not Gaussian and stationary, the information misjudges the curvature.
    """
    predicted = information @ step
    expected, observed = step @ predicted, step @ change
    if expected <= 0:
        return information
    if observed < 0.3 * expected:
        blend = 0.7 * expected / (expected - observed)
        change, observed = blend * change + (1 - blend) * predicted, 0.3 * expected
    return information - np.outer(predicted, predicted) / expected + np.outer(change, change) / observed
