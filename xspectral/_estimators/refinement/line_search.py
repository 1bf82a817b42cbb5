"""Spectral lines: the periodogram proposes them, and the likelihood judges them."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.periodogram import Periodogram, periodogram, summit
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import polish
from xspectral._estimators.refinement import scoring

MOST_LINES = 12
OFF = False
TEMPER = True
_LOOSE = 0.5
_ROUNDS, _PER_ROUND = 5, 4
_JUDGING_BLOCKS = 128  # Of each level.
_NEEDED = 5.0  # The log-likelihood that a line must add.
_BROADEST = 0.2  # Of a line's frequency. The bands can follow anything broader.


def add_lines(problem: Problem, smooth: Optimum) -> Optimum:
    """Return the optimum with the lines that the data call for, if any."""
    if OFF: return smooth
    proposals = _propose(problem, smooth)
    if not len(proposals):
        return smooth
    whole = replace(problem.blocks, weight=smooth.blocks.weight if TEMPER else problem.blocks.weight)
    blocks = whole.thinned(_JUDGING_BLOCKS)
    unchanged = len(blocks) == len(whole) and whole.nodes is smooth.blocks.nodes and TEMPER
    best = smooth if unchanged else polish(problem, blocks, smooth.state, _LOOSE)
    for _ in range(_ROUNDS):
        state = best.state
        for line in proposals[: MOST_LINES - len(state.covariance.lines)]:
            state = state.with_line(line, problem.span)
        trial = polish(problem, blocks, state, _LOOSE, limit=15)
        pruned = _pruned(problem, blocks, trial)
        if scoring.DEBUG: print("LINES", proposals[:,1], len(trial.state.covariance.lines), len(pruned.covariance.lines), trial.evidence() - best.evidence())
        added = len(pruned.covariance.lines) - len(best.state.covariance.lines)
        if added <= 0:
            break
        if pruned is not trial.state:
            trial = polish(problem, blocks, pruned, _LOOSE, limit=15)
        if trial.evidence() - best.evidence() < _NEEDED:
            break
        best = trial
        if len(best.state.covariance.lines) == MOST_LINES:
            break
        if not len(proposals := _propose(problem, best)):
            break
    if not len(best.state.covariance.lines):
        return smooth
    return polish(problem, whole.thinned(16 * _JUDGING_BLOCKS), best.state)


def _propose(problem: Problem, fitted: Optimum) -> Floats:
    likelihood = problem.likelihood(problem.blocks)
    state, score = fitted.scored, fitted.score
    if fitted.blocks is not problem.blocks:
        state, score = fitted.state, likelihood.score(fitted.state.covariance)
    return candidates(periodogram(problem, likelihood, state.covariance, score, 8), problem.span)


def candidates(spectrum: Periodogram, span: float) -> Floats:
    """Return the lines, of any width, that promise more than chance would. The best is first."""
    omega, power = spectrum.omega, spectrum.power
    if not len(omega):
        return np.empty((0, 4))
    step, found = omega[1] - omega[0], []
    trials = np.log(omega[-1] * span / (2 * np.pi))
    width, first = 0.0, omega[0]
    while len(power) > 2:
        # Each window holds this many independent ordinates.
        ordinates = np.hypot(1, width * spectrum.duration / (2 * np.pi))
        degrees = ordinates * spectrum.series
        index = np.flatnonzero(power > 1 + max(np.sqrt(2 * _NEEDED / degrees), 1))
        gain = degrees * (power[index] - 1 - np.log(power[index]))
        centre = first + step * index
        chosen = (gain > max(trials - np.log(ordinates), 4) + 2.5) & (width < _BROADEST * centre)
        index, gain, centre = index[chosen], gain[chosen], centre[chosen]
        if not width:
            centre = centre + step * summit(power, index)[0]
        expected = np.interp(centre, omega, spectrum.expected)
        variance = 2 * (power[index] - 1) * ordinates / expected
        half_width = np.full(len(index), width / 3 + 1 / span)
        found.append(np.column_stack([gain, variance, centre, half_width, 3 / centre]))

        # Double the windows, which overlap by about half.
        power = (power[:-2:2] + 2 * power[1:-1:2] + power[2::2]) / 4
        first, step = first + step, 2 * step
        width = 1.5 * step
    return _separated(np.concatenate(found))


def _separated(found: Floats) -> Floats:
    """Keep the best rows that do not overlap, and are too strong to be echoes of the first."""
    kept, least = [], found[:, 0].max(initial=0) / 5
    found = found[found[:, 0] >= least]
    while len(found) and len(kept) < _PER_ROUND:
        best = found[found[:, 0].argmax()]
        kept.append(best[1:])
        found = found[np.abs(found[:, 2] - best[2]) > 5 * (found[:, 3] + best[3])]
    return np.reshape(kept, (-1, 4))


def _pruned(problem: Problem, blocks: Blocks, optimum: Optimum) -> State:
    """Drop, from the newest back, each line whose removal costs the likelihood little."""
    likelihood, state, value = problem.likelihood(blocks), optimum.state, optimum.score.value
    for line in reversed(range(len(state.covariance.lines))):
        without = state.without_line(line)
        remaining = likelihood.value(without.covariance)
        if value - remaining < _NEEDED:
            state, value = without, remaining
    return state
