"""What is kriged at a target: the value there, the slope, or the mean over an interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Flags, Floats
from xspectral._linear.system import System, between, project, unexplained
from xspectral._model.averaging import LEAST_HALF, Intervals
from xspectral._model.interface import Model
from xspectral._model.kernel import semivariogram_matrix
from xspectral._predict.kriging.calculus import Piecewise

_NARROW = 0.02  # Of the lag and of the cutoff's radian: below it, quadrature beats a difference.
GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
"""The two nodes, of equal weight, that integrate a cubic from 0 to 1."""


class Kriged(NamedTuple):
    """The simple kriging of each column, to which the trend has yet to be added."""

    explained: Floats
    """Shape (targets, columns)."""
    variance: Floats


@dataclass(frozen=True)
class Support:
    """A linear function of the signal around each target."""

    model: Model
    mass: ClassVar[float] = 1.0
    """What it gives for a constant field of one."""

    def taking(self, rows: Any) -> Self:
        """Return the support of some of the targets."""
        return self

    def design(self, terms: TrendTerms, at: Floats, given: Floats | None, centre: float) -> Floats:
        return terms.design(at, given, centre)

    def semivariogram(self, data: Intervals, at: Floats) -> Floats:
        """Return that from the targets to some observations: `mass` × sill, less the covariance."""
        return between(self.model.kernel, Intervals(at), data)

    def with_itself(self) -> Any:
        """Return `mass` × sill, less the variance."""
        return 0.0

    def krige(self, system: System, at: Floats) -> Kriged:
        return self.solve(system, self.semivariogram(Intervals(system.x, system.width), at))

    def solve(self, system: System, semivariogram: Floats) -> Kriged:
        found = project(system, semivariogram, self.mass)
        return Kriged(found.explained, unexplained(system, found, self.with_itself()))


class Values(Support):
    """The signal at each target."""


class Slopes(Support):
    """The derivative of the signal at each target."""

    mass = 0.0

    @cached_property
    def _derivative(self) -> Piecewise:
        return Piecewise.of(self.model.kernel).derivative()

    def design(self, terms: TrendTerms, at: Floats, given: Floats | None, centre: float) -> Floats:
        values = terms.design(at, given, centre)
        slopes = np.zeros_like(values)
        for power in range(1, terms.powers):
            slopes[:, power] = power * values[:, power - 1]
        for index, period in enumerate(terms.cycles):
            cosine, omega = terms.powers + 2 * index, 2 * np.pi / period
            slopes[:, cosine] = -omega * values[:, cosine + 1]
            slopes[:, cosine + 1] = omega * values[:, cosine]
        return slopes

    def semivariogram(self, data: Intervals, at: Floats) -> Floats:
        (x, width), kernel = data, self.model.kernel
        if width is None:
            extent = self._derivative.extent / kernel.scale
            lag = np.clip(at[..., None] - x[..., None, :], -extent, extent) * kernel.scale
            return np.sign(lag) * kernel.scale * self._derivative(np.abs(lag))
        half = np.maximum(width / 2, LEAST_HALF / kernel.scale)
        start, stop = (between(kernel, Intervals(at), Intervals(x + s * half)) for s in (-1, 1))
        return (start - stop) / (2 * half[..., None, :])

    def with_itself(self) -> float:
        return -self.model.slope_variance


@dataclass(frozen=True)
class Means(Support):
    """The mean of the signal over a block around each target."""

    width: Any
    """One for all the targets, or an array with that of each."""
    integrals: tuple[Piecewise, Piecewise]
    """Of the semivariogram, once and twice."""

    @classmethod
    def of(cls, model: Model, width: Any) -> Self:
        once = Piecewise.of(model.kernel).integral()
        return cls(model, width, (once, once.integral()))

    def taking(self, rows: Any) -> Self:
        return replace(self, width=self.width[rows]) if np.ndim(self.width) else self

    def design(self, terms: TrendTerms, at: Floats, given: Floats | None, centre: float) -> Floats:
        return terms.design(at, given, centre, self.width)

    def semivariogram(self, data: Intervals, at: Floats) -> Floats:
        half = np.broadcast_to(self.width / 2, at.shape)
        return self._of_parts(data, at, -half, half)

    def with_itself(self) -> Floats:
        scaled = np.atleast_1d(self.width * self.model.kernel.scale)
        return 2 * self.integrals[1](scaled) / scaled**2

    def krige_part(
        self, system: System, at: Floats, within: Sequence[float], resolved: Sequence[float]
    ) -> Kriged:
        """Return what the part of each block `within` two locations adds to its answer.

        The part's error counts as uncorrelated with the error outside the `resolved` stretch.
        """
        # Relative to the target, a narrow block keeps its width however far it is from the origin.
        a, b, c, d = (
            np.clip(end - at, -self.width / 2, self.width / 2) for end in (*within, *resolved)
        )
        data = Intervals(system.x, system.width)
        part = near = project(system, self._of_parts(data, at, a, b))
        if (c < a).any() or (d > b).any():
            near = project(system, self._of_parts(data, at, c, d))
        scale, twice = self.model.kernel.scale, self.integrals[1]
        area = twice((b - c) * scale) + twice((d - a) * scale)
        area -= twice((a - c) * scale) + twice((d - b) * scale)
        covariance = unexplained(system, part, area / ((b - a) * (d - c) * scale**2), near)
        share = (b - a) / self.width
        return Kriged(part.explained * share[:, None], covariance * share * (d - c) / self.width)

    def _of_parts(self, data: Intervals, at: Floats, low: Floats, high: Floats) -> Floats:
        """Return the mean semivariogram from the intervals `at` + (low, high) to observations."""
        if data.width is not None:
            return between(self.model.kernel, Intervals(at + (low + high) / 2, high - low), data)
        x, kernel, once = data.x, self.model.kernel, self.integrals[0]
        farthest = once.extent / kernel.scale + np.max(self.width, initial=0)
        lag = np.clip(at[:, None] - x, -farthest, farthest) * kernel.scale
        start, stop = lag + low[:, None] * kernel.scale, lag + high[:, None] * kernel.scale
        width = (high - low)[:, None] * kernel.scale
        means = (np.sign(stop) * once(np.abs(stop)) - np.sign(start) * once(np.abs(start))) / width
        rows = np.flatnonzero(width < _NARROW)
        if len(rows):
            nodes = [(at + low + node * (high - low))[rows] for node in GAUSS]
            quadrature = np.mean([semivariogram_matrix(kernel, node, x) for node in nodes], axis=0)
            distant = width[rows] < _NARROW * np.abs(start[rows])
            means[rows] = np.where(distant, quadrature, means[rows])
        return means


@dataclass(frozen=True)
class Lines(Support):
    """The part of the signal that some of its spectral lines make up, or that the `others` do."""

    chosen: Flags
    others: bool = False

    def krige(self, system: System, at: Floats) -> Kriged:
        kernel, own = self.model.kernel, self.model.kernel.of_lines(self.chosen)
        variance = own.sills.sum()
        covariance = variance - system.semivariogram(own, at)
        if self.others:
            rest = project(system, system.semivariogram(kernel, at) + covariance)
            return Kriged(rest.explained, unexplained(system, rest, variance))
        lines = project(system, -covariance, 0.0)
        return Kriged(lines.explained, unexplained(system, lines, -variance))


def choose_support(
    model: Model, terms: TrendTerms, block: float | None, derivative: int
) -> Support:
    """Return what the options ask for, or say why it cannot be kriged."""
    if derivative not in (0, 1):
        raise ValueError(f"`derivative` must be 0 for values or 1 for slopes, not {derivative!r}.")
    if block is not None and derivative:
        raise ValueError("`block` and `derivative` cannot be combined. Give one of them.")
    if block is not None:
        if not 0 < block < np.inf:
            raise ValueError(f"`block` must be a positive, finite width, not {block!r}.")
        return Means.of(model, float(block))
    if not derivative:
        return Values(model)
    if not np.isfinite(model.slope_variance):
        raise ValueError(
            f"The signal has no derivative: its decay rate is {model.decay_rate:.3g}, and slopes "
            "need one above 3. Take differences of means over a `block` instead, or fit with a "
            "`decay_rate` above 3 if the signal is known to be smooth."
        )
    if terms.covariates:
        raise ValueError(
            "`derivative=1` needs the slopes of the covariates, which are not known. "
            "Fit without `covariates` to krige slopes."
        )
    return Slopes(model)
