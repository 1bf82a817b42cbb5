"""The search for the most probable spectrum, on more and more of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.likelihood import Likelihood, Score
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import MAX_STEPS, Optimum, State, maximise
from xspectral._fit.spectrum.step import RecordScaling
from xspectral._fit.spectrum.whittle import BinTerm, FrequencyBins
from xspectral._linear.blocks import GIVEN, Blocks
from xspectral._statistics.sample import STRIDE, scatter

_STAGE = 256  # Blocks of each level. A pass over fewer costs less than the rest of a step does.
_STAGE_TOLERANCE, _TOLERANCE = 1.0, 0.25
_REWEIGHED = 0.09  # A change of a log weight that is worth another search.
_MOST_INFLATION = 30
_LEAST_KNOWN = 0.25  # What a member is taken to know, over what the ensemble does.
_MOST_MEMBERS = 32  # More would measure their scatter better, at a pass over each.


def climb(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    """Find the optimum from afar: on some blocks of each level if there are many, then on all."""
    excess = np.bincount(blocks.depth + 1).max() / _STAGE
    # After a stage on a small part, one step removes its sampling noise.
    tolerance = len(state.parameters) * excess / 2 if excess >= 6 else _TOLERANCE
    if excess < 3:
        optimum = _weighed(problem, blocks, state, tolerance)
    else:
        stage = _weighed(problem, blocks.thinned(_STAGE), state, _STAGE_TOLERANCE)
        optimum = polish(problem, discounted(blocks, stage.score.error), stage.state, tolerance)
    # A spectrum far from the best, or a stage, may have missed the points that make tails heavy.
    final = discounted(blocks, optimum.score.error)
    change = np.abs(np.log(final.weight / optimum.blocks.weight)).max()
    if optimum.converged and change < _REWEIGHED:
        return optimum
    return polish(problem, final, optimum.state, tolerance)


def polish(
    problem: Problem,
    blocks: Blocks,
    state: State,
    tolerance: float = _TOLERANCE,
    limit: int = MAX_STEPS,
    start: Score | None = None,
) -> Optimum:
    """Maximise the likelihood of these blocks, from a state nearby whose score may be known."""
    informing, beyond = problem.informing(blocks), _beyond(problem, problem.bins, blocks)
    return maximise(state, problem.likelihood(blocks), informing, tolerance, limit, beyond, start)


def resume(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    """Go on with the blocks of an earlier search, whose values have since changed a little."""
    blocks = replace(blocks, nodes=problem.blocks.nodes, weight=np.ones(len(blocks)))
    return _weighed(problem, blocks, state, _TOLERANCE)


def _weighed(problem: Problem, blocks: Blocks, state: State, tolerance: float) -> Optimum:
    """Discount the blocks by their errors at the start, and maximise their likelihood."""
    score = problem.likelihood(blocks).score(state.covariance)
    weighed = discounted(blocks, score.error)
    return polish(problem, weighed, state, tolerance, start=score if weighed is blocks else None)


def update(problem: Problem, optimum: Optimum, bins: FrequencyBins | None) -> Optimum:
    """Move the optimum to where other bins put it, with no further pass over the blocks."""
    near = cast(Likelihood, _Expansion(optimum))
    beyond = _beyond(problem, bins, optimum.blocks)
    moved = maximise(optimum.state, near, near, _TOLERANCE, MAX_STEPS, beyond)
    return replace(moved, converged=moved.converged and optimum.converged)


def uncertainty(problem: Problem, optimum: Optimum, bins: FrequencyBins | None) -> Floats:
    """Return R, where R Rᵀ is the posterior covariance of the parameters."""
    covariance, information = optimum.state.covariance, optimum.information
    blocks = replace(optimum.blocks, weight=optimum.blocks.weight**2)
    if (blocks.weight != 1).any():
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


@dataclass(frozen=True)
class _Expansion:
    """Stands for a likelihood near its optimum, where it is quadratic in the variances."""

    optimum: Optimum

    @property
    def blocks(self) -> Blocks:
        return self.optimum.blocks

    def score(self, covariance: Covariance) -> Score:
        score, (change, jacobian) = self.optimum.score, self._change(covariance)
        remaining = score.gradient - self.optimum.information @ change
        value = score.value + float((score.gradient + remaining) @ change) / 2
        return replace(score, value=value, gradient=remaining @ jacobian)

    def information(self, covariance: Covariance) -> Floats:
        jacobian = self._change(covariance)[1]
        return jacobian.T @ self.optimum.information @ jacobian

    def _change(self, covariance: Covariance) -> tuple[Floats, Floats]:
        at = self.optimum.scored
        scaling = RecordScaling(at.covariance, at.prior, self.optimum.score)
        return scaling.linear_change(covariance.parameters - at.parameters)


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
