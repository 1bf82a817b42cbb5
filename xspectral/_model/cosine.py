"""Cosine series and cosine transforms at any argument, at a cost that does not grow with terms."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats

_MOMENTS = 10


def sum_on_grid(coefficients: Floats, intervals: int) -> Floats:
    """Return a_0 + 2 Σ a_k cos(kθ) at θ = jπ / `intervals`, which must exceed the last k."""
    from scipy.fft import dct

    return dct(coefficients, type=1, n=intervals + 1)


def power_of_two(least: float) -> int:
    return 1 << (math.ceil(least) - 1).bit_length()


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

    @property
    def intervals(self) -> int:
        return len(self.knots) - 1

    def integral(self, low: float = 0.0, high: float = 1.0) -> float:
        grid = np.linspace(0, 1, len(self.knots))
        u = np.concatenate([[low], grid[(grid > low) & (grid < high)], [high]])
        return float(np.trapezoid(np.interp(u, grid, self.knots), u))

    @cached_property
    def even_moments(self) -> Floats:
        """∫ g u^(2m) du for m = 0, 1, ..., by two Gauss points in each interval."""
        within = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        squares = ((np.arange(self.intervals) + within) / self.intervals) ** 2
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
        result[~near] = self.even_moments[0] - self._transform(t[~near])
        return result

    def _transform(self, t: Floats) -> Floats:
        """Return ∫ g(u) cos(tu) du by Filon's rule: a triangle on each knot, half on the last."""
        angle = t / self.intervals
        trapezoid_rule = np.append(self.knots[:-1], self.knots[-1] / 2) / (2 * self.intervals)
        triangles = np.sinc(angle / (2 * np.pi)) ** 2 * cosine_sum(trapezoid_rule, angle)
        odd_part = (angle - np.sin(angle)) / angle**2
        return triangles + self.knots[-1] / self.intervals * odd_part * np.sin(t)
