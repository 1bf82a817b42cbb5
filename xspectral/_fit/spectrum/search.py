"""The search for the most probable spectrum, and its uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.likelihood import Score
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum, State, maximise
from xspectral._fit.spectrum.whittle import BinTerm, FrequencyBins
from xspectral._linear.blocks import GIVEN, Blocks
from xspectral._statistics.sample import STRIDE, scatter

_MOST_INFLATION = 30
_LEAST_KNOWN = 0.25  # What a member is taken to know, over what the ensemble does.
_MOST_MEMBERS = 32  # More would measure their scatter better, at a pass over each.


def climb(
    problem: Problem,
    blocks: Blocks,
    state: State,
    tolerance: float,
    limit: int,
    bins: FrequencyBins | None,
) -> Optimum:
    """Take up to `limit` steps towards the maximum of these blocks' likelihood, and of any bins'."""
    likelihood = problem.likelihood(blocks)
    start: Score | None = likelihood.score(state.covariance)
    if start and (weighed := discounted(blocks, start.error)) is not blocks:
        blocks, likelihood, start = weighed, problem.likelihood(weighed), None
    informing, beyond = problem.informing(blocks), _beyond(problem, bins, blocks)
    return maximise(state, likelihood, informing, tolerance, limit, beyond, start)


def uncertainty(problem: Problem, optimum: Optimum, bins: FrequencyBins | None) -> Floats:
    """Return R, where R Rᵀ is the posterior covariance of the parameters."""
    covariance = optimum.state.covariance
    blocks = replace(optimum.blocks, weight=optimum.blocks.weight**2)
    information = problem.informing(blocks).information(covariance)
    if beyond := _beyond(problem, bins, blocks):
        information = information + beyond(covariance, information).information
    root = replace(optimum, information=information).uncertainty()
    return _with_disagreement(problem, optimum, root) if problem.sampling.copies > 1 else root


def _with_disagreement(problem: Problem, optimum: Optimum, root: Floats) -> Floats:
    """Add the scatter of the estimates that an ensemble's members would give, each on its own."""
    count, records = len(problem.points), problem.sampling.records
    # The members of one record are neighbours, and differ from other records by more than dates.
    members = scatter(count, _MOST_MEMBERS * records)
    covariance, spread = optimum.state.covariance, np.zeros((len(root.T),) * 2)
    for record in range(records):
        own = [problem.blocks.of_series(k) for k in members[members * records // count == record]]
        if len(own) < 2:
            continue
        scores = np.array([problem.likelihood(each).score(covariance).gradient for each in own])
        # Each steps by its own information: along the valley of nugget and tail, the mean misleads.
        informations = np.array([problem.informing(each).information(covariance) for each in own])
        excess = (
            problem.sampling.copies * root.T @ (informations - informations.mean(axis=0)) @ root
        )
        sizes, axes = np.linalg.eigh(excess)
        moves = np.einsum("mp,mpa->ma", problem.sampling.copies * scores @ root, axes)
        moves = np.einsum("ma,mpa->mp", moves / np.maximum(1 + sizes, _LEAST_KNOWN), axes)
        spread += np.cov(moves, rowvar=False)
    return root @ np.linalg.cholesky(np.eye(len(spread)) + spread)


def _beyond(
    problem: Problem, bins: FrequencyBins | None, blocks: Blocks
) -> Callable[[Covariance, Floats], BinTerm] | None:
    """Discount each bin as much as the level of the blocks that sees its frequency."""
    if bins is None:
        return None
    depths, first = np.unique(blocks.depth, return_index=True)
    worth = np.interp(_level_seeing(problem, bins.omega), depths, blocks.weight[first])
    return partial(bins.beyond, worth=worth, same_points=bins is problem.bins)


def credence(problem: Problem, optimum: Optimum, omega: Floats) -> Floats:
    """Return what a gain of log-likelihood counts for at some frequencies, beyond its weight.

    One loud stretch rings like a line. The kurtosis of the errors says how few of them decide.
    """
    blocks = optimum.blocks
    depths, first = np.unique(blocks.depth, return_index=True)
    inflation = _inflation(blocks, optimum.score.error)[0][depths + 1] * blocks.weight[first]
    return 1 / np.interp(_level_seeing(problem, omega), depths, np.maximum(inflation, 1))


def _level_seeing(problem: Problem, omega: Floats) -> Floats:
    steps = 1 / (omega * problem.sampling.typical_step * problem.cutoff)
    return np.maximum(np.log(steps) / np.log(STRIDE), 0)


def discounted(blocks: Blocks, error: Floats) -> Blocks:
    """Discount each level whose squared errors vary more than Gaussian ones would.

    Heavy tails and changing variance make a record worth fewer points: taken at face value, it
    gives a ragged spectrum and too narrow a band. A burst lifts neighbouring bands together, and
    so disturbs the shape less than the level. The estimate takes the square root of the discount,
    and its `uncertainty` the whole.
    """
    inflation, count = _inflation(blocks, error)
    # Less three of its standard errors, so that Gaussian records are left alone.
    inflation -= 3 * np.sqrt(6 / (count + 1))
    if inflation.max() < 1.2:
        return blocks
    return replace(blocks, weight=np.clip(inflation, 1, _MOST_INFLATION)[blocks.depth + 1] ** -0.5)


def _inflation(blocks: Blocks, error: Floats) -> tuple[Floats, Floats]:
    """Return the variance of each level's squared errors over a Gaussian's, and their number."""
    rows, present, depth = blocks.layout.rows, blocks.layout.present, blocks.depth
    squares = error[rows[:, GIVEN:]] ** 2 * present[:, GIVEN:]
    level, squares = (depth + 1)[np.nonzero(squares)[0]], squares[squares > 0]
    levels = blocks.depth.max() + 2
    count, second, fourth = (np.bincount(level, w, levels) for w in (None, squares, squares**2))
    return (count * fourth / (second**2 + 1e-300) - 1) / 2, count.astype(float)
