"""Sinusoids: cycles that stay coherent, fitted together by generalised least squares.

Each series has a cosine and a sine of its own. The frequencies are shared, and move by
Gauss-Newton steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from xspectral._base.elementary import waves
from xspectral._base.points import Floats, Integers
from xspectral._fit.cycles.whitening import Stretch, Whitened
from xspectral._linear.regression import eliminated, inverse

_VAGUE = 100.0  # A coefficient's prior variance, over the values'. It keeps aliases apart.
_LONGEST_STEP = 1.9  # Of a frequency, in radians a record. Beyond, the wave is far from linear.
_MOST_STEPS = 4
_NEGLIGIBLE = 0.5  # Of χ².


@dataclass(frozen=True)
class Sinusoids:
    """Σ a cos ωx + b sin ωx, with x from the centre of each series."""

    omega: Floats
    coefficients: Floats
    """Shape (series, sinusoids, 2)."""

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, chosen: Any) -> Self:
        return replace(self, omega=self.omega[chosen], coefficients=self.coefficients[:, chosen])

    def joined(self, omega: Floats) -> Self:
        """Add sinusoids with no amplitude yet."""
        none = np.zeros((len(self.coefficients), len(omega), 2))
        return type(self)(np.append(self.omega, omega), np.hstack([self.coefficients, none]))

    def at(self, series: int, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for omega, pair in zip(self.omega, self.coefficients[series], strict=True):
            total += waves(omega * x).view(float).reshape(-1, 2) @ pair
        return total

    def residual(self, stretch: Stretch) -> Floats:
        return stretch.y - self.at(stretch.series, stretch.x)


@dataclass(frozen=True)
class Solution:
    """Fitted sinusoids, and how well they are known."""

    sinusoids: Sinusoids
    height: Floats
    """Half the χ² that each sinusoid removes from a series. Chance gives 1 on average."""
    covariance: Floats
    """Shape (series, sinusoids, 2, 2), of the coefficients."""
    omega_error: Floats
    misfit: float
    """χ² of the residuals."""
    settled: bool

    @classmethod
    def none(cls, series: int) -> Self:
        sinusoids, empty = Sinusoids(np.empty(0), np.empty((series, 0, 2))), np.empty(0)
        return cls(sinusoids, empty, np.empty((series, 0, 2, 2)), empty, np.nan, settled=True)

    def __getitem__(self, chosen: Any) -> Self:
        return replace(
            self,
            sinusoids=self.sinusoids[chosen],
            height=self.height[chosen],
            covariance=self.covariance[:, chosen],
            omega_error=self.omega_error[chosen],
        )

    @cached_property
    def variance(self) -> Floats:
        """Half the squared amplitude. In a pool, its mean without the share that noise adds."""
        noise = np.trace(self.covariance, axis1=2, axis2=3) / 2
        squares = np.sum(self.sinusoids.coefficients**2, axis=2) / 2
        if len(squares) == 1:
            return squares[0]
        weight = (noise + np.median(squares, axis=0)) ** -2.0
        raw, bias = (np.average(part, 0, weight) for part in (squares, noise))
        return np.maximum(raw - bias * (1 - 1 / len(noise)), raw / len(noise))


@dataclass(frozen=True)
class Equations:
    """The normal equations for a change of the sinusoids."""

    record: Whitened
    sinusoids: Sinusoids
    products: Floats
    """Shape (series, columns, columns). Each has cos, sin, x cos and x sin, with x in spans.
    Last comes the residual. The trend is taken out of all, and the prior is put in."""

    @classmethod
    def of(cls, record: Whitened, sinusoids: Sinusoids) -> Self:
        sums = record.sums(partial(_products, sinusoids, record.span))
        products = np.array([products for (products,) in sums])
        linear = _columns(np.arange(len(sinusoids)), 2)
        precision = 1 / (_VAGUE * record.problem.scale**2)
        products[:, linear, linear] += precision
        products[:, linear, -1] -= precision * sinusoids.coefficients.reshape(len(products), -1)
        products[:, -1, linear] = products[:, linear, -1]
        return cls(record, sinusoids, products)

    def keeping(self, chosen: Integers) -> Self:
        """Drop the other sinusoids, which must have no amplitude yet."""
        columns = np.append(_columns(chosen, 4), -1)
        products = self.products[:, columns[:, None], columns]
        return replace(self, sinusoids=self.sinusoids[chosen], products=products)

    def select(self, held: int, bars: Floats) -> Integers:
        """Return the first `held` sinusoids, and those others whose heights pass their `bars`.

        Each is judged given the better ones, so an echo in the sampling is never taken.
        """
        chosen, left = list(range(held)), np.arange(held, len(self.sinusoids))
        bars = bars * self._inflation.mean(axis=0)[held:]
        products = eliminated(self.products, _columns(np.arange(held), 2))
        while len(left):
            pairs = _columns(left, 2).reshape(-1, 2)
            matrices = products[:, pairs[:, :, None], pairs[:, None]]
            heights = _quadratic(matrices, products[:, pairs, -1]).mean(axis=0) / 2
            passing = heights > bars[left - held]
            if not passing.any():
                break
            best = left[np.where(passing, heights / (1 + bars[left - held]), -1).argmax()]
            chosen.append(best)
            if len(left := left[left != best]):
                products = eliminated(products, _columns([best], 4))
        return np.array(chosen, np.int64)

    def solve(self) -> Solution:
        record, sinusoids, count = self.record, self.sinusoids, len(self.sinusoids)
        products, linear = self.products, _columns(np.arange(count), 2)
        spread = inverse(products[:, linear[:, None], linear])
        # Regressions on the linear columns: of the residual, and of each wave's slope.
        explained = spread @ products[:, linear]
        left = products - products[:, :, linear] @ explained
        shape = sinusoids.coefficients.shape
        fitted = sinusoids.coefficients + explained[:, :, -1].reshape(shape)
        slopes, each = np.zeros((len(products), products.shape[1], count)), np.arange(count)
        slopes[:, 4 * each + 2, each] = fitted[..., 1]
        slopes[:, 4 * each + 3, each] = -fitted[..., 0]
        share = record.degrees / len(products)
        curvature = share * np.sum(slopes.transpose(0, 2, 1) @ left @ slopes, axis=0)
        gradient = share * np.einsum("sc,sct->t", left[:, -1], slopes)
        step_covariance = inverse(curvature + np.eye(count) / np.pi**2)
        step = (step_covariance @ gradient).clip(-_LONGEST_STEP, _LONGEST_STEP)
        pairs = np.arange(2 * count).reshape(-1, 2)
        given, moved = spread[:, pairs[:, :, None], pairs[:, None]], (explained @ slopes)[:, pairs]
        covariance = given + moved @ step_covariance @ moved.transpose(0, 1, 3, 2)
        inflation = self._inflation
        return Solution(
            Sinusoids(np.abs(sinusoids.omega + step / record.span), fitted - moved @ step),
            np.mean(_quadratic(given, fitted) / inflation, axis=0) / 2,
            covariance * inflation[..., None, None],
            np.sqrt(np.abs(step_covariance.diagonal()) * inflation.mean(axis=0)) / record.span,
            float(share * left[:, -1, -1].sum() - step @ (2 * gradient - curvature @ step)),
            # What a step leaves undone is of the next order in the phase that it turns.
            step**2 @ np.diagonal(curvature) * np.max(step**2, initial=0) / 4 < _NEGLIGIBLE,
        )

    @cached_property
    def _inflation(self) -> Floats:
        squares = np.diagonal(self.products, 0, 1, 2)[:, :-1]
        return self.record.inflation(self.sinusoids.omega, squares[:, ::4] + squares[:, 1::4])


def fit_sinusoids(record: Whitened, sinusoids: Sinusoids) -> Solution:
    """Return the sinusoids nearby that fit best."""
    for _ in range(_MOST_STEPS):
        solution = Equations.of(record, sinusoids).solve()
        sinusoids = solution.sinusoids
        if solution.settled:
            break
    return solution


def _products(sinusoids: Sinusoids, span: float, stretch: Stretch) -> tuple[Floats]:
    def columns(points: Integers) -> Floats:
        x = stretch.x[points, None]
        own, out = waves(sinusoids.omega * x), np.empty((len(x), 4 * len(sinusoids) + 1))
        both = out[:, :-1].view(complex)
        both[:, ::2], both[:, 1::2] = own, own * (x / span)
        present = sinusoids.coefficients[stretch.series].ravel()
        out[:, -1] = stretch.y[points] - own.view(float) @ present
        return out

    return (stretch.regression.products(columns),)


def _columns(sinusoids: Any, each: int) -> Integers:
    return (4 * np.asarray(sinusoids, np.int64)[:, None] + np.arange(each)).ravel()


def _quadratic(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...i,...ij,...j->...", vectors, inverse(matrices), vectors)
