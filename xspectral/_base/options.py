"""The options of a fit, as one value in the record's own units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xspectral._base.points import Floats

Method = Literal["refined", "closed_form", "hhc"]


@dataclass(frozen=True)
class TrendTerms:
    """The terms of the mean: powers of the coordinate, then cycles, then covariates."""

    powers: int = 1
    """0 for a zero mean, 1 for a constant, 2 for a line, 3 for a parabola."""
    periods: tuple[float, ...] = ()
    covariates: int = 0
    tones: tuple[tuple[float, float], ...] = ()
    """The period and the variance of each cycle that the fit found by itself."""

    def __len__(self) -> int:
        return self.powers + 2 * len(self.cycles) + self.covariates

    @property
    def cycles(self) -> tuple[float, ...]:
        """The periods that were given, then those of the tones."""
        return (*self.periods, *(period for period, _ in self.tones))

    @property
    def tone_columns(self) -> slice:
        start = self.powers + 2 * len(self.periods)
        return slice(start, start + 2 * len(self.tones))

    @property
    def prior_precision(self) -> Floats:
        """Of each coefficient, about zero. Only tones have one, so that any data determine them."""
        precision = np.zeros(len(self))
        precision[self.tone_columns] = np.repeat([1 / variance for _, variance in self.tones], 2)
        return precision

    @property
    def flat(self) -> bool:
        """Whether the mean is zero or a constant, and nothing more."""
        return len(self) == self.powers <= 1

    def design(self, x: Floats, covariates: Floats | None, centre: float) -> Floats:
        """Return the (points, terms) design matrix, in the record's units and not scaled.

        With d = x - centre, its columns are 1, d, d², then cos and sin of 2πd/period for each
        of `cycles`, then the covariates.
        """
        offset = x - centre
        columns = [offset**power for power in range(self.powers)]
        for period in self.cycles:
            phase = 2 * np.pi / period * offset
            columns += [np.cos(phase), np.sin(phase)]
        if covariates is not None:
            columns += list(covariates.T)
        return np.column_stack(columns) if columns else np.empty((len(x), 0))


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
