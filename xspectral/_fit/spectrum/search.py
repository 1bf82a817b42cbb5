"""The search for the most probable spectrum, and its uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum, State, maximise
from xspectral._fit.spectrum.whittle import BinTerm, FrequencyBins
from xspectral._linear.blocks import GIVEN, PREDICTED, Blocks
from xspectral._linear.quadratic import inverse_root
from xspectral._statistics.sample import STRIDE, scatter

_LEAST_KNOWN = 0.25  # What a member is taken to know, over what the ensemble does.
_RENEWED = 0.15  # A change of the discount that is worth a pass. Its own error is as large.
_MOST_MEMBERS = 32  # More would measure their scatter better, at a pass over each.


def climb(
    problem: Problem,
    blocks: Blocks,
    state: State,
    tolerance: float,
    limit: int,
    bins: FrequencyBins | None,
) -> Optimum:
    """Take up to `limit` steps up the likelihood of these blocks, and of any bins."""
    likelihood = problem.likelihood(blocks)
    start = likelihood.score(state.covariance)
    if not discount_holds(blocks, start.error, _RENEWED):
        likelihood = problem.likelihood(blocks := discounted(blocks, start.error))
        start = likelihood.score(state.covariance)
    informing, beyond = problem.informing(blocks), _beyond(problem, bins, blocks)
    return maximise(state, likelihood, informing, tolerance, limit, beyond, start)


def uncertainty(problem: Problem, optimum: Optimum, bins: FrequencyBins | None) -> Floats:
    """Return R, where R Rᵀ is the posterior covariance of the parameters."""
    covariance, prior = optimum.state.covariance, optimum.state.prior
    blocks, information = optimum.blocks, optimum.information
    # The members of an ensemble step from the very end, so they need its own information.
    if not optimum.fresh or (blocks.weight != 1).any() or problem.sampling.copies > 1:
        blocks = replace(blocks, weight=blocks.weight**2)
        # Half a block can stand for it in a search, but misjudges a lone one of uneven points.
        sampled = replace(problem.informing(blocks), informing=PREDICTED)
        information = sampled.information(covariance)
    if beyond := _beyond(problem, bins, blocks):
        information = information + beyond(covariance, information).information
    precision = information + prior.loose_precision(covariance.parameters)
    root = inverse_root(precision, prior.lower < prior.upper)
    return _with_disagreement(problem, covariance, root) if problem.sampling.copies > 1 else root


def _with_disagreement(problem: Problem, covariance: Covariance, root: Floats) -> Floats:
    """Add the scatter of the estimates that an ensemble's members would give, each on its own."""
    count, records, copies = len(problem.points), problem.sampling.records, problem.sampling.copies
    # The members of one record are neighbours, and differ from other records by more than dates.
    members, total = scatter(count, _MOST_MEMBERS * records), np.eye(len(root.T))
    for record in range(records):
        own = [problem.blocks.of_series(k) for k in members[members * records // count == record]]
        if len(own) < 2:
            continue
        scores = np.array([problem.likelihood(each).score(covariance).gradient for each in own])
        # Each steps by its own information: along the valley of nugget and tail, the mean misleads.
        known = root.T @ [problem.informing(each).information(covariance) for each in own] @ root
        sizes, axes = np.linalg.eigh(copies * (known - known.mean(axis=0)))
        moves = np.einsum("mp,mpa->ma", copies * scores @ root, axes)
        moves = np.einsum("ma,mpa->mp", moves / np.maximum(1 + sizes, _LEAST_KNOWN), axes)
        total += np.cov(moves, rowvar=False)
    return root @ np.linalg.cholesky(total)


def _beyond(
    problem: Problem, bins: FrequencyBins | None, blocks: Blocks
) -> Callable[[Covariance, Floats], BinTerm] | None:
    """Discount each bin as much as the level of the blocks that sees its frequency."""
    if bins is None:
        return None
    worth = _at_frequencies(problem, blocks, blocks.weight, bins.omega)
    return partial(bins.beyond, worth=worth, same_points=bins is problem.bins)


def credence(problem: Problem, optimum: Optimum, omega: Floats) -> Floats:
    """Return what a gain of log-likelihood counts for at some frequencies, beyond its weight.

    One loud stretch rings like a line. The kurtosis of the errors says how few of them decide.
    """
    blocks = optimum.blocks
    inflation = _inflation(blocks, optimum.score.error)[0][blocks.depth + 1] * blocks.weight
    return 1 / _at_frequencies(problem, blocks, np.maximum(inflation, 1), omega)


def _at_frequencies(problem: Problem, blocks: Blocks, values: Floats, omega: Floats) -> Floats:
    """Return the `values` of the blocks on the level that sees each frequency."""
    depths, first = np.unique(blocks.depth, return_index=True)
    steps = 1 / (omega * problem.sampling.typical_step * problem.cutoff)
    return np.interp(np.maximum(np.log(steps) / np.log(STRIDE), 0), depths, values[first])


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
    inflation = np.maximum(inflation * (inflation.max() >= 1.2), 1)
    return replace(blocks, weight=inflation[blocks.depth + 1] ** -0.5)


def discount_holds(blocks: Blocks, error: Floats, tolerance: float = 1 / 3) -> bool:
    """Say whether some errors call for about the discount that the blocks have."""
    return bool(np.abs(blocks.weight / discounted(blocks, error).weight - 1).max() <= tolerance)


def _inflation(blocks: Blocks, error: Floats) -> tuple[Floats, Floats]:
    """Return the variance of each level's squared errors over a Gaussian's, and their number."""
    rows, present, depth = blocks.layout.rows, blocks.layout.present, blocks.depth
    squares = error[rows[:, GIVEN:]] ** 2 * present[:, GIVEN:]
    level, squares = (depth + 1)[np.nonzero(squares)[0]], squares[squares > 0]
    levels = blocks.depth.max() + 2
    count, second, fourth = (np.bincount(level, w, levels) for w in (None, squares, squares**2))
    return (count * fourth / (second**2 + 1e-300) - 1) / 2, count.astype(float)
