"""How two records vary together.

Each band, and each line that both records have, has a complex weight c, and all share one delay d:

    C₁₂(h) = Cov(first(x), second(x + h)) = Σ envelope(h - d) Re[c exp(iω₀(h - d))]
    f₁₂(ω) = exp(-iωd) Σ [c lobe(ω - ω₀) + c̄ lobe(ω + ω₀)] / 2

While |c|² is at most the product of the two records' variances there, each term is a valid joint
spectrum, and so is the sum.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.batching import batches
from xspectral._base.compiled import compiled
from xspectral._base.points import Floats
from xspectral._model.bands import band_layout, band_lobes, band_semivariograms
from xspectral._model.kernel import CELLS_PER_OCTAVE, Cells, interpolate, locate, polynomial
from xspectral._model.lines import envelope_exponent, line_spectra

Complexes = NDArray[np.complex128]

TAIL_BANDS = 4
"""How far past the cutoff the records may be coherent. More would explain more of what shared
locations alias, but leave the likelihood a cusp at each delay that makes two points coincide."""
_FINEST_OCTAVE = -24  # C₁₂ is smooth, so at shorter lags it is C₁₂(0) to within the noise floor.


class CrossKernel(NamedTuple):
    """C₁₂(d) - C₁₂(d + h), as tables for the bands and in closed form for the lines."""

    scale: float
    cells: Cells
    tables: Floats
    """Shape (2, cells, TERMS): for positive lags, then for negative ones."""
    lines: Floats
    line_weights: Complexes

    def __call__(self, lag: Floats) -> Floats:
        out = np.empty(np.shape(lag))
        _read(self.cells, self.tables, (lag * self.scale).ravel(), out.reshape(-1))
        for line, weight in zip(self.lines, self.line_weights, strict=True):
            out += weight.real - (weight * line_carrier(line, lag)).real
        return out


@dataclass(frozen=True)
class CrossModel:
    """The cross-spectrum of two `RefinedModel`s that have the same bands."""

    cutoff: float
    weights: Floats
    """The real and imaginary part of c, with shape (bands + lines, 2)."""
    lines: Floats
    """As `xspectral._model.lines` describes, with unit variance."""
    delay: float
    uncertainty: Floats
    """Rows of R for each real part, each imaginary part and the delay. Stacked under the two
    records' own, R Rᵀ is the joint covariance."""
    detunings: Floats = field(default_factory=lambda: np.empty(0))
    """For each of the last lines that are sinusoids, half the difference of its two frequencies."""

    @cached_property
    def without_sinusoids(self) -> CrossModel:
        """The link between what the two trends leave. It has no uncertainty."""
        weights, lines = (
            each[: len(each) - len(self.detunings)] for each in (self.weights, self.lines)
        )
        return CrossModel(self.cutoff, weights, lines, self.delay, np.empty((0, 0)))

    @cached_property
    def _bands(self) -> tuple[Floats, Floats]:
        return band_layout(len(self.weights) - len(self.lines) - TAIL_BANDS, TAIL_BANDS)

    @cached_property
    def _weights(self) -> Complexes:
        return self.weights @ np.array([1, 1j])

    @cached_property
    def kernel(self) -> CrossKernel:
        centres, widths = self._bands
        cells = cross_cells(9 / widths[:2].min())
        basis = cross_tables(len(centres) - TAIL_BANDS, cells)
        tables = on_each_side(self.weights[: len(centres)].T, basis)
        return CrossKernel(self.cutoff, cells, tables, self.lines, self._weights[len(centres) :])

    @property
    def sill(self) -> float:
        """C₁₂(d)."""
        return float(self.weights[:, 0].sum())

    def covariance(self, lag: Floats) -> Floats:
        return np.where(np.isnan(lag), np.nan, self.sill - self.kernel(lag - self.delay))

    def spectrum(self, omega: Floats) -> Complexes:
        return np.concatenate([self._summed(*self._shapes(batch)) for batch in in_batches(omega)])

    def spectrum_errors(
        self, omega: Floats, factor: Complexes, of_lines: Floats
    ) -> tuple[Floats, Floats]:
        """Return the real and imaginary parts of `factor` ∂f₁₂/∂θ R, a row for each frequency.

        `of_lines` are the rows of R for either record's lines, whose first are the shared ones.
        """
        even, odd, turn = self._shapes(omega)
        by_delay, turn = -1j * omega * factor * self._summed(even, odd, turn), turn * factor
        real = np.vstack([even * turn.real, -odd * turn.imag, by_delay.real])
        imaginary = np.vstack([even * turn.imag, odd * turn.real, by_delay.imag])
        along, across = real.T @ self.uncertainty, imaginary.T @ self.uncertainty
        for k in range(len(self.lines) - len(self.detunings)):
            slopes = self._by_shape(k, np.clip(omega, -1e100, 1e100)) * turn
            along += slopes.real.T @ of_lines[4 * k + 1 : 4 * k + 4]
            across += slopes.imag.T @ of_lines[4 * k + 1 : 4 * k + 4]
        return along, across

    def _by_shape(self, k: int, omega: Floats) -> Complexes:
        """Return the slopes of a line's part in its log frequency, half-width and core."""
        line, weight = self.lines[k], self._weights[k - len(self.lines)]
        steps = 1e-4 * np.array([1, min(line[2] / line[1], 1), 1, 1])

        def part(own: Floats) -> Complexes:
            above, below = (
                line_spectra(own[None] * [1, 0, 1, 1], s * omega - own[1])[0] for s in (1, -1)
            )
            return weight * above + weight.conjugate() * below

        moves = zip(np.diag(steps)[1:], steps[1:], strict=True)
        return np.array(
            [(part(line * np.exp(m)) - part(line * np.exp(-m))) / (2 * s) for m, s in moves]
        )

    def swapped(self) -> CrossModel:
        signs = np.append(np.repeat([1, -1], len(self.weights)), -1)
        return CrossModel(
            self.cutoff,
            self.weights * [1, -1],
            self.lines,
            0.0 - self.delay,
            self.uncertainty * signs[:, None],
            -self.detunings,
        )

    def _shapes(self, omega: Floats) -> tuple[Floats, Floats, Complexes]:
        """Return what a unit of each real part gives, and of each imaginary part, and the delay."""
        omega = np.clip(omega, -1e100, 1e100)
        above, below = self._lobes(omega), self._lobes(-omega)
        return above + below, above - below, np.exp(-1j * omega * self.delay).astype(complex) / 2

    def _summed(self, even: Floats, odd: Floats, turn: Complexes) -> Complexes:
        return (self.weights[:, 0] @ even + 1j * (self.weights[:, 1] @ odd)) * turn

    def _lobes(self, omega: Floats) -> Floats:
        """Return each band's and line's density about its positive frequency alone."""
        centres, widths = self._bands
        bands = band_lobes(self.cutoff * centres, self.cutoff * widths, omega)
        lines = []
        shifts = np.append(np.zeros(len(self.lines) - len(self.detunings)), self.detunings)
        for line, shift in zip(self.lines, shifts, strict=True):
            own = [
                line_spectra(line[None] * [1, 0, 1, 1], omega - line[1] + s)
                for s in (shift, -shift)
            ]
            lines.append(np.prod(np.sqrt(own), axis=0))
        return np.vstack([bands, *lines])


def in_batches(omega: Floats) -> list[Floats]:
    return [omega[own] for own in batches(len(omega))]


def line_carrier(line: Floats, lag: Floats) -> Complexes:
    """Return envelope(h) exp(iω₀h) of one line."""
    exponent = envelope_exponent(line[None], lag.ravel()).reshape(lag.shape)
    return np.exp(1j * line[1] * lag - exponent)


def cross_cells(longest: float) -> Cells:
    return Cells(_FINEST_OCTAVE, CELLS_PER_OCTAVE * (int(np.log2(longest)) + 1 - _FINEST_OCTAVE))


def cross_tables(free: int, cells: Cells) -> Floats:
    """Return the tables of unit weights, as (real or imaginary, bands, cells, TERMS).

    The first are even in the lag, and the second odd.
    """
    (centres, widths), lag = band_layout(free, TAIL_BANDS), cells.nodes()
    even = band_semivariograms(centres, widths, lag.ravel())
    odd = np.exp(-(np.outer(widths, lag) ** 2) / 2) * np.sin(np.outer(centres, lag))
    return interpolate(np.reshape([even, odd], (2, -1, *lag.shape)))


def on_each_side(weights: Floats, basis: Floats) -> Floats:
    """Add up the `cross_tables`, for positive lags and then for negative ones."""
    even, odd = np.einsum("pb,pbct->pct", weights, basis)
    return np.array([even + odd, even - odd])


@compiled
def _read(cells: Cells, tables: Floats, lag: Floats, out: Floats) -> None:
    """Lags outside the cells read as their nearest edge."""
    for i in range(len(lag)):
        cell, t = locate(cells, abs(lag[i]))
        if cell < 0 or cell >= cells.total:
            cell, t = (0, -1.0) if cell < 0 else (cells.total - 1, 1.0)
        out[i] = polynomial(tables, int(lag[i] < 0), cell, t) if lag[i] else 0.0
