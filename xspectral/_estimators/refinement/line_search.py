"""Spectral lines: the periodogram proposes them, and the likelihood judges them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.periodogram import Periodogram, periodogram, summit
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import polish

MOST_LINES = 12
_ROUNDS, _PER_ROUND = 5, 4
_JUDGING_BLOCKS, _FINAL_BLOCKS = 128, 1024  # Of each level.
_JUDGING_TOLERANCE, _JUDGING_STEPS = 0.5, 15
_NEEDED = 5.0  # The log-likelihood that a line must add.
_BROADEST = 0.2  # Of a line's frequency. The bands can follow anything broader.
_MARGIN = 2.5  # Over chance, in log-likelihood: one record in a hundred then gains a false line.
_ABSORBED = 1 / 8  # Among few cycles, the bands take up most of a peak, real or not.
_RAGGED = 0.6  # Bends this large may be the bands' attempt at a line.


def add_lines(problem: Problem, smooth: Optimum) -> Optimum:
    """Return the optimum with the lines that the data call for, if any."""
    proposals = _propose(problem, smooth)
    if not len(proposals):
        return smooth
    whole = replace(problem.blocks, weight=smooth.blocks.weight)
    blocks = whole.thinned(_JUDGING_BLOCKS)
    comparable = len(blocks) == len(whole) and whole.nodes is smooth.blocks.nodes
    best = smooth if comparable else _refit(problem, blocks, smooth.state)
    for _ in range(_ROUNDS):
        better = _try_lines(problem, best, proposals)
        if better is None:
            break
        best = better
        if not len(proposals := _propose(problem, best)):
            break
    if not len(best.state.covariance.lines):
        return smooth
    return polish(problem, whole.thinned(_FINAL_BLOCKS), best.state)


def _try_lines(problem: Problem, best: Optimum, proposals: Floats) -> Optimum | None:
    """Fit the proposals, and return the result if some of them earn their place."""
    state = best.state
    for line in proposals:
        state = state.with_line(line, problem.span)
    trial = _refit(problem, best.blocks, state)
    pruned = _pruned(problem, trial)
    if len(pruned.parameters) <= len(best.state.parameters):
        return None
    if pruned is not trial.scored:
        trial = _refit(problem, best.blocks, pruned)
    return trial if trial.evidence() - best.evidence() > _NEEDED else None


def _refit(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    return polish(problem, blocks, state, _JUDGING_TOLERANCE, limit=_JUDGING_STEPS)


def _pruned(problem: Problem, optimum: Optimum) -> State:
    """Drop, from the newest back, each line whose removal costs the likelihood little."""
    likelihood, state, value = (
        problem.likelihood(optimum.blocks),
        optimum.scored,
        optimum.score.value,
    )
    for line in reversed(range(len(state.covariance.lines))):
        without = state.without_line(line)
        remaining = likelihood.value(without.covariance)
        if value - remaining < _NEEDED:
            state, value = without, remaining
    return state


def _propose(problem: Problem, fitted: Optimum) -> Floats:
    """Return the best few lines in what the fit leaves unexplained."""
    room = min(MOST_LINES - len(fitted.state.covariance.lines), _PER_ROUND)
    if not room:
        return np.empty((0, 4))
    state, score = fitted.scored, fitted.score
    likelihood = problem.likelihood(problem.blocks)
    if fitted.blocks is not problem.blocks:
        score = likelihood.score(state.covariance)
    spectrum = periodogram(problem, likelihood, state.covariance, score, blocks=6)
    # Bands that have risen to meet a line hide it, so their rise counts in its favour.
    ragged = state.prior.bend > _RAGGED
    favour = 3 * np.maximum(_prominence(state, spectrum.omega), 0) if ragged else 0 * spectrum.omega
    found = np.hstack([np.empty((5, 0)), *_candidates(spectrum, favour, problem.span)])
    return _separated(found[0], found[1:].T, room)


def _candidates(spectrum: Periodogram, favour: Floats, span: float) -> Iterator[Floats]:
    """Yield, for ever wider windows, the lines that promise more than chance would.

    Each column holds a line's merit, in log-likelihood, and then the line.
    """
    omega, power, width = spectrum.omega, spectrum.power, 0.0
    while len(power) > 2:
        log_range = np.log(spectrum.omega[-1] / spectrum.omega[0])
        # Each window holds this many independent ordinates.
        ordinates = np.hypot(1, width * spectrum.duration / (2 * np.pi))
        index = np.flatnonzero((power > 2) & (omega > width / _BROADEST))
        height, step = power[index], omega[1] - omega[0]
        gain = ordinates * spectrum.series * (height - 1 - np.log(height)) + favour[index]
        # The bar rises with the number of places tried. Each octave has an equal share of the
        # false alarms, so a slow cycle is not held to the count of all the fast ones.
        places = np.minimum(omega[index] * log_range * _ABSORBED, omega[-1]) * span / (2 * np.pi)
        gain -= np.maximum(np.log(places / ordinates), 3) + _MARGIN
        if (chosen := gain > 0).any():
            centre = omega[index[chosen]] + step * summit(power, index[chosen])[0]
            expected = np.interp(centre, spectrum.omega, spectrum.expected)
            variance = 2 * (height[chosen] - 1) * ordinates / expected
            half_width = np.full(len(centre), width / 3 + 1 / span)
            yield np.array([gain[chosen] + _NEEDED, variance, centre, half_width, 1 / centre])
        power = (power[:-2:2] + 2 * power[1:-1:2] + power[2::2]) / 4
        omega, favour, width = omega[1:-1:2], favour[1:-1:2], 3 * step


def _prominence(state: State, omega: Floats) -> Floats:
    """Return how far the log weights at these frequencies stand above those an octave away."""
    weights = state.parameters[1 : state.prior.free]
    octaves = np.arange(1 - len(weights), 1) / 2
    here, above, below = (np.interp(np.log2(omega) + k, octaves, weights) for k in (0, 1, -1))
    return here - np.maximum(above, below)


def _separated(gain: Floats, lines: Floats, most: int) -> Floats:
    """Keep the best lines that do not overlap, and are too strong to be echoes of the first."""
    kept: list[Floats] = []
    left = np.flatnonzero(gain >= gain.max(initial=0) / 5)
    while len(left) and len(kept) < most:
        kept.append(best := lines[left[gain[left].argmax()]])
        left = left[np.abs(lines[left, 1] - best[1]) > 5 * (lines[left, 2] + best[2])]
    return np.reshape(kept, (-1, 4))
