"""Simulated repeats of a closed-form estimate, which give its bands and standard errors.

The pair sums are the cosine transform of the periodogram of the gridded values, whose ordinates
scatter independently and in proportion to their mean. Simulating that scatter needs no data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.aliasing import alias_sum
from xspectral._model.cosine import power_of_two, sum_on_grid
from xspectral._model.tail import SLOPE_RANGE

_PAIRS = 128
"""Each error is also used with its sign changed, which centres the repeats on the estimate."""
_ERROR_KEPT = 0.99


def simulate_errors(periodogram: Floats, errors: Floats, biases: Floats) -> Floats:
    """Return errors of c_0 + 2 Σ c_k cos(kπu), with shape (pairs, knots from u = 0 to 1)."""
    from scipy.fft import dct

    random = np.random.default_rng(0)
    cumulative = np.cumsum(errors**2)
    terms = int(np.searchsorted(cumulative, _ERROR_KEPT * cumulative[-1])) + 1
    ordinates = power_of_two(max(len(periodogram), 64))
    level = np.abs(dct(periodogram, type=3, n=ordinates))
    scatter = dct(level * random.standard_normal((_PAIRS, ordinates)), type=2)[:, :terms]
    simulated = errors[:terms] * scatter / np.sqrt(2 * ordinates)
    for bias in biases:  # The estimate of a bias is too rough to subtract, so it widens the band.
        simulated += np.outer(_normal_scores(random), bias[:terms])
    return sum_on_grid(simulated, power_of_two(max(2 * terms, 256)))


@dataclass(frozen=True)
class Replicates:
    """Repeats of an estimate, one in each row."""

    band_errors: Floats
    """What each adds to the spectrum, on equally spaced knots from zero to the cutoff."""
    tail_scales: Floats
    decay_rates: Floats

    @classmethod
    def of(cls, errors: Floats, tail_scale: float, decay_rate: float, rate_error: float) -> Self:
        """Carry errors of the spline, and of the decay rate, through the alias correction."""
        errors = np.vstack([errors, -errors])
        if np.isnan(decay_rate):
            return cls(errors, np.zeros(len(errors)), np.zeros(len(errors)))
        scores = _normal_scores(np.random.default_rng(1))
        rates = decay_rate + rate_error * np.append(scores, -scores)
        rates = np.maximum(rates, min(1 + SLOPE_RANGE[0], decay_rate))
        coarse, u = np.linspace(0, 1, 65), np.linspace(0, 1, errors.shape[1])
        fitted = np.interp(u, coarse, alias_sum(decay_rate, coarse))
        scales = np.empty(len(rates))
        for row, rate in enumerate(rates):
            aliases = np.interp(u, coarse, alias_sum(rate, coarse))
            scales[row] = (tail_scale * (1 + fitted[-1]) + errors[row, -1]) / (1 + aliases[-1])
            errors[row] += tail_scale * fitted - scales[row] * aliases
        return cls(errors, np.maximum(scales, 0.0), rates)

    def spectra(self, u: Floats, estimate: Floats) -> Floats:
        """Return the repeats of an `estimate` at u = ω/ω_c, with shape (repeats, frequencies)."""
        knots = np.linspace(0, 1, self.band_errors.shape[1])
        result = np.maximum(estimate + [np.interp(u, knots, row) for row in self.band_errors], 0.0)
        result[:, u > 1] = self.tail_scales[:, None] * u[u > 1] ** -self.decay_rates[:, None]
        return result


def log_slopes(omega: Floats, spectra: Floats) -> Floats:
    """Regress the log of each row on log ω, where it is positive. With too little, give NaN."""
    positive = spectra > 0
    with np.errstate(invalid="ignore"):
        centres = positive @ np.log(omega) / positive.sum(axis=1)
        contrast = positive * (np.log(omega) - centres[:, None])
        logs = np.log(np.where(positive, spectra, 1.0))
        return np.vecdot(contrast, logs) / np.vecdot(contrast, contrast)


def _normal_scores(random: np.random.Generator) -> Floats:
    """Return evenly spread normal deviates in random order: few of them give steady quantiles."""
    from scipy.special import ndtri

    return random.permutation(ndtri((np.arange(_PAIRS) + 0.5) / _PAIRS))
