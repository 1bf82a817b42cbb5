"""What is kriged at a target: the value there, the slope, or the mean over an interval."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.options import TrendTerms
from xspectral._base.points import Flags, Floats
from xspectral._linear.system import Projection, System, between, error_covariance, project
from xspectral._model.averaging import LEAST_HALF, Intervals
from xspectral._model.interface import Model
from xspectral._model.kernel import semivariogram_matrix
from xspectral._predict.kriging.calculus import Piecewise

_NARROW = 0.02  # Of the lag and of the cutoff's radian: below it, quadrature beats a difference.
_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))


class Kriged(NamedTuple):
    """The simple kriging of each column, to which the trend has yet to be added."""

    explained: Floats
    """Shape (targets, columns)."""
    variance: Floats


@dataclass(frozen=True)
class Values:
    """The signal at each target."""

    model: Model

    def design(self, terms: TrendTerms, at: Floats, given: Floats | None, centre: float) -> Floats:
        return terms.design(at, given, centre)

    def krige(self, system: System, at: Floats) -> Kriged:
        values = project(system, system.semivariogram(self.model.kernel, at))
        return Kriged(values.explained, error_covariance(system, values, values, np.zeros(1)))


@dataclass(frozen=True)
class Slopes:
    """The derivative of the signal at each target."""

    model: Model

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

    def to_points(self, x: Floats, at: Floats) -> Floats:
        """Return the slope, at the targets, of the semivariogram from each point."""
        scale, extent = self.model.kernel.scale, self._derivative.extent
        lag = np.clip(at[:, None] - x, -extent / scale, extent / scale) * scale
        return np.sign(lag) * scale * self._derivative(np.abs(lag))

    def to_observations(self, x: Floats, width: Floats | None, at: Floats) -> Floats:
        """Do the same from observations that may be means over intervals."""
        if width is None:
            return self.to_points(x, at)
        kernel = self.model.kernel
        half = np.maximum(width / 2, LEAST_HALF / kernel.scale)
        start, stop = (semivariogram_matrix(kernel, at, x + side * half) for side in (-1, 1))
        return (start - stop) / (2 * half)

    def krige(self, system: System, at: Floats) -> Kriged:
        slopes = project(system, self.to_observations(system.x, system.width, at), 0.0)
        return _without_level(system, slopes, self.model.slope_variance)


@dataclass(frozen=True)
class Means:
    """The mean of the signal over a block around each target."""

    model: Model
    width: Any
    """One for all the targets, or an array with that of each."""
    integrals: tuple[Piecewise, Piecewise]
    """Of the semivariogram, once and twice."""

    @classmethod
    def of(cls, model: Model, width: Any) -> Self:
        once = Piecewise.of(model.kernel).integral()
        return cls(model, width, (once, once.integral()))

    def taking(self, rows: Any) -> Self:
        """Return the support of some of the targets."""
        return replace(self, width=self.width[rows]) if np.ndim(self.width) else self

    def design(self, terms: TrendTerms, at: Floats, given: Floats | None, centre: float) -> Floats:
        return terms.design(at, given, centre, self.width)

    def krige(
        self,
        system: System,
        at: Floats,
        within: tuple[float, float] = (-np.inf, np.inf),
        resolved: tuple[float, float] = (-np.inf, np.inf),
    ) -> Kriged:
        """Return what the part of each block `within` two locations adds to its answer.

        The part's error counts as uncorrelated with the error outside the `resolved` stretch.
        """
        # Relative to the target, a narrow block keeps its width however far it is from the origin.
        a, b, c, d = (
            np.clip(end - at, -self.width / 2, self.width / 2) for end in (*within, *resolved)
        )
        data = Intervals(system.x, system.width)
        part = near = project(system, self.to_observations(data, at, a, b))
        if (c < a).any() or (d > b).any():
            near = project(system, self.to_observations(data, at, c, d))
        scale, twice = self.model.kernel.scale, self.integrals[1]
        area = twice((b - c) * scale) + twice((d - a) * scale)
        area -= twice((a - c) * scale) + twice((d - b) * scale)
        covariance = error_covariance(system, part, near, area / ((b - a) * (d - c) * scale**2))
        share = (b - a) / self.width
        return Kriged(part.explained * share[:, None], covariance * share * (d - c) / self.width)

    def to_observations(self, data: Intervals, at: Floats, low: Floats, high: Floats) -> Floats:
        """Do as `to_points` for observations that may be means themselves."""
        if data.width is None:
            return self.to_points(data.x, at, low, high)
        return between(self.model.kernel, Intervals(at + (low + high) / 2, high - low), data)

    def to_points(self, x: Floats, at: Floats, low: Floats, high: Floats) -> Floats:
        """Return the mean semivariogram between points and the intervals `at` + (low, high)."""
        kernel, once = self.model.kernel, self.integrals[0]
        farthest = once.extent / kernel.scale + np.max(self.width, initial=0)
        lag = np.clip(at[:, None] - x, -farthest, farthest) * kernel.scale
        start, stop = lag + low[:, None] * kernel.scale, lag + high[:, None] * kernel.scale
        width = (high - low)[:, None] * kernel.scale
        means = (np.sign(stop) * once(np.abs(stop)) - np.sign(start) * once(np.abs(start))) / width
        rows = np.flatnonzero(width < _NARROW)
        if len(rows):
            nodes = [(at + low + node * (high - low))[rows] for node, _ in _GAUSS]
            values = np.array([semivariogram_matrix(kernel, node, x) for node in nodes])
            quadrature = np.tensordot([weight for _, weight in _GAUSS], values, 1)
            distant = width[rows] < _NARROW * np.abs(start[rows])
            means[rows] = np.where(distant, quadrature, means[rows])
        return means


@dataclass(frozen=True)
class Lines(Values):
    """The part of the signal that some of its spectral lines make up, or that the `others` do."""

    chosen: Flags
    others: bool = False

    def krige(self, system: System, at: Floats) -> Kriged:
        kernel, own = self.model.kernel, np.append(False, self.chosen)
        kept = {
            name: getattr(kernel, name)[np.append(True, self.chosen)]
            for name in ("tables", "sills", "frequencies")
        }
        kept["tables"][0], kept["sills"][0] = 0.0, 0.0
        variance = kernel.sills[own].sum()
        covariance = variance - system.semivariogram(kernel._replace(**kept), at)
        if self.others:
            rest = project(system, system.semivariogram(kernel, at) + covariance)
            return Kriged(
                rest.explained, error_covariance(system, rest, rest, np.full(1, variance))
            )
        return _without_level(system, project(system, -covariance, 0.0), variance)


def _without_level(system: System, own: Projection, variance: float) -> Kriged:
    """Complete the kriging of a quantity that a constant field would not show in."""
    by_anchor = own.to_anchor**2 / (system.sill + system.anchor_noise)
    return Kriged(
        own.explained, variance - by_anchor - np.einsum("ij,ij->i", own.loadings, own.loadings)
    )


Support = Values | Slopes | Means


def taking(support: Support, rows: Any) -> Support:
    """Return the support of some of the targets."""
    return support.taking(rows) if isinstance(support, Means) else support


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
