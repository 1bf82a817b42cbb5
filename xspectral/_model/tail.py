"""The share of the semivariogram that comes from the algebraic tail."""

import math

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.points import Floats

SLOPE_RANGE = (0.01, 1.99)
"""Of an estimate of α = γ - 1, the slope of the log variogram at small lags."""


def tail_semivariogram(decay_rate: float, t: Floats) -> Floats:
    """Return ∫₁^∞ u^(-γ) (1 - cos tu) du, for finite t ≥ 0 and any γ > 1.

    The power is a mixture of exponentials exp(-su). That gives an integral which neither oscillates
    nor cancels, and which the trapezoid rule in log s takes to rounding:

        ∫₀^∞ s^(γ-2) exp(-s) / Γ(γ) × [t² + st sin t + 2s² sin²(t/2)] / (s² + t²) ds
    """
    step, result = 0.6 / np.sqrt(decay_rate + 5), np.empty(len(t))
    for batch in batches(len(t)):
        own = t[batch]
        # The nodes thin out quickly below the shortest lag, where only the power is left.
        knee = np.log(np.min(own, where=own > 1e-130, initial=1.0)) - 2
        v = np.arange(np.log((decay_rate - 1) / 36), np.log(2 * decay_rate + 40) - knee, step)
        log_s = knee + v - np.exp(-v)
        s = np.exp(np.maximum(log_s, -340))
        density = np.exp((decay_rate - 1) * log_s - s - math.lgamma(decay_rate))
        weights = step * (1 + np.exp(-v)) * density * s ** np.arange(3)[:, None]
        sums = weights @ (1 / np.add.outer(s**2, own**2))
        result[batch] = np.sum(sums * [own**2, own * np.sin(own), 2 * np.sin(own / 2) ** 2], axis=0)
    return result
