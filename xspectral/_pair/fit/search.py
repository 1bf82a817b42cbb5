"""The search for the most probable cross-spectrum, on more and more of the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.trials import NEEDED
from xspectral._fit.spectrum.scoring import MAX_STEPS, ascend, maximise
from xspectral._fit.spectrum.step import MAX_RADIUS
from xspectral._linear.blocks import Blocks
from xspectral._pair.fit.guess import sharing_lines, unshared, with_white_signal
from xspectral._pair.fit.likelihood import PairLikelihood, PairScore
from xspectral._pair.fit.problem import PairProblem
from xspectral._pair.fit.state import PairRelaxation, PairState

_STAGES = (32, 384)  # Blocks of each level.
_SETTLED, _STAGE_TOLERANCE = 0.5, 3.0
# The coherence is approached from below, so a looser tolerance would bias it low. After a stage
# only its sampling noise is left to remove, and one step does that.
_TOLERANCE, _AFTER_STAGE = 0.15, 10.0
_STALE = 0.5  # In a close search: a high coherence makes the information change fast.
# The information that steers a search is that of about so many blocks, and of one in so many of
# their points. More would save a step now and then.
_STEERING, _STRIDE = 12, 4
_AMPLE = (16, 128)  # Blocks, above which the final information has a stride of 2, and of 4.


class PairOptimum(NamedTuple):
    """As `Optimum`."""

    state: PairState
    scored: PairState
    score: PairScore
    information: Floats
    converged: bool
    blocks: Sequence[Blocks]
    ample: bool
    """Whether the information is precise enough for the bands."""


def climb(problem: PairProblem, blocks: Sequence[Blocks], state: PairState) -> PairOptimum:
    """Find the optimum from a state with no coherence, and decide which lines are shared."""
    most = np.bincount(blocks[1].depth + 1).max()
    stages: list[Sequence[Blocks]] = [
        [each.thinned(size) for each in blocks] for size in _STAGES if 3 * size <= most
    ]
    state = _settled(problem, (*stages, blocks)[0], state)
    state = with_white_signal(state, problem) if state.link.radian else state
    state, new_to = sharing_lines(state, problem.span)
    for some in stages or [blocks]:
        optimum = _polish(problem, some, state, _STAGE_TOLERANCE if stages else _TOLERANCE)
        state = optimum.state
    state = _pruned(problem, optimum, new_to)
    if stages:
        tolerance = _AFTER_STAGE * max(most / _STAGES[-1], 0.3)
        return _polish(problem, blocks, state, tolerance, final=True)
    return optimum if state is optimum.state else _polish(problem, blocks, state, _TOLERANCE)


def information_at(problem: PairProblem, optimum: PairOptimum) -> Floats:
    """Return the information for the bands and errors: of more blocks, and wholly discounted."""
    if optimum.ample and all((each.weight == 1).all() for each in optimum.blocks):
        return optimum.information
    blocks = [replace(b, weight=b.weight**2) for b in optimum.blocks]
    covariance = optimum.state.covariance
    return _ample(problem, blocks, covariance.delay).information(covariance)


def _settled(problem: PairProblem, blocks: Sequence[Blocks], state: PairState) -> PairState:
    """Move each record to its own optimum on the pair's bands, which is far cheaper alone."""
    first, second = (
        maximise(own, record.likelihood(each), record.informing(each), _SETTLED).state
        for own, record, each in zip(state.records, problem.records, blocks, strict=True)
    )
    return state.with_records(first, second, state.covariance.zeta)


def _polish(
    problem: PairProblem,
    blocks: Sequence[Blocks],
    state: PairState,
    tolerance: float,
    *,
    final: bool = False,
) -> PairOptimum:
    """Maximise the likelihood of these blocks. A `final` search starts close to its end."""
    delay, each = state.covariance.delay, max(_STEERING // len(np.unique(blocks[1].depth)), 1)
    if final:
        sampled, stale = _ample(problem, blocks, delay), MAX_RADIUS
    else:
        few = [_informing(blocks[0]), blocks[1].sampled(each + 1)]
        sampled, stale = problem.likelihood(few, delay, _STRIDE), max(_STALE, tolerance / 2)
    likelihood = problem.likelihood(blocks, delay)
    found = ascend(state, PairRelaxation(), likelihood, sampled, tolerance, MAX_STEPS, stale=stale)
    return PairOptimum(*found, blocks, ample=final)


def _ample(problem: PairProblem, blocks: Sequence[Blocks], delay: float) -> PairLikelihood:
    """Return a likelihood whose information is precise enough for the bands."""
    sampled = list(map(_informing, blocks))
    return problem.likelihood(sampled, delay, 2 ** int(np.searchsorted(_AMPLE, len(blocks[1]))))


def _informing(blocks: Blocks) -> Blocks:
    return blocks.sampled(8, root=1.0)


def _pruned(problem: PairProblem, optimum: PairOptimum, new_to: list[int | None]) -> PairState:
    """Take back each line that was offered to a record and adds little to the likelihood there."""
    state = optimum.state
    if all(record is None for record in new_to):
        return state
    likelihood = problem.likelihood(optimum.blocks, state.covariance.delay)
    value = likelihood.score(state.covariance).value
    for line, record in reversed(list(enumerate(new_to))):
        if record is not None:
            without = unshared(state, line, record, problem.span)
            if (remaining := likelihood.score(without.covariance).value) > value - NEEDED:
                state, value = without, remaining
    return state
