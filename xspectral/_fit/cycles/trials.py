"""The one test of a line: it is fitted, and must raise the marginal likelihood."""

from xspectral._fit.cycles.proposals import Proposal
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum
from xspectral._fit.spectrum.search import credence, polish

NEEDED = 5.0
"""The log-likelihood that each line must add, with all else as it is."""
_BLOCKS = 256  # Of each level.
_TOLERANCE, _STEPS = 0.3, 15


def tried(problem: Problem, best: Optimum, proposal: Proposal) -> Optimum | None:
    """Fit the proposal beside the `best` so far. Return the result if it earns its place."""
    # A short search leaves its prior unsettled, which would give the trial a lead.
    best = polish(problem, few := best.blocks.thinned(_BLOCKS), best.state, _TOLERANCE, _STEPS)
    trial = polish(problem, few, proposal.state, _TOLERANCE, _STEPS)
    held = len(best.state.covariance.lines)
    trial = _pruned(problem, trial, held) if len(trial.state.covariance.lines) > held + 1 else trial
    if len(trial.state.covariance.lines) == held:
        return None
    omega = trial.state.covariance.lines[held:, Line.FREQUENCY]
    if problem.sampling.looks_slow(omega * problem.cutoff).any():
        return None
    worth = credence(problem, trial, omega)[0]
    return trial if (trial.evidence() - best.evidence()) * worth > proposal.bar else None


def _pruned(problem: Problem, optimum: Optimum, held: int) -> Optimum:
    """Drop, from the newest back, each line past the `held` whose removal costs little."""
    likelihood = problem.likelihood(optimum.blocks)
    state, value = optimum.scored, optimum.score.value
    for line in reversed(range(held, len(state.covariance.lines))):
        without = state.without_line(line)
        remaining = likelihood.score(without.covariance).value
        if value - remaining < NEEDED:
            state, value = without, remaining
    if state is optimum.scored:
        return optimum
    return polish(problem, optimum.blocks, state, _TOLERANCE, _STEPS)
