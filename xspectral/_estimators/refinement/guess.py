"""Where the search starts: a spectrum with no bends that matches a few semivariances."""

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.refinement.covariance import Covariance
from xspectral._estimators.refinement.parameters import Slots
from xspectral._estimators.refinement.prior import smooth_prior
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import State
from xspectral._model.bands import band_layout, band_semivariograms

_POINTS = 2**14  # More would steady the guess, but by less than the first step moves it.
_FAR = 4  # Steps. A longer lag is further above the noise, but may be past the knee.


def first_guess(problem: Problem) -> State:
    basis, options, nodes = problem.basis, problem.options, problem.blocks.nodes
    rows = np.flatnonzero(nodes.usable[: min(len(problem.samples[0].points), _POINTS)])
    closest, near, far = _semivariances(nodes.x[rows], nodes.y[rows])
    step = problem.typical_step * problem.cutoff

    exponent = float(np.clip(np.log(far / near) / np.log(_FAR), 0.4, 2))
    # The exponent is γ - 1 on a rough record, and cannot pass 2 however smooth the record is.
    rate = options.decay_rate or 1.2 + exponent + 3 * max(exponent - 1.4, 0)
    nugget = min(near, closest**2 / near) * (2.02 - exponent) / 4
    # The knee lies where that power law reaches the variance, which is 1.
    log_knee = np.log(near) / exponent - np.log(step)
    given = None if options.nugget is None else options.nugget / problem.scale**2
    prior = smooth_prior(basis.free, log_knee, options.decay_rate, given)

    shape = Covariance(basis, Slots.pack(prior.centre(rate), rate, nugget))
    layout = band_layout(basis.free, len(shape.weights) - basis.free)
    reached = shape.weights @ band_semivariograms(*layout, np.array([_FAR * step]))[:, 0]
    log_weights = prior.centre(rate) + np.log(0.8 * far / reached)
    return State(shape, prior).at(Slots.pack(log_weights, rate, nugget), prior)


def _semivariances(x: Floats, y: Floats) -> list[float]:
    """Return those of the closest pairs, of neighbours, and of points `_FAR` steps apart."""
    lags, far = np.diff(x), min(_FAR, len(y) - 1)
    short = np.sort(lags)[min(len(lags) // 25 + 7, len(lags) - 1)]
    differences = np.diff(y)[lags <= 1.01 * short], np.diff(y), y[far:] - y[:-far]
    return [float(np.mean(difference**2)) / 2 + 1e-20 for difference in differences]
