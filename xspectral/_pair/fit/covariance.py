"""The joint covariance of two records and its derivatives, in the units of their `Problem`s.

Each band and shared line has a complex ζ, whose argument is the phase and whose modulus is
Fisher's z of the coherency. So its weight, c = √(v₁v₂) tanh|ζ| ζ/|ζ|, is valid for any ζ.

Bands overlap, so where the gain changes with frequency, neighbours of different gains mix, and no
ζ could give a coherence near one: 0.91 at most, for a record and its derivative. So the bands'
weights are raised by most of what that mixing loses. The sum is then checked by `made_valid`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._fit.spectrum.covariance import Covariance, envelope_derivatives
from xspectral._fit.spectrum.parameters import Line, Slots
from xspectral._linear.matrices import Tables
from xspectral._model.bands import band_layout, band_spectra
from xspectral._model.kernel import TERMS, Cells, interpolate
from xspectral._model.lines import envelope_exponent
from xspectral._pair.model import TAIL_BANDS, CrossKernel, CrossModel, cross_tables

_RESTORED = 0.9  # Of the coherence that mixing loses. More would leave no room for ripple.
_LESS = 0.05  # Of what is restored: the step by which a band gives it up.
_SATURATED = 2.0  # A ζ beyond which the weights hardly follow it.
_CHECKS = 16  # Frequencies in each band at which the sum is checked.


@dataclass(frozen=True)
class PairSlots:
    """Indices into a pair's parameters: each record's own, then those that link them."""

    sizes: tuple[int, int]
    bands: int
    shared: int
    """How many lines are shared. They are the first of each record's."""

    @property
    def records(self) -> tuple[slice, slice]:
        return slice(0, self.sizes[0]), slice(self.sizes[0], sum(self.sizes))

    @property
    def cross(self) -> slice:
        """The real part of each ζ, then each imaginary part, then the delay."""
        return slice(sum(self.sizes), self.delay + 1)

    @property
    def zeta(self) -> slice:
        return slice(sum(self.sizes), self.delay)

    @property
    def shapes(self) -> Integers:
        """All but the variance of each shared line, with a row for each record.

        A line has one shape in both, so the second's only follow the first's.
        """
        within = np.flatnonzero(np.arange(len(Line) * self.shared) % len(Line) != Line.VARIANCE)
        return np.add.outer([0, self.sizes[0]], Slots(self.bands - TAIL_BANDS).lines.start + within)

    @property
    def delay(self) -> int:
        return sum(self.sizes) + 2 * (self.bands + self.shared)


class CrossTerms(NamedTuple):
    """Functions of the lag, of which the derivatives of C₁₂ are sums. See `Derivatives`."""

    tables: Floats
    """Shape (2, terms, cells * TERMS): the even terms, then those with the sign of the lag."""
    carriers: Integers
    """Of each, numbered as in `LagSums`."""
    slopes: Floats
    """Shape (2, terms, parameters): what each parameter takes of them."""

    @property
    def at_zero(self) -> Floats:
        """The value of each term at lag zero, where signs and sines vanish."""
        values = self.tables[..., :TERMS] @ (-1.0) ** np.arange(TERMS)
        return values * [[1], [0]] * ((self.carriers == 0) | (self.carriers % 2 == 1))


@dataclass(frozen=True)
class PairCovariance:
    """The joint covariance at one value of the parameters."""

    records: tuple[Covariance, Covariance]
    zeta: Floats
    """Shape (2, bands + shared lines): the real parts, then the imaginary ones."""
    delay: float
    cells: Cells
    restored: float | Floats = _RESTORED

    @cached_property
    def slots(self) -> PairSlots:
        first, second = (len(record.parameters) for record in self.records)
        bands = self.records[0].basis.free + TAIL_BANDS
        return PairSlots((first, second), bands, self.zeta.shape[1] - bands)

    @cached_property
    def parameters(self) -> Floats:
        own = [record.parameters for record in self.records]
        return np.concatenate([*own, self.zeta.ravel(), [self.delay]])

    def at(self, parameters: Floats) -> Self:
        slots, parameters = self.slots, parameters.copy()
        parameters[slots.shapes[1]] = parameters[slots.shapes[0]]
        first, second = (
            replace(record, parameters=parameters[own])
            for record, own in zip(self.records, slots.records, strict=True)
        )
        zeta = parameters[slots.zeta].reshape(2, -1)
        return replace(self, records=(first, second), zeta=zeta, delay=parameters[slots.delay])

    @cached_property
    def frequencies(self) -> Floats:
        """Of each band and shared line."""
        return np.append(self._layout[0], self.lines[:, Line.FREQUENCY])

    def made_valid(self) -> Self:
        """Restore less in the bands that would pass a coherence of one. With none, they cannot."""
        bands, centres = self.slots.bands, self._layout[0]
        omega = np.interp(np.arange(0, bands, 1 / _CHECKS), np.arange(bands), centres)
        omega = np.append(omega, np.geomspace(1, 8, 6 * _CHECKS) * centres[-1])
        first, second = (r.weights @ band_spectra(*r.basis.layout, omega) for r in self.records)
        shares, trial = np.ones(bands), self
        parts = self._ceiling[:bands, None] * band_spectra(*self._layout, omega)
        while shares.any():
            cross = CrossModel(1.0, trial.weights[:, :bands].T, np.empty((0, 4)), 0.0)
            if not (beyond := np.abs(cross.spectrum(omega)) ** 2 > first * second).any():
                break
            own = parts[:, beyond] * (shares * (1 - self._mixing[0]))[:, None]
            blamed = (own >= own.max(axis=0) / 4).any(axis=1) & (shares > 0)
            shares = np.maximum(shares - _LESS * (blamed if blamed.any() else 1), 0)
            trial = replace(self, restored=shares * self.restored)
        return trial

    def pulled_back(self, errors: Floats) -> Self:
        """Lower each high coherency by the standard error of its ζ."""
        pull = np.clip(self._modulus - _SATURATED, 0, errors)
        return replace(self, zeta=self.zeta * (1 - pull / self._modulus))

    @property
    def lines(self) -> Floats:
        """The shared lines, with unit variance."""
        lines = self.records[0].lines[: self.slots.shared].copy()
        lines[:, Line.VARIANCE] = 1.0
        return lines

    @cached_property
    def weights(self) -> Floats:
        """The real and imaginary part of each c, as in `zeta`."""
        return self._ceiling * self.zeta * np.tanh(self._modulus) / self._modulus

    @cached_property
    def kernel(self) -> CrossKernel:
        return CrossKernel.of(1.0, self.cells, self.weights, self.lines)

    @cached_property
    def carriers(self) -> Tables:
        """The cells and frequencies of `terms`. Only the shapes of the other fields count."""
        omega = np.append(0.0, self.lines[:, Line.FREQUENCY])
        return Tables(self.cells, np.empty((len(omega), 0, TERMS)), omega, omega)

    @cached_property
    def jacobian(self) -> Floats:
        """Of the real and imaginary part of each weight, and of the delay, by the parameters."""
        slots, count = self.slots, self.zeta.shape[1]
        jacobian = np.eye(slots.delay + 1)[slots.cross]
        kept, shares = self._mixing
        felt = (self.restored * kept / self._raised)[:, None]
        for record, own, share in zip(self.records, slots.records, shares, strict=False):
            slopes = self._log_variance_slopes(record)
            slopes[: slots.bands] -= felt * (shares[2] - share) @ slopes[: slots.bands]
            jacobian[:-1, own] = (self.weights[:, :, None] / 2 * slopes).reshape(2 * count, -1)
        direction, across = self.zeta / self._modulus, np.tanh(self._modulus) / self._modulus
        along = direction[:, None] * direction * (np.cosh(self._modulus) ** -2 - across)
        by_zeta = self._ceiling * (along + np.eye(2)[:, :, None] * across)
        jacobian[:-1, slots.cross][:, :-1] = np.block([list(map(np.diag, row)) for row in by_zeta])
        return jacobian

    @cached_property
    def terms(self) -> CrossTerms:
        """Each band has two, and so has their sum's slope, which the delay moves."""
        slots, lag = self.slots, self.cells.nodes().ravel()
        by_weight, by_delay = self.jacobian[:-1].reshape(2, -1, slots.delay + 1), self.jacobian[-1]
        # The slope of the odd part is even, and that of the even part odd.
        swapped = np.vstack([self.kernel.odd.tables, self.kernel.even.tables])
        halves = np.diff(self.cells.edges())[:, None] / 2
        slope = np.roll(swapped * np.arange(TERMS), -1, axis=-1) / halves
        basis = cross_tables(slots.bands, self.cells)
        tables = [-basis.reshape(2, slots.bands, -1), slope.reshape(2, 1, -1)]
        carriers = [np.zeros((2, slots.bands + 1), int)]
        slopes = [by_weight[:, : slots.bands], np.tile(by_delay, (2, 1, 1))]
        by_shapes = np.eye(slots.delay + 1)[slots.shapes[0]].reshape(-1, 3, slots.delay + 1)
        for k, (line, by_shape) in enumerate(zip(self.lines, by_shapes, strict=True)):
            # With c = a + ib, a line is its envelope times a cos ωh - b sin ωh.
            (a, b), (by_a, by_b) = self.weights[:, slots.bands + k], by_weight[:, slots.bands + k]
            _, omega, width, core = line
            fall = width * lag / np.hypot(lag, core) * np.exp(-envelope_exponent(line[None], lag))
            own = envelope_derivatives(line[None], lag)
            own = np.vstack([own, interpolate(fall.reshape(-1, TERMS)).ravel()])
            tables.append(np.array([own, own]))
            carriers.append(2 * k + np.array([[1, 2, 1, 1, 2], [2, 1, 2, 2, 1]]))
            even = by_a + b * omega * by_delay, *(a * by_shape), -b * by_delay
            odd = a * omega * by_delay - by_b, *(by_shape * [[b], [-b], [-b]]), a * by_delay
            slopes.append(np.array([even, odd]))
        return CrossTerms(np.hstack(tables), np.hstack(carriers), np.hstack(slopes))

    @cached_property
    def change(self) -> Floats:
        """The Jacobian of what K is written in: each record's own parameters, then the `terms`."""
        own = np.eye(self.slots.delay + 1)[: self.slots.cross.start]
        own[self.slots.shapes[1]] = own[self.slots.shapes[0]]
        return np.vstack([own, *self.terms.slopes])

    @cached_property
    def _layout(self) -> tuple[Floats, Floats]:
        return band_layout(self.slots.bands - TAIL_BANDS, TAIL_BANDS)

    @cached_property
    def _modulus(self) -> Floats:
        return np.maximum(np.hypot(*self.zeta), 1e-8)

    @cached_property
    def _ceiling(self) -> Floats:
        """The weights at which the records are wholly coherent."""
        first, second = (
            np.append(each.weights[: self.slots.bands], each.lines[: self.slots.shared, 0])
            for each in self.records
        )
        return np.sqrt(first * second) * np.append(self._raised, np.ones(self.slots.shared))

    @property
    def _raised(self) -> Floats:
        return 1 + self.restored * (1 - self._mixing[0])

    @cached_property
    def _mixing(self) -> tuple[Floats, Floats]:
        """The coherency that wholly coherent bands give at each centre, and their shares there.

        The shares are of the first spectrum, of the second, and of the cross-spectrum.
        """
        centres, widths = self._layout
        first, second = (each.weights[: self.slots.bands] for each in self.records)
        parts = np.array([first, second, np.sqrt(first * second)])[:, None]
        parts = parts * band_spectra(centres, widths, centres).T
        totals = parts.sum(axis=2)
        return totals[2] / np.sqrt(totals[0] * totals[1]), parts / totals[..., None]

    def _log_variance_slopes(self, record: Covariance) -> Floats:
        """Return the derivatives of each band's and shared line's log variance in one record."""
        own, bands = record.slots, self.slots.bands
        slopes = np.zeros((self.zeta.shape[1], len(record.parameters)))
        by_band = record.weight_derivatives[:, :bands] / record.weights[:bands]
        slopes[:bands, own.background] = by_band.T
        slopes[bands:, own.of_lines(Line.VARIANCE)] = np.eye(self.slots.shared, len(record.lines))
        return slopes
