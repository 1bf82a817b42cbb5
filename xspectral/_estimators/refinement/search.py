"""The search for the most probable spectrum, on more and more of the data."""

from dataclasses import replace

import numpy as np

from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.prior import KNEE, LEVEL, RATE, smooth_prior
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State, maximise
from xspectral._estimators.sample import STRIDE
from xspectral._model.bands import band_layout, band_semivariograms

# Blocks of each level: in the likelihood, in its information, and the tolerance, stage by stage.
_STAGES = ((8, 8, 0.5), (64, 16, 0.3), (512, 64, 0.3))
_TOLERANCE = 0.02


def first_guess(problem: Problem) -> State:
    """Return a spectrum with no bends that matches the semivariances of the two finest strides."""
    basis, options = problem.basis, problem.options
    nugget = None if options.nugget is None else options.nugget / problem.scale**2
    prior = smooth_prior(basis.free, options.decay_rate, nugget)

    nodes = problem.blocks.nodes
    count = min(len(problem.samples[0].points), 2**14)
    y = nodes.y[:count][nodes.usable[:count]]
    near, far = (np.mean((y[k:] - y[:-k]) ** 2) / 2 + 1e-20 for k in (1, min(STRIDE, len(y) - 1)))
    exponent = np.clip(np.log(far / near) / np.log(STRIDE), 0.4, 2)
    step = problem.steps[len(problem.steps) // 2] * problem.cutoff

    point = prior.mean.copy()
    point[RATE] = 1.2 + exponent + 3 * max(exponent - 1.4, 0)
    point[KNEE] = np.log(near) / exponent - np.log(step)
    point[prior.nugget] = near * (2.02 - exponent) / 4
    point = np.clip(point, prior.lower, prior.upper)
    weights = State(basis, prior, point).covariance.weights
    layout = band_layout(basis.free, len(weights) - basis.free)
    reached = weights @ band_semivariograms(*layout, np.array([STRIDE * step]))[:, 0]
    point[LEVEL] = np.log(0.8 * far / reached)
    return State(basis, prior, point)


def climb(problem: Problem, blocks: Blocks, state: State, warm: bool = False) -> Optimum:
    """Find the optimum on a few blocks of each level, then on more, and last on all."""
    most = np.bincount(blocks.depth + 1).max()
    informing = _STAGES[0][1]
    for size, informing, tolerance in _STAGES:
        if 3 * size > most:
            break
        state = _maximise(problem, blocks.thinned(size), informing, state, tolerance, warm=warm).state
        warm = True
    else:
        return _maximise(problem, blocks, 2 * informing, state, _TOLERANCE, steps=1)
    return _maximise(problem, blocks, informing, state, _TOLERANCE, warm=warm)


def _maximise(
    problem: Problem, blocks: Blocks, informing: int, state: State, tolerance: float, **options: int
) -> Optimum:
    sampled = problem.likelihood(blocks.thinned(informing, weighted=True))
    return maximise(state, problem.likelihood(blocks), sampled, tolerance, **options)
