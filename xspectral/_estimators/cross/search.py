"""The search for the most probable cross-spectrum, on more and more of the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.cross.guess import sharing_lines, unshared
from xspectral._estimators.cross.likelihood import PairScore
from xspectral._estimators.cross.problem import PairProblem
from xspectral._estimators.cross.state import PairRelaxation, PairState
from xspectral._estimators.lines.wandering import NEEDED
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.scoring import MAX_STEPS, ascend, maximise

_STAGES = (48, 384)  # Blocks of each level.
_STAGE_TOLERANCE = 3.0
_TOLERANCE = 0.5
_STALE = 0.5  # As for one record. The higher the coherence, the faster the information changes.
_STRIDE = 4  # Of a block's predicted points. Their kinds repeat every 3, which it must not.
_INFORMING = 4  # Blocks of each level. More steer a little better, and cost ten scores each.


class PairOptimum(NamedTuple):
    """As `Optimum`."""

    state: PairState
    scored: PairState
    score: PairScore
    information: Floats
    converged: bool
    blocks: Sequence[Blocks]


def climb(problem: PairProblem, blocks: Sequence[Blocks], state: PairState) -> PairOptimum:
    """Find the optimum from a state with no coherence, and decide which lines are shared."""
    state, new_to = sharing_lines(state, problem.span)
    most = np.bincount(blocks[1].depth + 1).max()
    for size in [size for size in _STAGES if 3 * size <= most] or [most]:
        some = [each.thinned(size) for each in blocks] if size < most else blocks
        optimum = _polish(problem, some, state, _STAGE_TOLERANCE if size < most else _TOLERANCE)
        state = optimum.state
    state = _pruned(problem, optimum, new_to)
    if state is optimum.state and some is blocks:
        return optimum
    # After the last stage only its sampling noise is left to remove, and one step does that.
    excess = most / _STAGES[-1]
    tolerance = len(state.parameters) * excess if excess >= 3 else _TOLERANCE
    return _polish(problem, blocks, state, tolerance)


def settled(problem: PairProblem, blocks: Sequence[Blocks], state: PairState) -> PairState:
    """Move each record to its own optimum on the pair's bands, which is far cheaper alone."""
    first, second = (
        maximise(
            own, record.likelihood(each), record.likelihood(_informing(each)), _TOLERANCE
        ).state
        for own, record, each in zip(state.records, problem.records, blocks, strict=True)
    )
    return state.with_records(first, second, state.covariance.zeta)


def information_at(problem: PairProblem, optimum: PairOptimum) -> Floats:
    """Return the information for the bands and errors: of more blocks, and wholly discounted."""
    blocks = [_informing(replace(each, weight=each.weight**2)) for each in optimum.blocks]
    covariance = optimum.state.covariance
    return problem.likelihood(blocks, covariance.delay).information(covariance)


def _polish(
    problem: PairProblem, blocks: Sequence[Blocks], state: PairState, tolerance: float
) -> PairOptimum:
    delay = state.covariance.delay
    sampled = problem.likelihood(
        [_informing(blocks[0]), blocks[1].sampled(_INFORMING, 0.4)], delay, _STRIDE
    )
    likelihood = problem.likelihood(blocks, delay)
    found = ascend(state, PairRelaxation(), likelihood, sampled, tolerance, MAX_STEPS, stale=_STALE)
    return PairOptimum(*found, blocks)


def _informing(blocks: Blocks) -> Blocks:
    return blocks.sampled(8, root=1.0)


def _pruned(problem: PairProblem, optimum: PairOptimum, new_to: list[int | None]) -> PairState:
    """Take back each line that was offered to a record and adds little to the likelihood there."""
    state = optimum.state
    if all(record is None for record in new_to):
        return state
    likelihood = problem.likelihood(optimum.blocks, state.covariance.delay)
    value = likelihood.value(state.covariance)
    for line, record in reversed(list(enumerate(new_to))):
        if record is not None:
            without = unshared(state, line, record, problem.span)
            if (remaining := likelihood.value(without.covariance)) > value - NEEDED:
                state, value = without, remaining
    return state
