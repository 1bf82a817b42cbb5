"""What is believed of a spectrum before the data are seen.

    log f(ω) = level - (γ/2) log(knee² + ω²) + d(ω)

The first part is flat at low frequency and a power law at high. The free form d is zero from the
cutoff up, so γ is exactly the tail's rate. Its second differences from band to band, the bends,
are penalised, with a strength that the marginal likelihood chooses.

The coordinates of the search are level, γ, log knee, the bends, the nugget, then the lines' logs.
Frequencies are in cutoffs, and values in units of their standard deviation.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.bands import ZERO_EXTENT, band_layout

LEVEL, RATE, KNEE = range(3)
RATE_RANGE = (1.02, 16.0)
_TYPICAL_RATE, _RATE_SPREAD = 2.5, 3.0
_TYPICAL_BEND, _BEND_SPREAD = 0.05, 1.2  # The spread is of its logarithm.
_BENDS = np.geomspace(0.002, 4, 48)
_SMALLEST_NUGGET = 1e-20


@dataclass(frozen=True)
class Prior:
    """Independent normal beliefs about the coordinates, within bounds."""

    free: int
    mean: Floats
    precision: Floats
    """Of all but the bends, whose common `bend` size is estimated."""
    lower: Floats
    upper: Floats
    bend: float = _TYPICAL_BEND

    @property
    def bends(self) -> slice:
        return slice(KNEE + 1, self.nugget)

    @property
    def nugget(self) -> int:
        return self.free + 2

    def precisions(self) -> Floats:
        precision = self.precision.copy()
        precision[self.bends] = self.bend**-2
        return precision

    def penalty(self, point: Floats) -> float:
        return float(self.precisions() @ (point - self.mean) ** 2 / 2)

    def parameters(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the parameters of `Covariance` at a point, and their Jacobian."""
        free, (squares, log_widths, integral) = self.free, _geometry(self.free)
        knee = np.exp(2 * point[KNEE])
        shape = -np.log((knee + squares) / (knee + 1)) / 2
        weights = point[LEVEL] + log_widths + point[RATE] * shape + integral @ point[self.bends]
        jacobian = self._fixed_jacobian.copy()
        jacobian[:free, RATE] = shape
        jacobian[:free, KNEE] = point[RATE] * (knee / (knee + 1) - knee / (knee + squares))
        return np.concatenate([weights, point[RATE : RATE + 1], point[self.nugget :]]), jacobian

    def with_likely_bend(self, point: Floats, gradient: Floats, information: Floats) -> Self:
        """Set `bend` to its posterior mean under a quadratic log-likelihood about `point`."""
        bends = np.zeros(len(point), bool)
        bends[self.bends] = True
        others = ~bends & (self.lower < point) & (point < self.upper)
        pull = gradient + information[:, bends] @ point[bends] - self.precision * (point - self.mean)
        across = information[others][:, bends]
        among = information[others][:, others] + np.diag(self.precision[others])
        explained = solve(among, across)
        sizes, axes = np.linalg.eigh(information[bends][:, bends] - across.T @ explained)
        evidence = (pull[bends] - explained.T @ pull[others]) @ axes

        inflation = 1 + np.outer(_BENDS**2, np.maximum(sizes, 0))
        belief = np.sum(np.outer(_BENDS, evidence) ** 2 / inflation - np.log(inflation), axis=1)
        belief -= (np.log(_BENDS / _TYPICAL_BEND) / _BEND_SPREAD) ** 2
        weights = np.exp((belief - belief.max()) / 2)
        return replace(self, bend=float(weights @ _BENDS / weights.sum()))

    def with_line(self, line: Floats, span: float) -> Self:
        """Add vague beliefs about a line near the proposed one."""
        variance, frequency, width, _ = line
        slack = max(3 * width, 6 / span) / frequency
        lower = [variance * 1e-6, frequency / (1 + slack), 0.03 / span, 1 / frequency]
        upper = [variance * 1e6, frequency * (1 + slack), frequency / 4, 1e3 / frequency]
        return replace(
            self,
            mean=np.append(self.mean, np.log(line)),
            precision=np.append(self.precision, np.array([4, slack, 2.5, 1]) ** -2.0),
            lower=np.append(self.lower, np.log(lower)),
            upper=np.append(self.upper, np.log(upper)),
        )

    def keeping(self, kept: np.ndarray) -> Self:
        """Drop the coordinates where `kept` is false."""
        mean, precision, lower, upper = (
            values[kept] for values in (self.mean, self.precision, self.lower, self.upper)
        )
        return replace(self, mean=mean, precision=precision, lower=lower, upper=upper)

    @cached_property
    def _fixed_jacobian(self) -> Floats:
        size, free = len(self.mean), self.free
        jacobian = np.zeros((size - 1, size))
        jacobian[:free, LEVEL] = jacobian[free, RATE] = 1
        jacobian[:free, self.bends] = _geometry(free)[2]
        jacobian[free + 1 :, self.nugget :] = np.eye(size - self.nugget)
        return jacobian


def smooth_prior(free: int, decay_rate: float | None, nugget: float | None) -> Prior:
    """Return the prior of a spectrum with no lines. A value that is given is held fixed."""
    lowest = np.log(band_layout(free, 0)[0][1])
    rates = RATE_RANGE if decay_rate is None else (decay_rate, decay_rate)
    nuggets = (_SMALLEST_NUGGET, 1e3) if nugget is None else (nugget, nugget)
    rows = [
        (0.0, 1e-4, -200.0, 50.0),
        (_TYPICAL_RATE, _RATE_SPREAD**-2, *rates),
        (lowest / 2, (2 / (1 - lowest)) ** 2, lowest - 1, 0.0),
        *[(0.0, 0.0, -np.inf, np.inf)] * (free - 1),
        (0.0, 0.0, *nuggets),
    ]
    return Prior(free, *np.array(rows).T)


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semi-definite system whose diagonal spans many orders of magnitude."""
    scale = 1 / np.sqrt(np.maximum(np.diagonal(matrix), 1e-200))
    balanced = matrix * scale * scale[:, None] + 1e-11 * np.eye(len(scale))
    return (np.linalg.solve(balanced, (right.T * scale).T).T * scale).T


@lru_cache(maxsize=64)
def _geometry(free: int) -> tuple[Floats, Floats, Floats]:
    """Return each band's ω² and log extent, and the matrix that sums bends into d."""
    centres, _ = band_layout(free, 0)
    extents = np.append(ZERO_EXTENT * centres[1], centres[1:])
    squares = np.append(centres[1] ** 2 / 4, centres[1:] ** 2)
    below = np.arange(1, free) - np.arange(free)[:, None]
    return squares, np.log(extents), np.maximum(below, 0).astype(float)
