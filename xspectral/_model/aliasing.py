"""The power that a grid folds from the tail into the band below its cutoff."""

import numpy as np

from xspectral._base.points import Floats

_DEGREE = 24


def alias_sum(decay_rate: float, u: Floats | float) -> Floats:
    """Return A(u) = Σ_{j≠0} |u + 2j|^(-γ) = 2^(-γ) [ζ(γ, 1 + u/2) + ζ(γ, 1 - u/2)], for |u| ≤ 1."""
    from scipy.special import zeta

    def of_square(square: Floats) -> Floats:
        half = np.sqrt(square) / 2
        return 2.0**-decay_rate * (zeta(decay_rate, 1 + half) + zeta(decay_rate, 1 - half))

    # Hurwitz's zeta is slow, and A is so smooth in u² that a polynomial matches it to rounding.
    polynomial = np.polynomial.Chebyshev.interpolate(of_square, _DEGREE, domain=[0, 1])
    return np.asarray(polynomial(np.square(u)))


def tail_scale(decay_rate: float, at_cutoff: float) -> float:
    """Return φ = f_Δ(ω_c) / (1 + A(1)), which joins the tail to the corrected band."""
    return at_cutoff / float(1 + alias_sum(decay_rate, 1.0))
