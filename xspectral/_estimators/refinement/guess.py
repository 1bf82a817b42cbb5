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
_ASTRAY = 30.0  # The search finds its way from a knee that is less than this many times too high.
_PLAIN = 4.0  # Standard errors of the correlation of neighbours.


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
    matched = _FAR * step, 0.8 * far
    # Noise, or bursts of close points, can hide the signal from neighbours. The search would then
    # settle on a knee far too high, and bend the bands to make up for it.
    lag, rise = _half_rise(nodes.x[rows], nodes.y[rows], near)
    correlated = rise > 0 and (1 - near) * np.sqrt(len(rows)) > _PLAIN
    if correlated and log_knee + np.log(lag) > np.log(_ASTRAY):
        log_knee, matched = -np.log(lag), (lag, rise)
        rate, nugget = options.decay_rate or 2.0, min(closest, near)
    given = None if options.nugget is None else options.nugget / problem.scale**2
    prior = smooth_prior(basis.free, log_knee, options.decay_rate, given)

    shape = Covariance(basis, Slots.pack(prior.centre(rate), rate, nugget))
    layout = band_layout(basis.free, len(shape.weights) - basis.free)
    reached = shape.weights @ band_semivariograms(*layout, np.array(matched[:1]))[:, 0]
    log_weights = prior.centre(rate) + np.log(matched[1] / reached)
    return State(shape, prior).at(Slots.pack(log_weights, rate, nugget), prior)


def _semivariances(x: Floats, y: Floats) -> list[float]:
    """Return those of the closest pairs, of neighbours, and of points `_FAR` steps apart."""
    lags, far = np.diff(x), min(_FAR, len(y) - 1)
    short = np.sort(lags)[min(len(lags) // 25 + 7, len(lags) - 1)]
    differences = np.diff(y)[lags <= 1.01 * short], np.diff(y), y[far:] - y[:-far]
    return [float(np.mean(difference**2)) / 2 + 1e-20 for difference in differences]


def _half_rise(x: Floats, y: Floats, near: float) -> tuple[float, float]:
    """Return the lag at which the semivariance is halfway from `near` to 1, and its rise there."""
    for stride in 2 ** np.arange(max(int(np.log2(len(y))) - 1, 1)):
        rise = float(np.mean((y[stride:] - y[:-stride]) ** 2)) / 2 - near
        if rise > (1 - near) / 2:
            break
    return max(float(np.median(x[stride:] - x[:-stride])), 1.0), rise
