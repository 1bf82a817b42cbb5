"""The share of the semivariogram that comes from the algebraic tail."""

import math

import numpy as np

from xspectral._base.points import Floats

SLOPE_RANGE = (0.01, 1.99)
"""Of an estimate of α = γ - 1, the slope of the log variogram at small lags."""
_SERIES_UP_TO = 2.0
_SERIES_TERMS = 14
_FRACTION_DEPTHS = ((_SERIES_UP_TO, 32.0, 110), (32.0, 512.0, 12), (512.0, np.inf, 4))


def tail_semivariogram(decay_rate: float, t: Floats) -> Floats:
    """Return ∫₁^∞ u^(-γ) (1 - cos tu) du, for finite t ≥ 0 and any γ > 1."""
    result = np.where(t == 0, 0.0, np.nan)
    near = (t > 0) & (t <= _SERIES_UP_TO)
    result[near] = _series(decay_rate, t[near])
    for low, high, depth in _FRACTION_DEPTHS:
        chosen = (t > low) & (t <= high)
        if chosen.any():
            result[chosen] = 1 / (decay_rate - 1) - _contour(decay_rate, t[chosen], depth)
    return result


def _series(rate: float, t: Floats) -> Floats:
    """Sum -π t^(γ-1) / (2 Γ(γ) cos(πγ/2)) + Σ_{m≥1} (-1)^m t^(2m) / ((2m)! (2m + 1 - γ)).

    At an odd γ the first term and one of the others have opposite poles, so they go together.
    """
    pole = round((rate - 1) / 2)
    coefficients = [
        0.0 if m in (0, pole) else (-1) ** m / (math.factorial(2 * m) * (2 * m + 1 - rate))
        for m in range(_SERIES_TERMS)
    ]
    regular = np.polynomial.polynomial.polyval(t * t, coefficients)
    if pole == 0:
        sine = math.sin(math.pi * (rate - 1) / 2)
        return regular + math.pi / (2 * math.gamma(rate) * sine) * t ** (rate - 1)
    return regular + _pole_pair(pole, rate - (2 * pole + 1), t)


def _pole_pair(m: int, excess: float, t: Floats) -> Floats:
    """Return (-1)^m t^(2m) / (2m)! × (exp(ε (log t + r)) - 1) / ε, where ε = γ - 2m - 1."""
    from scipy.special import exprel, polygamma

    odd, angle = 2 * m + 1, math.pi * excess / 2
    if abs(excess) > 1e-3:
        growth = math.lgamma(odd + excess) - math.lgamma(odd)
        r = (math.log(angle / math.sin(angle)) - growth) / excess
    else:
        growth = sum(polygamma(n, odd) * excess**n / math.factorial(n + 1) for n in range(4))
        r = math.pi / 2 * (angle / 6 + angle**3 / 180) - growth
    exponent = np.log(t) + r
    return (-1) ** m * t ** (2 * m) / math.factorial(2 * m) * exponent * exprel(excess * exponent)


def _contour(rate: float, t: Floats, depth: int) -> Floats:
    """Return ∫₁^∞ u^(-γ) cos(tu) du = Re E_γ(-it), along the contour u = 1 + is.

    The integral there has the continued fraction of Abramowitz and Stegun, 5.1.22.
    """
    z = rate - 1j * t
    denominator = z + 2 * depth
    for n in range(depth, 0, -1):
        denominator = z + 2 * (n - 1) - n * (rate + n - 1) / denominator
    return (np.exp(1j * t) / denominator).real
