"""Broad peaks, which the prior would smooth away and which are still too narrow for the bands.

A score test on the bands says where one may be. A wide line is then fitted there, and stays if it
raises the marginal likelihood. It mostly does so by sparing the bands their bends.
"""

from dataclasses import replace

import numpy as np

from xspectral._estimators.refinement.parameters import Line
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.quadratic import solve
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import polish
from xspectral._model.bands import SPACING, band_layout

NARROWEST = 0.05
"""Half-width over frequency. A sharper peak is left to the search for cycles."""
_TONAL = 2 * np.pi  # A half-width, in radians in the record, that is better tried as a tone.
_MOST = 3
_FEWEST_CYCLES = 12  # In the record. Fewer leave too few ordinates under a peak to show its width.
_WIDTH = 0.18  # A new peak's half-width, over its frequency.
_CORE = 0.3  # In radians. A damped oscillator has none, and its wings reach all frequencies.
_SPREADS = np.array([1.5, 0.25, 0.5, 1.5])  # Of its log variance, frequency, width and core.
_FOOTPRINT = 0.8  # In bands: the standard deviation of the rise that it gives their log weights.
_BELOW = 6.0  # The knee starts again at least this many times lower than the peak.
_STIFF_BEND = 0.15  # The test takes no larger bends for granted, since a peak is what causes them.
# Lower bars find fainter peaks, but cost time and raise the error where there is none.
_TRIED, _CERTAIN = 2.5, 3.4  # In standard errors.
_KEPT = 3.5  # In log marginal likelihood.
_BLOCKS, _TOLERANCE, _STEPS = 256, 0.3, 15


def add_bumps(problem: Problem, smooth: Optimum) -> Optimum:
    """Return the optimum with the broad peaks that the data call for, if any."""
    best, blocks = smooth, smooth.blocks.thinned(_BLOCKS)
    for _ in range(_MOST):
        if (proposal := _proposal(problem, best)) is None:
            break
        state, score = proposal
        # Where the rise is beyond chance, the line need only describe it better than bends do.
        needed = np.interp(score, [_TRIED, _CERTAIN], [_KEPT, 0])
        if len(best.blocks) > len(blocks):
            best = polish(problem, blocks, best.state, _TOLERANCE, _STEPS)
        trial = polish(problem, blocks, state, _TOLERANCE, _STEPS)
        _, frequency, width, _ = trial.state.covariance.lines[-1]
        if trial.evidence() - best.evidence() < needed or width < NARROWEST * frequency:
            break
        # Its wings trade against the knee along a shallow valley, which needs a finer search.
        trial = polish(problem, blocks, trial.state, _TOLERANCE / 10, _STEPS)
        if trial.state.covariance.lines[-1, Line.WIDTH] * problem.span < _TONAL:
            break
        best = trial
    if len(best.state.parameters) == len(smooth.state.parameters):
        return smooth
    settled = blocks is smooth.blocks and best.converged
    return best if settled else polish(problem, smooth.blocks, best.state)


def _proposal(problem: Problem, optimum: Optimum) -> tuple[State, float] | None:
    """Return a state with a wide line where the bands most want to rise, and the test's score."""
    state, covariance = optimum.scored, optimum.scored.covariance
    slots, free = covariance.slots, covariance.basis.free
    centres = band_layout(free, 0)[0]
    place = np.arange(2, free - 1.9, 0.5)
    omega = centres[1] * np.exp(SPACING * (place - 1))
    clear = (omega * problem.span > 2 * np.pi * _FEWEST_CYCLES) & (
        omega * problem.sampling.scales.step < np.pi
    )
    for _, frequency, width, _ in covariance.lines:
        clear &= (np.abs(omega - frequency) > 2 * width) | (width < NARROWEST * frequency)
    if not clear.any():
        return None
    place, omega = place[clear], omega[clear]
    rises = np.zeros((len(state.parameters), len(place)))
    rises[slots.log_weights] = np.exp(-(((np.arange(free)[:, None] - place) / _FOOTPRINT) ** 2) / 2)

    # Under a stiff prior, the slope and curvature of the marginal likelihood in each rise's size.
    prior = replace(state.prior, bend=min(state.prior.bend, _STIFF_BEND))
    varying = (prior.lower < state.parameters) & (state.parameters < prior.upper)
    penalty, block = prior.penalty(state.parameters), np.ix_(varying, varying)
    gradient, information = optimum.score.gradient[varying], optimum.information[block]
    precision, rises = penalty.curvature[block], rises[varying]
    pushed = precision @ rises
    net = gradient - penalty.gradient[varying]
    solved = solve(information + precision, np.column_stack([net, pushed]))
    slope = (penalty.gradient[varying] + precision @ solved[:, 0]) @ rises
    curvature = np.maximum(np.sum(pushed * (rises - solved[:, 1:]), axis=0), 1e-9)
    best = np.argmax(score := slope / np.sqrt(curvature))
    if not score[best] > _TRIED:
        return None

    # The line takes over from the bands the variance that they had risen by.
    parameters = state.parameters.copy()
    rise = min(slope[best] / curvature[best], 3) * rises[slots.log_weights, best]
    parameters[slots.log_weights] -= rise * np.clip(1 - _STIFF_BEND / state.prior.bend, 0, 1)
    variance = np.exp(parameters[slots.log_weights]) @ np.expm1(rise)
    line = np.array([variance, omega[best], _WIDTH * omega[best], _CORE / omega[best]])
    # A peak draws the knee to its upper flank, where the search would leave it.
    log_knee = min(state.prior.log_knee, np.log(omega[best] / _BELOW))
    prior = replace(state.prior, log_knee=log_knee, memory=0.0)
    prior = prior.with_line(line, problem.span, _SPREADS)
    return state.at(np.append(parameters, np.log(line)), prior), score[best]
