"""Lines, for cycles that wander: the periodogram proposes them, and the likelihood judges them."""

from dataclasses import replace

from xspectral._base.points import Floats
from xspectral._estimators.lines.proposals import first_look, model_at, propose, search_of
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State
from xspectral._estimators.refinement.search import polish

NEEDED = 5.0
"""The log-likelihood that a line must add."""
FINAL_BLOCKS = 1024
"""Of each level. More would place a line better, but each line slows every block."""
_MOST_LINES = 8
_ROUNDS, _PER_ROUND = 4, 4
_JUDGING_BLOCKS = 128
_JUDGING_TOLERANCE, _JUDGING_STEPS = 0.5, 15


def add_lines(problem: Problem, smooth: Optimum, proposals: Floats) -> Optimum:
    """Return the optimum with those of the proposed lines that the data call for, and any more."""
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
        search = search_of(problem, model_at(problem, best))
        most = min(_MOST_LINES - len(best.state.covariance.lines), _PER_ROUND)
        if not len(
            proposals := propose(search.record, best, first_look(search, best))[: max(most, 0)]
        ):
            break
    if not len(best.state.covariance.lines):
        return smooth
    return polish(problem, whole.thinned(FINAL_BLOCKS), best.state)


def _try_lines(problem: Problem, best: Optimum, proposals: Floats) -> Optimum | None:
    """Fit the proposals, and return the result if some of them earn their place."""
    state = best.state
    for line in problem.covariance_of(replace(model_at(problem, best), lines=proposals)).lines:
        state = state.with_line(line, problem.span)
    trial = _refit(problem, best.blocks, state)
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
