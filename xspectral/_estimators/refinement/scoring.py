"""Fisher scoring of the penalised likelihood, with a trust region."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.covariance import Basis, Covariance
from xspectral._estimators.refinement.likelihood import Likelihood, Score
from xspectral._estimators.refinement.prior import KNEE, Prior, solve

MAX_STEPS = 120
_REACH = 3.0  # The most that a step may change any log weight.
_STALE = 1.0  # The change of log weights after which the information is computed anew.
_BEND_STEPS = 25  # After these the penalty is held, so that the search must end.


@dataclass(frozen=True)
class State:
    """A point of the search."""

    basis: Basis
    prior: Prior
    point: Floats

    @cached_property
    def _mapped(self) -> tuple[Floats, Floats]:
        return self.prior.parameters(self.point)

    @property
    def parameters(self) -> Floats:
        return self._mapped[0]

    @property
    def jacobian(self) -> Floats:
        return self._mapped[1]

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.basis, self.parameters)


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. The likelihood was last evaluated one short step before, at `scored`."""

    state: State
    scored: State
    score: Score
    information: Floats
    converged: bool


def maximise(
    state: State, likelihood: Likelihood, sampled: Likelihood, tolerance: float, steps: int = 0, warm: bool = True
) -> Optimum:
    """Climb until a step promises less than `tolerance` of log-likelihood.

    `sampled` stands for `likelihood` in the information, which needs less precision than the
    gradient.
    """
    score = likelihood.score(state.covariance)
    information, informed = sampled.information(state.covariance), (state, score)
    corrected, reach, trusted = information, _REACH, warm
    for step in range(MAX_STEPS):
        curvature = _with_exact_nugget(corrected, state, score)
        prior = state.prior
        if trusted and step < _BEND_STEPS:
            prior = _likely_prior(state, score, _with_exact_nugget(information, state, score))
        trial, promised = _propose(state, prior, score, curvature, reach)
        size = _distance(state, trial)
        if promised < tolerance and not trusted:
            trusted = True
            continue
        if (promised < tolerance and size < 0.3 * reach + 0.1) or (steps and size < 1 and promised < 3000):
            if DEBUG: print("done", len(likelihood.blocks), step, promised, size, prior.bend)
            last = trial if size < 0.1 or steps else State(state.basis, prior, state.point)
            return Optimum(last, state, score, _with_exact_nugget(information, state, score), converged=True)

        outcome = likelihood.score(trial.covariance)
        gain = outcome.value - score.value - prior.penalty(trial.point) + prior.penalty(state.point)
        if DEBUG: print(step, f"{score.value:.2f} prom {promised:.3g} gain {gain:.3g} size {size:.2g} bend {prior.bend:.3f} g {state.point[1]:.2f} knee {state.point[2]:.2f} nug {state.covariance.nugget:.2g} share {score.noise_share:.2g}", informed[0] is state)
        trusted = 0.5 * promised < gain < 2 * promised or promised < 1
        if gain > 0.25 * promised:
            reach = min(max(reach, 3 * size), _REACH) if gain > 0.5 * promised else reach
        else:
            reach = max(size, _nugget_distance(state, trial)) / 3
        if gain > 0 and (_distance(informed[0], trial) > _STALE or abs(informed[1].noise_share - outcome.noise_share) > 0.15):
            information, informed = sampled.information(trial.covariance), (trial, outcome)
            corrected = information
        elif np.isfinite(gain) and size < _STALE and 0.5 < outcome.nugget_information / score.nugget_information < 2:
            corrected = _secant_update(
                curvature, trial.parameters - state.parameters, score.gradient - outcome.gradient
            )
        if gain > 0:
            state, score = trial, outcome
    return Optimum(state, state, score, information, converged=False)


def _likely_prior(state: State, score: Score, information: Floats) -> Prior:
    jacobian = state.jacobian
    return state.prior.with_likely_bend(
        state.point, score.gradient @ jacobian, jacobian.T @ information @ jacobian
    )


def _with_exact_nugget(information: Floats, state: State, score: Score) -> Floats:
    nugget, mended = state.basis.free + 1, information.copy()
    shrink = np.sqrt(min(score.nugget_information / information[nugget, nugget], 1))
    mended[nugget] *= shrink
    mended[:, nugget] *= shrink
    mended[nugget, nugget] = score.nugget_information
    return mended

def _nugget_distance(state, other):
    return min(abs(np.log((state.covariance.nugget + 1e-300) / (other.covariance.nugget + 1e-300))), _REACH)

DEBUG = False

def uncertainty(state: State, information: Floats) -> Floats:
    """Return R, where R Rᵀ is the posterior covariance of the parameters."""
    prior, jacobian = state.prior, state.jacobian
    varying = prior.lower < prior.upper
    jacobian = jacobian[:, varying]
    precision = jacobian.T @ information @ jacobian + np.diag(prior.precisions()[varying])
    scale = 1 / np.sqrt(np.maximum(np.diagonal(precision), 1e-200))
    sizes, axes = np.linalg.eigh(precision * scale * scale[:, None])
    # The symmetric root has no arbitrary signs, so equal fits save equal numbers.
    return (jacobian * scale) @ (axes / np.sqrt(np.maximum(sizes, 1e-13))) @ axes.T


def _propose(
    state: State, prior: Prior, score: Score, information: Floats, reach: float
) -> tuple[State, float]:
    """Return the best point within `reach` under a quadratic likelihood, and its gain."""
    jacobian, precisions = state.jacobian, prior.precisions()
    pull = score.gradient @ jacobian - precisions * (state.point - prior.mean)
    curvature = jacobian.T @ information @ jacobian + np.diag(precisions)
    lengths = jacobian * _units(state)[:, None]
    lengths = np.vstack([lengths, 2 * np.eye(1, len(pull), KNEE)])
    low, high = prior.lower - state.point, prior.upper - state.point
    # The nugget may fall steeply, but not to nothing before the spectrum has had its say.
    if score.noise_share > 0.02 or reach < _REACH:
        low[prior.nugget] = max(low[prior.nugget], state.point[prior.nugget] * np.expm1(-reach))

    damping = 0.0
    for _ in range(40):
        step = _bounded_step(curvature + damping * lengths.T @ lengths, pull, low, high)
        if np.abs(lengths @ step).max() <= reach:
            break
        damping = max(4 * damping, 0.05 * abs(pull @ step) / np.sum((lengths @ step) ** 2))
    point = np.clip(state.point + step, prior.lower, prior.upper)
    promised = float(pull @ step - step @ curvature @ step / 2)

    # The knee bends the path. Correct towards the weights that the straight step aimed at.
    trial = State(state.basis, prior, point)
    missed = state.parameters + jacobian @ step - trial.parameters
    if missed @ information @ missed > 0.1 * promised:
        jacobian = trial.jacobian
        curvature = jacobian.T @ information @ jacobian + np.diag(precisions)
        low, high = prior.lower - point, prior.upper - point
        low[[KNEE, prior.nugget]] = high[[KNEE, prior.nugget]] = 0
        point = point + _bounded_step(curvature, missed @ information @ jacobian, low, high)
        trial = State(state.basis, prior, np.clip(point, prior.lower, prior.upper))
    return trial, promised


def _bounded_step(curvature: Floats, pull: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise pull·s - sᵀ curvature s / 2 within bounds that hold zero, by active sets."""
    step = np.zeros(len(pull))
    held = ((low >= 0) & (pull <= 0)) | ((high <= 0) & (pull >= 0))
    for _ in range(len(pull)):
        free = ~held
        move = np.zeros(len(pull))
        move[free] = solve(curvature[free][:, free], (pull - curvature @ step)[free])
        beyond = np.flatnonzero(((step + move < low) | (step + move > high)) & (move != 0))
        if not len(beyond):
            return step + move
        room = (np.where(move < 0, low, high) - step)[beyond] / move[beyond]
        step += room.min() * move
        held[beyond[room.argmin()]] = True
    return step


def _units(state: State) -> Floats:
    """Return what makes a change of each parameter comparable with that of a log weight."""
    units = np.ones(len(state.parameters))
    units[state.basis.free + 1] = 0
    return units


def _distance(state: State, other: State) -> float:
    change = np.abs(other.parameters - state.parameters) * _units(state)
    return float(max(change.max(), 2 * abs(other.point[KNEE] - state.point[KNEE])))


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
