"""Lines, for cycles that wander: the periodogram proposes them, and the likelihood judges them."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.proposals import propose, search_of
from xspectral._estimators.lines.tones import Solution
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.parameters import Line
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import polish

NEEDED = 5.0
"""The log-likelihood that a line must add."""
FINAL_BLOCKS = 1024
"""Of each level. More would place a line better, but each line slows every block."""
_MOST_LINES, _ROUNDS = 6, 2
_NARROWEST = 1.5  # A half-width, in radians in the record. Anything narrower is a tone or nothing.
_SLIGHT = 0.2  # Of a line's variance. Another for less, beside it, would cost more than it shows.
_JUDGING_BLOCKS = 128
_JUDGING_TOLERANCE, _JUDGING_STEPS = 0.5, 15


def add_lines(problem: Problem, start: Optimum, proposals: Floats) -> Optimum:
    """Return the optimum with those of the proposed lines that the data call for, and any more."""
    blocks = start.blocks.thinned(_JUDGING_BLOCKS)
    first = best = start if blocks is start.blocks else _refit(problem, blocks, start.state)
    for _ in range(_ROUNDS):
        better = _try_lines(problem, best, proposals)
        if better is None:
            break
        best = better
        search = search_of(problem, model := problem.model_of(best.state.covariance))
        proposals = propose(search.record, search.scan(Solution.none(len(problem.points)).tones))
        if not len(proposals := worth_trying(proposals, model.lines, search.record.span)):
            break
    if best is first:
        return start
    return polish(problem, start.blocks.thinned(FINAL_BLOCKS), best.state, _JUDGING_TOLERANCE)


def worth_trying(proposals: Floats, lines: Floats, span: float) -> Floats:
    """Drop the proposals that are too narrow to wander, or are a slight part of a known line.

    One beside a tone stays, however slight: it is the skirt that a changing amplitude gives.
    """
    variance, omega, width, _ = proposals.T[:, :, None]
    known, centres, widths, _ = lines.T
    slight = (np.abs(omega - centres) < 3 * (width + widths)) & (variance < _SLIGHT * known)
    kept = (width[:, 0] * span > _NARROWEST) & ~slight.any(axis=1)
    return proposals[kept][: max(_MOST_LINES - len(lines), 0)]


def with_lines(problem: Problem, state: State, lines: Floats) -> State:
    """Add lines that are given in the record's units."""
    model = problem.model_of(state.covariance)
    for line in problem.covariance_of(replace(model, lines=lines)).lines:
        state = state.with_line(line, problem.span)
    lower = state.prior.lower.copy()
    lower[state.prior.slots.of_lines(Line.WIDTH)] = np.log(_NARROWEST / problem.span)
    return state.at(
        state.parameters, replace(state.prior, lower=np.minimum(lower, state.prior.upper))
    )


def _try_lines(problem: Problem, best: Optimum, proposals: Floats) -> Optimum | None:
    """Fit the proposals, and return the result if some of them earn their place."""
    trial = _refit(problem, best.blocks, with_lines(problem, best.state, proposals))
    pruned = _pruned(problem, trial)
    if len(pruned.parameters) <= len(best.state.parameters):
        return None
    if pruned is not trial.scored:
        trial = _refit(problem, best.blocks, pruned)
    return trial if trial.evidence() - best.evidence() > NEEDED else None


def _refit(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    return polish(problem, blocks, state, _JUDGING_TOLERANCE, limit=_JUDGING_STEPS)


def _pruned(problem: Problem, optimum: Optimum) -> State:
    """Drop, from the newest back, each line whose removal costs the likelihood little."""
    likelihood = problem.likelihood(optimum.blocks)
    state, value = optimum.scored, optimum.score.value
    for line in reversed(range(len(state.covariance.lines))):
        without = state.without_line(line)
        remaining = likelihood.value(without.covariance)
        if value - remaining < NEEDED:
            state, value = without, remaining
    return state
