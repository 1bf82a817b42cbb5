"""Where the search starts: the spectrum with no free form that best matches a rough variogram."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.parameters import Slots
from xspectral._fit.spectrum.prior import smooth_log_weights, smooth_prior
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import State
from xspectral._model.bands import band_layout, band_semivariograms, tail_weights

_BLOCKS = 128  # Of each level. More would steady the guess by less than the first step moves it.
_RATES = (2.0, 1.5, 3.0)  # The search steepens a tail readily, but is slow to bring one back.
_NOISE_SHARES = np.array([0.003, 0.03, 0.15, 0.3, 0.5, 0.7, 0.9, 0.98])  # Of the most there can be.
_MISFIT = 0.3  # The relative error that so simple a shape has, however many the pairs.


def first_guess(problem: Problem) -> State:
    basis, options, (lag, semivariance, weight) = problem.basis, problem.options, _rough(problem)
    tail = len(basis.tables) - basis.free
    centres, widths = band_layout(basis.free, tail)
    by_band = band_semivariograms(centres, widths, lag) * basis.blurred.band_gains[:, None]
    log_knees = np.log(centres[1 : basis.free : 2])
    # The noise must leave some signal at the lag that is known best to be low.
    noises = _NOISE_SHARES * np.min(semivariance * np.exp(3 / np.sqrt(weight)))
    noises = np.append(noises, _NOISE_SHARES[-1] * np.average(semivariance, weights=weight))

    rates = np.array([options.decay_rate] if options.decay_rate else _RATES)
    log_weights = smooth_log_weights(basis.free, log_knees[:, None], rates[:, None, None])
    tails = np.array([tail_weights(rate, tail) for rate in rates])[:, None] @ by_band[basis.free :]
    weights = np.exp(log_weights)
    # From here on, the axes are those of the rate, the knee, the noise and the lag.
    shape = (weights @ by_band[: basis.free] + weights[..., -1:] * tails)[:, :, None]
    left = np.maximum(semivariance - noises[:, None], _NOISE_SHARES[0] * semivariance)
    signal = shape * np.exp((np.log(left) - np.log(shape)) @ weight / weight.sum())[..., None]
    for _ in range(3):  # Gauss-Newton steps in the log level.
        fitted = signal + noises[:, None]
        share, error = signal / fitted, np.log(semivariance / fitted)
        signal *= np.exp((share * error) @ weight / (share**2 @ weight + 1))[..., None]
    misfit = np.log(semivariance / (signal + noises[:, None])) ** 2 @ weight
    rate, knee, noise = np.unravel_index(misfit.argmin(), misfit.shape)
    log_level = np.log(signal[rate, knee, noise, -1] / shape[rate, knee, 0, -1])
    parameters = Slots.pack(log_weights[rate, knee] + log_level, rates[rate], noises[noise])
    given = None if problem.nugget is None else problem.nugget / problem.scale**2
    prior = smooth_prior(basis.free, float(log_knees[knee]), options.decay_rate, given)
    prior = replace(prior, averaged=basis.widths is not None)
    return State(Covariance(basis, parameters), prior).at(parameters, prior)


def _rough(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Return the lag, the semivariance and the precision of its logarithm, in octaves of lag.

    The pairs are 1, 2, 4, ... points apart, so that bursts show each of their scales.
    """
    nodes, rows, pairs = problem.blocks.nodes, np.concatenate(problem.paired), []
    # Pairs begin in some of the blocks, which stay where they are if the record is trimmed.
    held = np.bincount(problem.blocks.thinned(_BLOCKS).layout.rows.ravel(), minlength=len(nodes.x))
    starts = np.flatnonzero(held[rows])
    for stride in 2 ** np.arange(max(int(np.log2(max(map(len, problem.paired)))) - 1, 1)):
        some = starts[starts < len(rows) - stride]
        pairs.append(rows[[some, some + stride]])
    first, second = np.hstack(pairs)
    lag = np.abs(nodes.x[first] - nodes.x[second])
    same = nodes.series[first] == nodes.series[second]
    # Octaves count from the usual step, and their edges must not tie on a grid.
    step = problem.sampling.typical_step * problem.cutoff
    octave = np.log2(np.maximum(lag / step, 2.0**-6))[same] + 6.4137
    squares = (nodes.y[first] - nodes.y[second])[same] ** 2 / 2
    count, lags, sums = (np.bincount(octave.astype(int), w) for w in (None, lag[same], squares))
    count, lags, sums = count[count > 0], lags[count > 0], sums[count > 0]
    lag = np.maximum(lags / count, 1e-6 * step)
    # Long lags count in full, though their pairs are not independent: the search must start near
    # the variance that this very record shows.
    return lag, sums / count + 1e-20, 1 / (2 / count + _MISFIT**2)
