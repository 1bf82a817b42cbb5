"""The cosine sums and transforms that take the closed form's spectrum to its semivariogram."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.points import Floats

_MOMENTS = 10


def sum_on_grid(coefficients: Floats, intervals: int) -> Floats:
    """Return a_0 + 2 Σ a_k cos(kθ) at θ = jπ / `intervals`, which must exceed the last k."""
    from scipy.fft import dct

    return dct(coefficients, type=1, n=intervals + 1)


def cosine_sum(coefficients: Floats, angle: Floats) -> Floats:
    """Return a_0 + 2 Σ a_k cos(kθ) at any finite angles θ."""
    import finufft

    modes = np.concatenate([coefficients[:0:-1], coefficients], dtype=complex)
    tolerance = 1e-14 + 2e-16 * len(modes)  # The rounding of an angle allows no less.
    sums = finufft.nufft1d2(angle % (2 * np.pi), modes, eps=tolerance, upsampfac=2.0, nthreads=1)
    return np.array(sums.real, float)


@dataclass(frozen=True)
class Polyline:
    """A function g(u) that is straight between equally spaced knots, from u = 0 to 1."""

    knots: Floats

    def integral(self, low: float, high: float) -> float:
        grid = np.linspace(0, 1, len(self.knots))
        u = np.concatenate([[low], grid[(grid > low) & (grid < high)], [high]])
        return float(np.trapezoid(np.interp(u, grid, self.knots), u))

    @cached_property
    def even_moments(self) -> Floats:
        """∫ g u^(2m) du for m = 0, 1, ..., by two Gauss points in each interval."""
        within = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        intervals = len(self.knots) - 1
        squares = ((np.arange(intervals) + within) / intervals) ** 2
        terms = self.knots[:-1] + within * np.diff(self.knots)
        moments = np.empty(_MOMENTS)
        for m in range(_MOMENTS):
            moments[m] = terms.mean()
            terms *= squares
        return moments

    def semivariogram(self, t: Floats) -> Floats:
        """Return ∫ g(u) (1 - cos tu) du, exactly, for finite t ≥ 0."""
        result, near = np.empty(len(t)), t < 1
        # Near zero the difference would cancel, and the power series does not.
        factors = [0.0] + [-((-1) ** m) / math.factorial(2 * m) for m in range(1, _MOMENTS)]
        result[near] = np.polynomial.polynomial.polyval(t[near] ** 2, self.even_moments * factors)
        # Further out, Filon's rule puts a triangle on each knot, and half of one on the last.
        far, step = t[~near], 1 / (len(self.knots) - 1)
        halves = np.append(self.knots[:-1], self.knots[-1] / 2) * step / 2
        triangles = np.sinc(far * step / (2 * np.pi)) ** 2 * cosine_sum(halves, far * step)
        edge = self.knots[-1] * (1 - np.sinc(far * step / np.pi)) * np.sin(far) / far
        result[~near] = self.even_moments[0] - triangles - edge
        return result


def tail_semivariogram(decay_rate: float, t: Floats) -> Floats:
    """Return the tail's share, ∫₁^∞ u^(-γ) (1 - cos tu) du, for finite t ≥ 0 and any γ > 1.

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
