"""The smoothing spline of Huang, Hsing and Cressie, and its smoothing parameter λ."""

import numpy as np

from xspectral._base.points import Floats

_COARSE, _FINE = 0.8, 0.1  # Spacing of the candidates, in log λ.
_INFLATION = 1.4
"""Without it, one short record in six gets almost no smoothing (as Kim and Gu, 2004, found)."""


def penalties(terms: int, smoothing: float) -> Floats:
    """Return 2 (kπ)² λ."""
    return 2 * (np.pi * np.arange(terms)) ** 2 * smoothing


def spline_coefficients(sums: Floats, counts: Floats, smoothing: float) -> Floats:
    """Return c_k = S_k / (n_k + 2 (kπ)² λ)."""
    weights = counts + penalties(len(counts), smoothing)
    return np.divide(sums, weights, out=np.zeros(len(sums)), where=counts > 0)


def cross_validated_smoothing(sums: Floats, counts: Floats) -> float:
    """Return the λ that minimises Σ (1 - a_k)² S_k²/n_k / (1 - 1.4 mean a_k)².

    That is generalised cross-validation of the lag means, with a_k = n_k / (n_k + 2 (kπ)² λ),
    over k ≥ 1 with n_k > 0.
    """
    used = np.flatnonzero(counts[1:]) + 1
    if len(used) < 2 or not sums[used].any():
        return 1.0
    squares = (sums[used] / np.abs(sums[used]).max()) ** 2 / counts[used]
    halving = counts[used] / penalties(len(counts), 1.0)[used]  # The λ at which a_k = 1/2.

    def score(log_smoothing: float) -> float:
        shrinkage = 1 / (1 + halving * np.exp(-log_smoothing))
        freedom = 1 - _INFLATION * (1 - shrinkage.mean())
        return (shrinkage**2 * squares).sum() / freedom**2 if freedom > 0 else np.inf

    coarse = np.arange(np.log(halving.min()) - 1, np.log(halving.max()) + 5, _COARSE)
    best = min(coarse, key=score)
    if best == coarse[-1]:  # As for white noise: no lag is worth keeping.
        return float(np.exp(best))
    best = min(best + _FINE * np.arange(-7, 8), key=score)
    # Unlike the last step of a search, a parabola's vertex does not jump with rounding.
    below, middle, above = (score(best + _FINE * side) for side in (-1, 0, 1))
    curvature = below - 2 * middle + above
    if middle <= min(below, above) and 0 < curvature < np.inf:
        best += _FINE * (below - above) / (2 * curvature)
    return float(np.exp(best))
