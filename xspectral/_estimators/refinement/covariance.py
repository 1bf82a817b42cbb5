"""The covariance and its derivatives, tabulated over the lags of one record.

Lags are in inverse cutoffs. The parameters, in order, are the log weight of each band, the decay
rate, the nugget, and the logs of each line's variance, frequency, half-width and core.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.bands import FINEST_OCTAVE, SPACING, band_tables, tail_weights
from xspectral._model.kernel import CELLS_PER_OCTAVE, TERMS, Cells, interpolate
from xspectral._model.lines import envelope_exponent


@dataclass(frozen=True)
class Basis:
    """Semivariograms of the bands."""

    free: int
    cells: Cells
    lags: Floats
    """Shape (cells, TERMS)."""
    tables: Floats
    """Shape (bands, cells * TERMS): the free bands, then the tail."""


def band_basis(free: int, shortest: float, longest: float) -> Basis:
    """Tabulate `free` bands and their tail between two lags."""
    first = int(np.clip(np.floor(np.log2(shortest)), FINEST_OCTAVE, -1))
    cells = Cells(first, CELLS_PER_OCTAVE * (int(max(np.log2(longest), 0)) + 1 - first))
    # The last band of the tail has reached its sill at the shortest lag.
    return Basis(free, cells, cells.nodes(), band_tables(free, 2 * (5 - first), cells))


@dataclass(frozen=True)
class Covariance:
    """The covariance at one value of the parameters."""

    basis: Basis
    parameters: Floats

    @property
    def nugget(self) -> float:
        return float(self.parameters[self.basis.free + 1])

    @property
    def background(self) -> "Covariance":
        """The same without its lines."""
        return Covariance(self.basis, self.parameters[: self.basis.free + 2])

    @cached_property
    def lines(self) -> Floats:
        return np.exp(self.parameters[self.basis.free + 2 :]).reshape(-1, 4)

    @cached_property
    def weights(self) -> Floats:
        """Variance of every band, the tail included."""
        free = self.basis.free
        weights = np.exp(self.parameters[:free])
        tail = tail_weights(self.parameters[free], len(self.basis.tables) - free)
        return np.concatenate([weights, weights[-1] * tail])

    @cached_property
    def sills(self) -> Floats:
        return np.append(self.weights.sum(), self.lines[:, 0])

    @cached_property
    def tables(self) -> Floats:
        """As in `Kernel`."""
        background = (self.weights @ self.basis.tables).reshape(1, -1, TERMS)
        if not len(self.lines):
            return background
        lost = -self.lines[:, :1] * np.expm1(
            -envelope_exponent(self.lines, self.basis.lags.ravel())
        )
        return np.concatenate([background, interpolate(lost.reshape(len(lost), -1, TERMS))])

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """∂C/∂θ as (parameters, cells * TERMS) tables, its value at lag zero, and a constant.

        The constant adds to every lag. It is kept apart because an unknown mean cancels it.
        """
        free, bands, weights = self.basis.free, self.basis.tables, self.weights
        tail = weights[free:]
        by_rate = -SPACING * np.arange(1.0, len(tail) + 1)
        by_rate[-1] -= SPACING / np.expm1(SPACING * (self.parameters[free] - 1))

        tables = np.zeros((len(self.parameters), bands.shape[1]))
        at_zero, constant = np.zeros((2, len(tables)))
        tables[:free], constant[:free] = -weights[:free, None] * bands[:free], weights[:free]
        tables[free - 1 : free + 1] -= np.array([tail, by_rate * tail]) @ bands[free:]
        constant[free - 1 : free + 1] += tail.sum(), by_rate @ tail
        if len(self.lines):
            tables[free + 2 :] = self._line_derivatives().reshape(-1, bands.shape[1])
            at_zero[free + 2 :: 4] = self.lines[:, 0]
        return tables, at_zero, constant

    def _line_derivatives(self) -> Floats:
        lag = self.basis.lags.ravel()
        variance, frequency, _, core = self.lines.T[:, :, None]
        exponent = envelope_exponent(self.lines, lag)
        envelope = variance * np.exp(-exponent)
        factors = [np.ones_like(exponent), -frequency * lag, -exponent]
        factors.append(exponent * core / np.hypot(lag, core))
        return interpolate((np.stack(factors, axis=1) * envelope[:, None]).reshape(-1, TERMS))
