"""The search for the most probable spectrum, on more and more of the data."""

from dataclasses import replace

import numpy as np

from xspectral._estimators.refinement.blocks import Blocks
from xspectral._estimators.refinement.prior import smooth_prior
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum, State, maximise
from xspectral._estimators.sample import STRIDE
from xspectral._model.bands import band_layout, band_semivariograms

# Blocks of each level: in the likelihood, in its information, and the tolerance, stage by stage.
_STAGES = ((8, 8), (64, 16), (512, 64))
_TOLERANCE = 0.1


def first_guess(problem: Problem) -> State:
    """Return a spectrum with no bends that matches the semivariances of the two finest strides."""
    basis, options = problem.basis, problem.options
    nugget = None if options.nugget is None else options.nugget / problem.scale**2
    nodes = problem.blocks.nodes
    count = min(len(problem.samples[0].points), 2**14)
    y = nodes.y[:count][nodes.usable[:count]]
    near, far = (np.mean((y[k:] - y[:-k]) ** 2) / 2 + 1e-20 for k in (1, min(STRIDE, len(y) - 1)))
    exponent = np.clip(np.log(far / near) / np.log(STRIDE), 0.4, 2)
    step = problem.steps[len(problem.steps) // 2] * problem.cutoff

    knee = np.log(near) / exponent - np.log(step)
    prior = smooth_prior(basis.free, knee, options.decay_rate, nugget)
    rate = options.decay_rate or 1.2 + exponent + 3 * max(exponent - 1.4, 0)
    parameters = np.append(prior.centre(rate), [rate, near * (2.02 - exponent) / 4])
    state = State(Covariance(basis, parameters), prior)
    weights = state.covariance.weights
    layout = band_layout(basis.free, len(weights) - basis.free)
    reached = weights @ band_semivariograms(*layout, np.array([STRIDE * step]))[:, 0]
    level = np.log(0.8 * far / reached)
    return state.at(parameters + level * (np.arange(len(parameters)) < basis.free), prior)


def climb(problem: Problem, blocks: Blocks, state: State, warm: bool = False, known: int = 0) -> Optimum:
    """Find the optimum on a few blocks of each level, then on more, and last on all."""
    most = np.bincount(blocks.depth + 1).max()
    informing = 8
    for size, informing in _STAGES:
        if 3 * size > most:
            break
        if size > known:
            state = _maximise(problem, blocks.thinned(size), informing, state, 3.0, limit=6, warm=warm).state
            warm = True
    else:
        return _maximise(problem, blocks, 2 * informing, state, len(state.parameters) * most / size)
    return _maximise(problem, blocks, informing, state, _TOLERANCE, warm=warm)


def _maximise(
    problem: Problem, blocks: Blocks, informing: int, state: State, tolerance: float, **options: int
) -> Optimum:
    sampled = problem.likelihood(blocks.thinned(informing, weighted=True))
    return maximise(state, problem.likelihood(blocks), sampled, tolerance, **options)
