"""The search for the most probable cross-spectrum, on more and more of the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.scoring import Ascent, maximise
from xspectral._linear.blocks import Blocks
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.guess import sharing_lines, unshared
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.state import PairState

_STAGE = 64  # Blocks of each level, on which the search of a long pair starts.
_TOLERANCE = 0.15  # The coherence is approached from below, so a looser one would bias it low.
_NEEDED = 5.0  # The log-likelihood that a line must add to the record that it is offered to.


def climb(problem: PairProblem, blocks: Sequence[Blocks], state: PairState) -> Ascent[PairState]:
    """Find the optimum from a state with no coherence, and decide which lines are shared."""
    excess = np.bincount(blocks[1].depth + 1).max() / _STAGE
    some = blocks if excess < 2 else [each.thinned(_STAGE) for each in blocks]
    state, new_to = sharing_lines(state, problem.span)
    optimum = _polish(problem, some, state, _TOLERANCE)
    state = _pruned(problem, some, optimum.state, new_to)
    if some is not blocks:
        # Only the stage's sampling noise is left to remove, and a step or two do that.
        return _polish(problem, blocks, state, 2 * excess)
    return optimum if state is optimum.state else _polish(problem, blocks, state, _TOLERANCE)


def information_at(
    problem: PairProblem, blocks: Sequence[Blocks], covariance: PairCovariance
) -> Floats:
    """Return the information for the bands and errors: of more blocks, and wholly discounted."""
    sampled = [replace(each, weight=each.weight**2).sampled(8, root=1.0) for each in blocks]
    return problem.likelihood(sampled, covariance.delay, stride=2).information(covariance)


def _polish(
    problem: PairProblem, blocks: Sequence[Blocks], state: PairState, tolerance: float
) -> Ascent[PairState]:
    """Maximise the likelihood of these blocks. More in the sample would seldom save a step."""
    delay, few = (
        state.covariance.delay,
        [blocks[0].sampled(8, root=1.0), blocks[1].sampled(4, root=0.5)],
    )
    likelihood, sampled = (
        problem.likelihood(blocks, delay),
        problem.likelihood(few, delay, stride=4),
    )
    return maximise(state, likelihood, sampled, tolerance)


def _pruned(
    problem: PairProblem, blocks: Sequence[Blocks], state: PairState, new_to: list[int | None]
) -> PairState:
    """Take back each line that was offered to a record and adds little to the likelihood there."""
    if all(record is None for record in new_to):
        return state
    likelihood = problem.likelihood(blocks, state.covariance.delay)
    value = likelihood.score(state.covariance).value
    for line, record in reversed(list(enumerate(new_to))):
        if record is not None:
            without = unshared(state, line, record, problem.span)
            if (remaining := likelihood.score(without.covariance).value) > value - _NEEDED:
                state, value = without, remaining
    return state
