"""Spectra that a few loud stretches do not dictate.

The fitted spectrum is the record's average, so the loudest stretches set its shape. Kriging and
the search for features want the shape that holds in most places.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._estimators.adaptive.features import MEDIAN_SQUARE
from xspectral._estimators.adaptive.windows import Residuals, WindowErrors, innovations
from xspectral._estimators.refinement.blocks import GIVEN, Batch, Blocks
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State, maximise
from xspectral._model.bands import band_layout
from xspectral._model.refined import RefinedModel

_BLOCKS, _STEPS, _TOLERANCE = 96, 8, 1.0  # A rough optimum serves, as kriging is forgiving.
_BY_LINE = 5.0  # The log-likelihood that each line must add.
_MIDDLE = 16  # Of a block, in nodes.
_QUIETEST = 1e-4  # Of the mean. Stretches that are constant would otherwise count without limit.
_UNEVEN = 0.6  # The variance of the blocks' log scales below which one shape serves for both ends.
_MARGIN = 0.05  # The log density that a random walk must gain at each point.
_NUGGETS = np.array([1e-3, 0.3, 3.0, 30.0])  # Of a random walk, over its semivariance at a step.


@dataclass(frozen=True)
class _Standardised(Blocks):
    """Blocks that are each divided by the local scale, which `variance` gives at each node."""

    variance: Floats

    def batch(self, which: slice | Integers) -> Batch:
        batch = super().batch(which)
        local = self.variance[batch.rows[:, GIVEN:]].mean(axis=1, keepdims=True)
        return replace(batch, y=batch.y / np.sqrt(local), known_noise=batch.known_noise / local)


def typical_model(problem: Problem, smooth: Optimum, model: RefinedModel) -> RefinedModel | None:
    """Fit again with every stretch at one scale, unless they nearly are.

    The model's lines stay only if they earn their place here too: one loud swing can suggest one.
    """
    blocks = replace(problem.blocks, weight=np.ones(len(problem.blocks)))
    variance = _local_variance(problem, smooth.score.error)
    logs = np.log(variance.take(blocks.start[blocks.depth == 0] + _MIDDLE, mode="clip"))
    if len(logs) < 4 or logs.var() < _UNEVEN:
        return None

    def refit(state: State, variance: Floats) -> Optimum:
        few = _Standardised(**vars(blocks), variance=variance).thinned(_BLOCKS)
        return maximise(state, problem.likelihood(few), problem.informing(few), _TOLERANCE, _STEPS)

    state = refit(smooth.state, variance).state
    variance = _local_variance(problem, problem.likelihood(blocks).score(state.covariance).error)
    best = refit(state, variance)
    if len(model.lines):
        state = best.state
        for line in problem.covariance_of(model).lines:
            state = state.with_line(line, problem.span)
        trial = refit(state, variance)
        best = trial if trial.score.value > best.score.value + _BY_LINE * len(model.lines) else best
    return problem.model_of(best.state.covariance)


def _local_variance(problem: Problem, errors: Floats) -> Floats:
    """Return the mean square of the finest level's errors around each node, over that of all."""
    nodes = problem.blocks.nodes
    local = np.ones(len(errors))
    seen = (nodes.depth == 0) & (errors != 0)
    for rows in nodes.by_series() if seen.any() else []:
        x, depth = nodes.x[rows], nodes.depth[rows].astype(float)
        sums = np.append(0.0, np.cumsum(errors[rows][seen[rows]] ** 2))
        middle = np.searchsorted(x[seen[rows]], x)
        half = np.where(depth < 0, len(sums), 4 + 4**depth).astype(int)
        low, high = np.clip([middle - half, middle + half], 0, len(sums) - 1)
        if len(sums) > 1:
            local[rows] = (sums[high] - sums[low]) / (high - low) / np.mean(errors[seen] ** 2)
    return np.maximum(local, _QUIETEST)


def better_walk(
    model: RefinedModel, stretches: Sequence[Residuals], step: float
) -> RefinedModel | None:
    """Return a random walk with noise, if it predicts most points better than the model.

    Features can bend the model that was fitted to them, or be so dense that its long memory
    spreads them over every innovation.
    """
    centres = band_layout(len(model.weights), 0)[0]
    walk = replace(model, weights=1 / np.maximum(centres, centres[1]), decay_rate=2.0)
    unit = walk.semivariogram(np.full(1, step))[0]
    own = [innovations(data, data.noise[None]) for data in stretches]
    others = [
        innovations(
            replace(data, kernel=walk.kernel), np.outer(unit * _NUGGETS, np.ones(len(data)))
        )
        for data in stretches
    ]
    values, scales = np.hstack([_robust_likelihood(own), _robust_likelihood(others)])
    values[0] += _MARGIN
    best = int(values.argmax())
    if not best or not scales[best] > 1e-26 * scales[1:].max() or not np.isfinite(values[best]):
        return None
    nugget = scales[best] * unit * _NUGGETS[best - 1]
    return replace(walk, weights=scales[best] * walk.weights, nugget=float(nugget))


def _robust_likelihood(parts: Sequence[WindowErrors]) -> Floats:
    """Return the mean log density under Cauchy's law, and a robust variance."""
    errors = WindowErrors(*map(np.hstack, zip(*parts, strict=True)))
    squares = errors.squares
    scale = np.maximum(np.median(squares, axis=1) / MEDIAN_SQUARE, 1e-26 * squares.mean(axis=1))
    scale = np.maximum(scale, np.finfo(float).tiny)[:, None]
    density = -np.log(errors.variance * scale) / 2 - np.log1p(squares / (MEDIAN_SQUARE * scale))
    return np.array([density.mean(axis=1), scale[:, 0]])
