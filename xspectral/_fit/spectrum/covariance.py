"""The covariance and its derivatives, tabulated over the lags of one record.

Lags are in inverse cutoffs. `Slots` names the parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.gradient import LagSums
from xspectral._fit.spectrum.information import Derivatives
from xspectral._fit.spectrum.parameters import Line, Slots
from xspectral._linear.matrices import Tables
from xspectral._model.averaging import gain, twice_integrated
from xspectral._model.bands import FINEST_OCTAVE, SPACING, band_layout, band_tables, tail_weights
from xspectral._model.kernel import CELLS_PER_OCTAVE, TERMS, Cells, interpolate
from xspectral._model.lines import envelope_exponent

_ACROSS_BAND = np.array([-1.5, -0.8, -0.25, 0.25, 0.8, 1.5])  # Equally likely, in its widths.


@dataclass(frozen=True)
class Basis:
    """Semivariograms of the bands."""

    free: int
    cells: Cells
    lags: Floats
    """Shape (cells, TERMS)."""
    tables: Floats
    """Shape (bands, cells * TERMS): the free bands, then the tail."""
    widths: Floats | None = None
    """For means over intervals, some widths that stand for them all."""
    exact: bool = False
    """Whether each pair of intervals gets its own covariance.

    If not, they count as points of a signal that has lost what a mean does of each band and line.
    """

    @cached_property
    def blurred(self) -> Basis:
        return replace(self, exact=False) if self.exact else self

    @cached_property
    def integrals(self) -> Floats:
        """The `tables` integrated twice."""
        tables = self.tables.reshape(len(self.tables), -1, TERMS)
        return twice_integrated(self.cells, tables).reshape(self.tables.shape)

    @cached_property
    def layout(self) -> tuple[Floats, Floats]:
        """The centre and the width of each band."""
        return band_layout(self.free, len(self.tables) - self.free)

    @cached_property
    def band_gains(self) -> Floats:
        """The factor on each band's variance."""
        centres, widths = self.layout
        return self.gains(centres[:, None] + widths[:, None] * _ACROSS_BAND).mean(axis=1)

    def gains(self, omega: Floats) -> Floats:
        """Return the factor on the variance of some waves."""
        if self.exact or self.widths is None:
            return np.ones(omega.shape)
        return np.mean(gain(omega[..., None], self.widths) ** 2, axis=-1)


def band_basis(free: int, shortest: float, longest: float) -> Basis:
    """Tabulate `free` bands and their tail between two lags."""
    first = int(np.clip(np.floor(np.log2(shortest)), FINEST_OCTAVE, -1))
    cells = Cells(first, CELLS_PER_OCTAVE * (int(max(np.log2(longest), 0)) + 1 - first))
    return _basis(free, cells)


@lru_cache(maxsize=8)
def _basis(free: int, cells: Cells) -> Basis:
    """Series on one coordinate share it, whichever of their values are missing."""
    # The last band of the tail has reached its sill at the shortest lag.
    return Basis(free, cells, cells.nodes(), band_tables(free, 2 * (5 - cells.octave), cells))


@dataclass(frozen=True)
class Covariance:
    """The covariance at one value of the parameters."""

    basis: Basis
    parameters: Floats

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.basis.free)

    @property
    def log_weights(self) -> Floats:
        return self.parameters[self.slots.log_weights]

    @property
    def decay_rate(self) -> float:
        return float(self.parameters[self.slots.decay_rate])

    @property
    def nugget(self) -> float:
        return float(self.parameters[self.slots.nugget])

    @property
    def background(self) -> Covariance:
        """The same without its lines."""
        return Covariance(self.basis, self.parameters[self.slots.background])

    @cached_property
    def lines(self) -> Floats:
        lines = np.exp(self.parameters[self.slots.lines]).reshape(-1, len(Line))
        if self.basis.widths is not None:
            lines[:, Line.VARIANCE] *= self.basis.gains(lines[:, Line.FREQUENCY])
        return lines

    @cached_property
    def weights(self) -> Floats:
        """Variance of every band, the tail included."""
        weights = np.exp(self.log_weights)
        tail = tail_weights(self.decay_rate, len(self.basis.tables) - len(weights))
        return np.concatenate([weights, weights[-1] * tail]) * self.basis.band_gains

    @cached_property
    def weight_derivatives(self) -> Floats:
        """Of `weights`, with a row for each parameter of the background."""
        slots, free = self.slots, self.basis.free
        tail = self.weights[free:]
        by_rate = -SPACING * np.arange(1.0, len(tail) + 1)
        by_rate[-1] -= SPACING / np.expm1(SPACING * (self.decay_rate - 1))
        derivatives = np.zeros((slots.background.stop, len(self.weights)))
        derivatives[slots.log_weights, :free] = np.diag(self.weights[:free])
        derivatives[slots.tail, free:] = tail, by_rate * tail
        return derivatives

    @cached_property
    def sills(self) -> Floats:
        return np.concatenate([[self.weights.sum()], self.lines[:, 0]])

    @cached_property
    def tables(self) -> Tables:
        frequencies = np.concatenate([[0.0], self.lines[:, 1]])
        tables = self._coefficients()
        if self.basis.exact:
            tables = np.concatenate([tables, twice_integrated(self.basis.cells, tables[:1])])
        return Tables(self.basis.cells, tables, self.sills, frequencies)

    def _coefficients(self) -> Floats:
        background = (self.weights @ self.basis.tables).reshape(1, -1, TERMS)
        if not len(self.lines):
            return background
        lost = -self.lines[:, :1] * np.expm1(
            -envelope_exponent(self.lines, self.basis.lags.ravel())
        )
        return np.concatenate([background, interpolate(lost.reshape(len(lost), -1, TERMS))])

    @cached_property
    def constant(self) -> Floats:
        """What ∂C/∂θ has at every lag. It is kept apart because an unknown mean cancels it."""
        constant = np.zeros(len(self.parameters))
        constant[self.slots.background] = self.weight_derivatives.sum(axis=1)
        return constant

    def derivatives(self, zero_mean: bool) -> Derivatives:
        slots, count = self.slots, len(self.parameters)
        tables, terms = np.zeros((count, self.basis.tables.shape[1])), np.zeros((count, 6))
        free = slots.log_weights
        np.multiply(-self.weights[free, None], self.basis.tables[free], out=tables[free])
        tables[slots.tail] = -self.weight_derivatives[slots.tail] @ self.basis.tables
        terms[slots.nugget, 1], terms[:, 2] = 1.0, self.constant * zero_mean
        if len(self.lines):
            tables[slots.lines] = self._line_derivatives
            terms[slots.of_lines(Line.VARIANCE), 0] = self.lines[:, 0]
            terms[slots.lines, 3] = np.repeat(self.lines[:, 1], len(Line))
            terms[slots.of_lines(Line.FREQUENCY), 4] = 1.0
        return Derivatives.of(self.basis.cells, tables, terms)

    def gradient(self, sums: LagSums) -> Floats:
        """Return Σ weight ∂C/∂θ over pairs, less the `constant`."""
        slots, (moments, totals) = self.slots, sums.over_lanes()
        gradient = np.empty(len(self.parameters))
        by_band = self.basis.tables @ moments[0]
        if self.basis.exact:
            by_band += self.basis.integrals @ moments[-1]
        gradient[slots.background] = self.weight_derivatives @ -by_band
        gradient[slots.nugget] = totals[1]
        if len(self.lines):
            carriers = [2 * line + k for line in range(len(self.lines)) for k in (1, 2, 1, 1)]
            gradient[slots.lines] = np.einsum("pk,pk->p", self._line_derivatives, moments[carriers])
            if not self.basis.exact:
                gradient[slots.of_lines(Line.VARIANCE)] += totals[0] * self.lines[:, 0]
        return gradient

    @cached_property
    def _line_derivatives(self) -> Floats:
        return envelope_derivatives(self.lines, self.basis.lags.ravel())


def envelope_derivatives(lines: Floats, lag: Floats) -> Floats:
    """Return the tables of ∂C/∂θ for each parameter of each line, without their carriers."""
    variance, frequency, _, core = lines.T[:, :, None]
    exponent = envelope_exponent(lines, lag)
    envelope = variance * np.exp(-exponent)
    factors = [np.ones_like(exponent), -frequency * lag, -exponent]
    factors.append(exponent * core / np.hypot(lag, core))
    values = np.stack(factors, axis=1) * envelope[:, None]
    return interpolate(values.reshape(-1, TERMS)).reshape(-1, len(lag))
