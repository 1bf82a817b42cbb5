"""The search for the most probable spectrum, on more and more of the data."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.likelihood import Likelihood
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import MAX_STEPS, Optimum, State, maximise

_STAGES = (8, 64, 512)  # Blocks of each level.
_STAGE_TOLERANCE, _STAGE_STEPS = 3.0, 6
_TOLERANCE = 0.25
_MOST_INFLATION = 30


def climb(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    """Find the optimum on a few blocks of each level, then on more, and last on all."""
    most = np.bincount(blocks.depth + 1).max()
    weighed = blocks
    for size in (size for size in _STAGES if 3 * size <= most):
        optimum = polish(problem, weighed.thinned(size), state, _STAGE_TOLERANCE, _STAGE_STEPS)
        state = optimum.state
        if size > _STAGES[0]:
            weighed = _discounted(blocks, optimum.score.error)
    # After the last stage only its sampling noise is left to remove, and one step does that.
    excess = most / _STAGES[-1]
    tolerance = len(state.parameters) * excess if excess >= 3 else _TOLERANCE
    if weighed is blocks:
        optimum = polish(problem, blocks, state, tolerance, _STAGE_STEPS)
        state, weighed = optimum.state, _discounted(blocks, optimum.score.error)
        if optimum.converged and weighed is blocks:
            return optimum
    return polish(problem, weighed, state, tolerance)


def polish(
    problem: Problem,
    blocks: Blocks,
    state: State,
    tolerance: float = _TOLERANCE,
    limit: int = MAX_STEPS,
) -> Optimum:
    """Maximise the likelihood of these blocks, from a state nearby."""
    informing = _informing(problem, blocks)
    return maximise(state, problem.likelihood(blocks), informing, tolerance, limit)


def uncertainty(problem: Problem, optimum: Optimum) -> Floats:
    """Return R, where R Rᵀ is the posterior covariance of the parameters."""
    blocks = optimum.blocks
    weight = blocks.weight**2
    if blocks.nodes is not problem.blocks.nodes:
        # Means repeat the points of finer levels, so about two levels see each frequency.
        weight[(blocks.depth >= 0) & (blocks.depth <= problem.white_levels)] /= 2
    if (weight == 1).all():
        return optimum.uncertainty()
    discounted = _informing(problem, replace(blocks, weight=weight))
    information = discounted.information(optimum.state.covariance)
    return replace(optimum, information=information).uncertainty()


def _informing(problem: Problem, blocks: Blocks) -> Likelihood:
    return problem.likelihood(blocks.sampled(8, root=1.0))


def _discounted(blocks: Blocks, error: Floats) -> Blocks:
    """Discount each level whose squared errors vary more than Gaussian ones would.

    Heavy tails and changing variance make a record worth fewer points: taken at face value, it
    gives a ragged spectrum and too narrow a band. A burst lifts neighbouring bands together, and
    so disturbs the shape less than the level. The estimate takes the square root of the discount,
    and its `uncertainty` the whole.
    """
    seen = np.flatnonzero(error)
    level, squares = blocks.nodes.depth[seen] + 1, error[seen] ** 2
    levels = blocks.depth.max() + 2
    count, second, fourth = (np.bincount(level, w, levels) for w in (None, squares, squares**2))
    kurtosis = count * fourth / (second**2 + 1e-300)
    # Less three of its standard errors, so that Gaussian records are left alone.
    inflation = (kurtosis - 1) / 2 - 3 * np.sqrt(6 / (count + 1))
    if inflation.max() < 1.2:
        return blocks
    return replace(blocks, weight=np.clip(inflation, 1, _MOST_INFLATION)[blocks.depth + 1] ** -0.5)
