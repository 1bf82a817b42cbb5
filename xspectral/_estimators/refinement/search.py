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

_STAGES = (8, 64, 512)  # Blocks of each level.
_ROUGH, TOLERANCE = 3.0, 0.1
MOST_DISCOUNT = 30
POWER = 0.5
from xspectral._base.points import Floats
from xspectral._estimators.refinement import scoring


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


def climb(problem: Problem, blocks: Blocks, state: State) -> Optimum:
    """Find the optimum on a few blocks of each level, then on more, and last on all."""
    most, warm = np.bincount(blocks.depth + 1).max(), False
    for size in (size for size in _STAGES if 3 * size <= most):
        optimum = polish(problem, blocks.thinned(size), state, _ROUGH, limit=6, warm=warm)
        state, warm = optimum.state, True
    # So long a record leaves only sampling noise to remove, and one step does that.
    tolerance = len(state.parameters) * most / size if most >= 3 * _STAGES[-1] else TOLERANCE
    optimum = polish(problem, blocks, state, tolerance, limit=5, warm=warm)
    tempered = _tempered(blocks, optimum.score.error)
    if optimum.converged and tempered is blocks:
        return optimum
    return polish(problem, tempered, optimum.state, tolerance)


def polish(
    problem: Problem, blocks: Blocks, state: State, tolerance: float = 0.1, **options: int
) -> Optimum:
    """Maximise the likelihood of these blocks, with its information from a few of them."""
    informing = int(np.clip(len(blocks) / 40, 8, 96))
    sampled = problem.likelihood(blocks.thinned(informing, weighted=True))
    return maximise(state, problem.likelihood(blocks), sampled, tolerance, **options)


def _tempered(blocks: Blocks, error: Floats) -> Blocks:
    """Discount each level by how much more its squared errors vary than Gaussian ones would.

    Heavy tails and changing variance make a record worth fewer points. Taken at face value, it
    would give a ragged spectrum and too narrow a band.
    """
    level, squares = blocks.nodes.depth + 1, error**2
    count, second, fourth = (np.bincount(level, w) for w in (squares > 0, squares, squares**2))
    kurtosis = count * fourth / (second**2 + 1e-300)
    excess = (kurtosis - 1) / 2 - 3 * np.sqrt(6 / (count + 1))
    discount = np.where(excess > 1.2, np.minimum(excess, MOST_DISCOUNT), 1.0) ** POWER
    if scoring.DEBUG: print("KURT", excess)
    if (discount == 1).all():
        return blocks
    return replace(blocks, weight=blocks.weight / discount[blocks.depth + 1])
