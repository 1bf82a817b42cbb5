"""The options of a fit, as one value in the record's own units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xspectral._base.points import Flags, Floats, Points

Method = Literal["refined", "closed_form", "hhc"]


@dataclass(frozen=True)
class TrendTerms:
    """The terms of the mean: powers of the coordinate, then cycles, then covariates."""

    powers: int = 1
    """0 for a zero mean, 1 for a constant, 2 for a line, 3 for a parabola."""
    periods: tuple[float, ...] = ()
    covariates: int = 0
    sinusoids: tuple[tuple[float, float], ...] = ()
    """The period and the variance of each cycle that the fit found by itself."""
    labels: tuple[int, ...] = ()
    """Which of the covariates stand for labels of text."""
    label_variance: float = np.inf
    """A vast one for their offsets, since a series may lack a label."""

    def __len__(self) -> int:
        return self.powers + 2 * len(self.cycles) + self.covariates

    @property
    def cycles(self) -> tuple[float, ...]:
        """The periods that were given, then those of the sinusoids."""
        return (*self.periods, *(period for period, _ in self.sinusoids))

    @property
    def cycle_columns(self) -> slice:
        return slice(self.powers, self.powers + 2 * len(self.cycles))

    @property
    def label_columns(self) -> list[int]:
        return [len(self) - self.covariates + number for number in self.labels]

    @property
    def given(self) -> Flags:
        """Which columns the user chose. The others are the sinusoids."""
        given = np.ones(len(self), bool)
        given[self.sinusoid_columns] = False
        return given

    def unknown(self, variance: Floats) -> Flags:
        """Say which variances are those of a label that the data lack."""
        return variance > 1e-3 * self.label_variance

    @property
    def sinusoid_columns(self) -> slice:
        start = self.powers + 2 * len(self.periods)
        return slice(start, start + 2 * len(self.sinusoids))

    @property
    def prior_precision(self) -> Floats:
        """Of each coefficient, about zero. With one, any data determine it."""
        precision = np.zeros(len(self))
        precision[self.sinusoid_columns] = np.repeat(
            [1 / variance for _, variance in self.sinusoids], 2
        )
        precision[self.label_columns] = 1 / self.label_variance
        return precision

    @property
    def flat(self) -> bool:
        """Whether the mean is zero or a constant, and nothing more."""
        return len(self) == self.powers <= 1

    def design_of(self, points: Points, centre: float) -> Floats:
        """Return the `design` at some observations."""
        return self.design(points.x, points.covariates, centre, points.width)

    def at(self, points: Points, centre: float, coefficients: Floats) -> Floats | float:
        """Return the trend at some observations. A constant needs no design matrix."""
        return coefficients.sum() if self.flat else self.design_of(points, centre) @ coefficients

    def design(
        self, x: Floats, covariates: Floats | None, centre: float, width: Floats | None = None
    ) -> Floats:
        """Return the (points, terms) design matrix, in the record's units and not scaled.

        With d = x - centre, its columns are 1, d, d², then cos and sin of 2πd/period for each
        of `cycles`, then the covariates. With a `width`, each is a mean over an interval about x,
        as the covariates are taken to be already.
        """
        offset = x - centre
        columns = [offset**power for power in range(self.powers)]
        for period in self.cycles:
            phase = 2 * np.pi / period * offset
            columns += [np.cos(phase), np.sin(phase)]
        if width is not None:
            columns[2 : self.powers] = [each + width**2 / 12 for each in columns[2 : self.powers]]
            waves = zip(columns[self.powers :], np.repeat(self.cycles, 2), strict=True)
            columns[self.powers :] = [wave * np.sinc(width / period) for wave, period in waves]
        if covariates is not None:
            columns += list(covariates.T)
        return np.column_stack(columns) if columns else np.empty((len(x), 0))


@dataclass(frozen=True)
class ValueKind:
    """How the values differ from Gaussian readings at points.

    A record of such values has up to three columns after its covariates, in this order: the side
    of a censored value on which the truth lies, the number of its instrument, and its width.
    """

    power: float | None = None
    """Of a Box-Cox transform. If it is to be `chosen`, this is where the search starts."""
    chosen: bool = False
    root: bool = False
    """Whether the transform is the square root itself."""
    low: float = -np.inf
    high: float = np.inf
    turn: float | None = None
    """The full circle, for directions."""
    flagged: bool = False
    instruments: tuple[str, ...] = ()
    averaged: bool = False
    summed: bool = False
    """Whether the values were given as sums, and have been divided by their widths."""

    @property
    def censored(self) -> bool:
        """Whether some values may only be bounds."""
        return self.flagged or self.limited

    @property
    def limited(self) -> bool:
        return (self.low, self.high) != (-np.inf, np.inf)

    @property
    def shifted(self) -> bool:
        """Whether the transform needs a shift, to reach the lower limit."""
        steep = self.power is not None and (self.chosen or self.power <= 0)
        return steep and -np.inf < self.low <= 0

    @property
    def pointwise(self) -> bool:
        """Whether each value gives a reading of the underlying variable at its point."""
        return not (self.censored or self.averaged)


@dataclass(frozen=True)
class Options:
    """What the user chose. None leaves a value to the estimator."""

    method: Method = "refined"
    cutoff: float | None = None
    smoothing: float | None = None
    max_lag: float | None = None
    decay_rate: float | None = None
    nugget: float | None = None
    trend: TrendTerms = TrendTerms()
    adaptive: bool = False
    """Whether the data may call for local scales, heavy tails and jumps."""
    ensemble: int = 0
    """How many records the pooled series hold, if they repeat them at alternative locations."""
    kind: ValueKind | None = None
    """None for Gaussian readings at points."""

    @property
    def pointwise(self) -> bool:
        """Whether the products of pairs of values estimate the covariance."""
        return self.kind is None or self.kind.pointwise

    @property
    def censored(self) -> bool:
        return self.kind is not None and self.kind.censored
