"""How two records vary together.

Each band, and each line that both records have, has a complex weight c, and all share one delay d:

    C₁₂(h) = Cov(first(x), second(x + h)) = Σ envelope(h - d) Re[c exp(iω₀(h - d))]
    f₁₂(ω) = exp(-iωd) Σ [c lobe(ω - ω₀) + c̄ lobe(ω + ω₀)] / 2

While |c|² is at most the product of the two records' variances there, each term is a valid joint
spectrum, and so is the sum.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats
from xspectral._model.bands import band_layout, band_lobes, band_semivariograms
from xspectral._model.kernel import CELLS_PER_OCTAVE, Cells, Kernel, fill_semivariogram, interpolate
from xspectral._model.lines import envelope_exponent, line_spectra

Complexes = NDArray[np.complex128]

TAIL_BANDS = 4
"""How far past the cutoff the records may be coherent. More would explain more of what shared
locations alias, but leave the likelihood a cusp at each delay that makes two points coincide."""
_FINEST_OCTAVE = -24  # C₁₂ is smooth, so at shorter lags it is C₁₂(0) to within the noise floor.


class CrossKernel(NamedTuple):
    """C₁₂(d) - C₁₂(d + h), as tables for the bands and in closed form for the lines."""

    even: Kernel
    odd: Kernel
    """The part that takes the sign of the lag."""
    lines: Floats
    line_weights: Complexes

    @classmethod
    def of(cls, scale: float, cells: Cells, weights: Floats, lines: Floats) -> Self:
        """Add up the `cross_tables`. The weights have a row for each part, real and imaginary."""
        bands, zero = weights.shape[1] - len(lines), np.zeros(1)
        of_bands, of_lines = np.hsplit(weights, [bands])
        tables = np.einsum("pb,pbct->pct", of_bands, cross_tables(bands, cells))
        even = Kernel(float(scale), cells, tables[:1], of_bands[:1].sum(axis=1), zero, 2.0)
        odd = Kernel(float(scale), cells, tables[1:], zero, zero, 1.0)
        return cls(even, odd, lines, np.array([1, 1j]) @ of_lines)

    def __call__(self, lag: Floats) -> Floats:
        even, odd = np.empty((2, 1, lag.size))
        fill_semivariogram(self.even, np.zeros(1), lag.ravel(), even)
        fill_semivariogram(self.odd, np.zeros(1), lag.ravel(), odd)
        return even.reshape(lag.shape) + np.sign(lag) * odd.reshape(lag.shape) + self.of_lines(lag)

    def of_lines(self, lag: Floats) -> Floats:
        total = np.zeros(lag.shape)
        for line, weight in zip(self.lines, self.line_weights, strict=True):
            exponent = envelope_exponent(line[None], lag.ravel()).reshape(lag.shape)
            total += weight.real - (weight * np.exp(1j * line[1] * lag - exponent)).real
        return total


@dataclass(frozen=True)
class CrossModel:
    """The cross-spectrum of two `RefinedModel`s that have the same bands."""

    cutoff: float
    weights: Floats
    """The real and imaginary part of c, with shape (bands + lines, 2)."""
    lines: Floats
    """As `xspectral._model.lines` describes, with unit variance."""
    delay: float
    uncertainty: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Rows of R for each real part, each imaginary part and the delay. Stacked under the two
    records' own, R Rᵀ is the joint covariance."""
    detunings: Floats = field(default_factory=lambda: np.empty(0))
    """For each of the last lines that are sinusoids, half the difference of its two frequencies."""

    @cached_property
    def without_sinusoids(self) -> CrossModel:
        """The link between what the two trends leave. It has no uncertainty."""
        kept = slice(-len(self.detunings) or None)
        return CrossModel(self.cutoff, self.weights[kept], self.lines[kept], self.delay)

    @cached_property
    def _bands(self) -> tuple[Floats, Floats]:
        return band_layout(len(self.weights) - len(self.lines) - TAIL_BANDS, TAIL_BANDS)

    @cached_property
    def _weights(self) -> Complexes:
        return self.weights @ np.array([1, 1j])

    @cached_property
    def kernel(self) -> CrossKernel:
        cells = cross_cells(9 / self._bands[1][:2].min())
        return CrossKernel.of(self.cutoff, cells, self.weights.T, self.lines)

    @property
    def sill(self) -> float:
        """C₁₂(d)."""
        return float(self.weights[:, 0].sum())

    def covariance(self, lag: Floats) -> Floats:
        return np.where(np.isnan(lag), np.nan, self.sill - self.kernel(lag - self.delay))

    def spectrum(self, omega: Floats) -> Complexes:
        both = self._weights @ self._lobes(omega) + self._weights.conj() @ self._lobes(-omega)
        return both * np.exp(-1j * omega * self.delay) / 2

    def spectrum_errors(self, omega: Floats, of_lines: Floats) -> Complexes:
        """Return ∂f₁₂/∂θ R, with a row for each frequency.

        `of_lines` are the rows of R for either record's lines, whose first are the shared ones.
        """
        above, below = self._lobes(omega), self._lobes(-omega)
        real, imaginary, delay = np.split(self.uncertainty, [len(self.weights), -1])
        errors = (above + below).T @ real + 1j * ((above - below).T @ imaginary)
        for k, line in enumerate(self.without_sinusoids.lines):
            weight, of_shape = self._weights[k - len(self.lines)], of_lines[4 * k + 1 : 4 * k + 4]
            above, below = _lobe_slopes(line, omega), _lobe_slopes(line, -omega)
            errors += (weight * above + weight.conjugate() * below).T @ of_shape
        errors *= np.exp(-1j * omega * self.delay)[:, None] / 2
        return errors - 1j * np.outer(omega * self.spectrum(omega), delay)

    def swapped(self) -> CrossModel:
        signs = np.append(np.repeat([1, -1], len(self.weights)), -1)
        weights, root = self.weights * [1, -1], self.uncertainty * signs[:, None]
        return CrossModel(self.cutoff, weights, self.lines, 0.0 - self.delay, root, -self.detunings)

    def _lobes(self, omega: Floats) -> Floats:
        """Return each band's and line's density about its positive frequency alone."""
        centres, widths = self._bands
        lobes = [band_lobes(self.cutoff * centres, self.cutoff * widths, omega)]
        shifts = np.append(np.zeros(len(self.lines) - len(self.detunings)), self.detunings)
        for line, shift in zip(self.lines, shifts, strict=True):
            lobes.append(np.sqrt(_lobe(line, omega + shift)) * np.sqrt(_lobe(line, omega - shift)))
        return np.vstack(lobes)


def _lobe(line: Floats, omega: Floats) -> Floats:
    return line_spectra(line[None] * [1, 0, 1, 1], omega - line[1])[0]


def _lobe_slopes(line: Floats, omega: Floats) -> Floats:
    """Return those in a line's log frequency, half-width and core."""
    steps = 1e-4 * np.array([min(line[2] / line[1], 1), 1, 1])
    factors = np.exp(steps[:, None] * np.eye(4)[1:])
    changes = [_lobe(line * factor, omega) - _lobe(line / factor, omega) for factor in factors]
    return changes / (2 * steps[:, None])


def cross_cells(longest: float) -> Cells:
    return Cells(_FINEST_OCTAVE, CELLS_PER_OCTAVE * (int(np.log2(longest)) + 1 - _FINEST_OCTAVE))


@lru_cache(maxsize=4)
def cross_tables(bands: int, cells: Cells) -> Floats:
    """Return the tables of unit weights, as (real or imaginary, bands, cells, TERMS).

    The first are even in the lag, and the second odd.
    """
    (centres, widths), lag = band_layout(bands - TAIL_BANDS, TAIL_BANDS), cells.nodes()
    even = band_semivariograms(centres, widths, lag.ravel())
    odd = np.exp(-(np.outer(widths, lag) ** 2) / 2) * np.sin(np.outer(centres, lag))
    return interpolate(np.reshape([even, odd], (2, -1, *lag.shape)))
