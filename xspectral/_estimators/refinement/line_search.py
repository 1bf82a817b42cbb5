"""Spectral lines: the periodogram proposes them, and the likelihood judges them."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.blocks import WIDE, NARROW, Blocks
from xspectral._estimators.refinement.periodogram import Periodogram, periodogram, summit
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import climb
from xspectral._estimators.refinement import scoring

MOST_LINES = 12
OFF = False
_ROUNDS, _PER_ROUND = 5, 4
_JUDGING_BLOCKS = 128  # Of each level.
_NEEDED = 5.0  # The log-likelihood that a line must add.
_BROADEST = 0.2  # Of a line's frequency. The bands can follow anything broader.
PATTERN = WIDE


def add_lines(problem: Problem, smooth: Optimum) -> Optimum:
    """Return the optimum with the lines that the data call for, if any."""
    if OFF: return smooth
    same = problem.averaged_blocks is problem.blocks
    proposals = _propose(problem, smooth if same else smooth.state)
    if not len(proposals):
        return smooth
    wide = replace(problem.blocks, pattern=PATTERN)
    blocks = wide.thinned(_JUDGING_BLOCKS)
    best = climb(problem, blocks, smooth.state, warm=True, known=999)
    for _ in range(_ROUNDS):
        state = best.state
        for line in proposals[: MOST_LINES - len(state.covariance.lines)]:
            state = state.with_line(line, problem.span)
        trial = climb(problem, blocks, state, known=999)
        pruned = _pruned(problem, blocks, trial)
        if scoring.DEBUG: print("LINES", proposals[:,1], len(trial.state.covariance.lines), len(pruned.covariance.lines), trial.evidence() - best.evidence())
        added = len(pruned.covariance.lines) - len(best.state.covariance.lines)
        if added <= 0:
            break
        if pruned is not trial.state:
            trial = climb(problem, blocks, pruned, warm=True, known=999)
        if trial.evidence() - best.evidence() < _NEEDED:
            break
        best = trial
        if len(best.state.covariance.lines) == MOST_LINES:
            break
        if not len(proposals := _propose(problem, best.state)):
            break
    if not len(best.state.covariance.lines):
        return smooth
    if len(blocks) == len(wide):
        return best
    return climb(problem, wide.thinned(16 * _JUDGING_BLOCKS), best.state, warm=True, known=_JUDGING_BLOCKS)


def _propose(problem: Problem, fitted: Optimum | State) -> Floats:
    likelihood = problem.likelihood(problem.blocks)
    if isinstance(fitted, Optimum):
        state, score = fitted.scored, fitted.score
    else:
        state, score = fitted, likelihood.score(fitted.covariance)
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
        ordinates = 1 + width * spectrum.duration / (2 * np.pi)
        degrees = ordinates * spectrum.series
        index = np.flatnonzero(power > 1 + np.sqrt(2 * _NEEDED / degrees))
        gain = degrees * (power[index] - 1 - np.log(power[index]))
        centre = first + step * index
        chosen = (gain > max(trials - np.log(ordinates), 3) + 2) & (width < _BROADEST * centre)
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
        width = 2 * step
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
