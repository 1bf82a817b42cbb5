"""The refined model: bands up to the cutoff, an algebraic tail, lines and a nugget."""

from dataclasses import dataclass, replace

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.caching import recent_property, with_cached
from xspectral._base.points import Floats
from xspectral._model.bands import (
    FINEST_OCTAVE,
    SPACING,
    Mixture,
    band_layout,
    band_semivariograms,
    band_spectra,
    band_tables,
    spectra_on_knots,
    tail_weights,
)
from xspectral._model.kernel import CELLS_PER_OCTAVE, Cells, Kernel, interpolate
from xspectral._model.lines import envelope_exponent, line_bands, line_semivariogram, line_spectra

_TAIL_BANDS = 100  # Fifty octaves: as fine as float64 can tell two locations apart.
MOST_LOG_ERROR = 20.0  # It says that nothing is known, and keeps the limits finite.


@dataclass(frozen=True)
class NuggetRange:
    """How far the nugget can trade against the spectrum, which a normal posterior overstates."""

    direction: Floats
    """The unit vector, among the first columns of `uncertainty`, along which the nugget changes."""
    floor: float
    """The density of the nugget as white noise."""
    highest_floor: float
    """The same, if all that differs between neighbours were noise."""


@dataclass(frozen=True, eq=False)
class RefinedModel:
    """A `Model` whose spectrum is a sum of positive parts, each with a closed-form covariance."""

    cutoff: float
    weights: Floats
    """Variance of each band, from the one at zero to the one at the cutoff."""
    decay_rate: float
    nugget: float
    lines: Floats
    """Shape (lines, 4), as `xspectral._model.lines` describes."""
    uncertainty: Floats
    """R, where R Rᵀ is the covariance of (log weights, decay rate, log lines row by row)."""
    sinusoid_count: float = 0.0
    """How many of the last lines stay coherent over the record, and so are terms of its trend."""
    nugget_range: NuggetRange | None = None

    @recent_property
    def _bands(self) -> Mixture:
        return self._with_tail(_TAIL_BANDS)

    def _with_tail(self, tail: int) -> Mixture:
        beyond = self.weights[-1] * tail_weights(self.decay_rate, tail)
        return Mixture(*band_layout(len(self.weights), tail), np.hstack([self.weights, beyond]))

    def mixture(self, tail: int, fineness: int = 1) -> Mixture:
        """Return it as bands alone: its own, `tail` beyond the cutoff, and those of each line."""
        lines = [line_bands(line, self.cutoff, fineness) for line in self.lines]
        return Mixture(*map(np.concatenate, zip(self._with_tail(tail), *lines, strict=True)))

    @property
    def sinusoids(self) -> Floats:
        """The rows of `lines` that are sinusoids."""
        return self.lines[len(self.lines) - int(self.sinusoid_count) :]

    @property
    def sinusoid_terms(self) -> tuple[tuple[float, float], ...]:
        """As `TrendTerms.sinusoids`."""
        variance, omega = self.sinusoids[:, 0], self.sinusoids[:, 1]
        return tuple(zip((2 * np.pi / omega).tolist(), variance.tolist(), strict=True))

    @recent_property
    def without_sinusoids(self) -> RefinedModel:
        return self._with_first_lines(len(self.lines) - len(self.sinusoids))

    @recent_property
    def background(self) -> RefinedModel:
        """The same without any line or sinusoid."""
        return self._with_first_lines(0)

    def with_sinusoids(
        self, omega: Floats, variance: Floats, error: Floats, span: float
    ) -> RefinedModel:
        """Add sinusoids from a record of length `span`. `error` is that of each log variance."""
        # Their lines are nearly Gaussian, and one radian in the record wide: no record shows a
        # sinusoid to be purer. Lorentzian wings would bury the background beside a strong one.
        shapes = np.tile([2 / span, 2 * span], (len(omega), 1))
        rows, columns, each = *self.uncertainty.shape, np.arange(len(omega))
        root = np.zeros((rows + 4 * len(omega), columns + len(omega)))
        root[:rows, :columns], root[rows + 4 * each, columns + each] = self.uncertainty, error
        return replace(
            self,
            lines=np.vstack([self.lines, np.column_stack([variance, omega, shapes])]),
            uncertainty=root,
            sinusoid_count=self.sinusoid_count + len(omega),
        )

    def rescaled(self, cutoff: float, factor: float, nugget: float) -> RefinedModel:
        """Stretch a model without lines, and multiply its variance, with no new tabulation."""
        model = replace(self, cutoff=cutoff, weights=factor * self.weights, nugget=nugget)
        own = self.kernel
        kernel = own._replace(
            scale=float(cutoff), tables=factor * own.tables, sills=factor * own.sills
        )
        return with_cached(model, kernel=kernel)

    @property
    def variance(self) -> float:
        """C(0)."""
        return float(self._bands.weights.sum() + self.lines[:, 0].sum())

    @property
    def tail_scale(self) -> float:
        """φ of the tail f(ω) = φ (ω/ω_c)^(-γ), where γ is the decay rate."""
        # Over one spacing far into the tail, where the free bands no longer reach.
        omega = 2.0**10 * np.exp(SPACING * np.arange(8) / 8)
        centres, widths, weights = self._bands
        spectrum = weights @ band_spectra(centres, widths, omega)
        return float(np.mean(spectrum * omega**self.decay_rate) / self.cutoff)

    @property
    def slope_variance(self) -> float:
        """-C''(0), the variance of the derivative; infinite where there is none."""
        if self.decay_rate <= 3:
            return np.inf
        centres, widths = band_layout(len(self.weights), 0)
        moments = self.weights * (centres**2 + widths**2)
        tail = moments[-1] / np.expm1(SPACING * (self.decay_rate - 3))
        variance, centre, width, core = self.lines.T
        lines = variance @ (centre**2 + width / core)
        return float(self.cutoff**2 * (moments.sum() + tail) + lines)

    @recent_property
    def kernel(self) -> Kernel:
        """The semivariogram as compiled code reads it."""
        _, widths, weights = self._bands
        # Out to where the widest band and the narrowest line have died away.
        longest = 9 / widths[:2].min()
        for _, _, width, core in self.lines:
            longest = max(longest, (40 / width + core) * self.cutoff)
        octaves = int(np.ceil(np.log2(longest))) - FINEST_OCTAVE
        cells = Cells(FINEST_OCTAVE, CELLS_PER_OCTAVE * octaves)
        tables = weights @ band_tables(len(self.weights), _TAIL_BANDS, cells)
        tables = tables.reshape(1, cells.total, -1)
        if len(self.lines):
            lost = -np.expm1(-envelope_exponent(self.lines, cells.nodes().ravel() / self.cutoff))
            lines = interpolate((self.lines[:, :1] * lost).reshape(-1, *tables.shape[1:]))
            tables = np.concatenate([tables, lines])
        return Kernel(
            scale=float(self.cutoff),
            cells=cells,
            tables=tables,
            sills=np.append(weights.sum(), self.lines[:, 0]),
            frequencies=np.append(0.0, self.lines[:, 1]),
            exponent=min(float(self.decay_rate) - 1, 2.0),
        )

    def spectrum(self, omega: Floats) -> Floats:
        return np.concatenate([self._parts(part).sum(axis=0) for part in _batches(omega)])

    def smooth_spectrum(self, omega: Floats) -> Floats:
        """Return that of the `background` sooner, to within a few parts in a thousand."""
        return np.exp(np.interp(np.log(omega / self.cutoff), *self._on_knots))

    @recent_property
    def _on_knots(self) -> tuple[Floats, Floats]:
        log_knots, spectra = spectra_on_knots(len(self.weights), _TAIL_BANDS)
        return log_knots, np.log(self._bands.weights @ spectra / self.cutoff + 1e-300)

    def spectrum_quantiles(self, omega: Floats, quantiles: Floats) -> Floats:
        """Return pointwise confidence limits of f, with shape (quantiles, omega)."""
        from scipy.special import ndtri

        spectrum, scores = self.spectrum(omega), ndtri(quantiles)[:, None]
        limits = spectrum * np.exp(scores * self.log_error(omega))
        if (noise := self.nugget_range) is None:
            return limits
        # The data bound the sum of signal and noise, however little they tell the two apart.
        total = spectrum + noise.floor + np.finfo(float).tiny
        total = total * np.exp(scores * self.log_error(omega, noise.direction) * spectrum / total)
        lowest = np.maximum(limits, total - noise.highest_floor)
        return np.where(scores > 0, np.minimum(limits, total), lowest)

    def log_error(self, omega: Floats, held: Floats | None = None) -> Floats:
        """Return the standard error of log f(ω), less any part along the direction `held`."""
        sizes = []
        for errors in map(self.log_errors, _batches(omega)):
            if held is not None:
                errors[:, : len(held)] -= np.outer(errors[:, : len(held)] @ held, held)
            sizes.append(np.linalg.norm(errors, axis=1))
        return np.clip(np.concatenate(sizes), np.finfo(float).tiny, MOST_LOG_ERROR)

    def covariance(self, lag: Floats) -> Floats:
        return self.variance - self.semivariogram(lag)

    def semivariogram(self, lag: Floats) -> Floats:
        """Return C(0) - C(h)."""
        centres, widths, weights = self._bands
        totals = []
        for part in _batches(lag):
            bands = weights @ band_semivariograms(centres, widths, part * self.cutoff)
            totals.append(bands + line_semivariogram(self.lines, part))
        return np.concatenate(totals)

    def band_variance(self, low: float, high: float) -> float:
        """Return 2 ∫ f dω between two angular frequencies; `high` may be infinite."""
        from scipy.special import ndtr

        centres, widths, weights = self.mixture(_TAIL_BANDS, fineness=3)

        def above(omega: float) -> Floats:
            return ndtr((centres - omega) / widths) + ndtr((-centres - omega) / widths)

        return float(weights @ (above(low / self.cutoff) - above(high / self.cutoff)))

    def slope(self, low: float, high: float) -> tuple[float, float]:
        """Return the least-squares slope of log f on log ω, and its standard error."""
        if not self.weights.any():
            return np.nan, np.nan
        omega = np.geomspace(low, high, 256)
        contrast = np.log(omega) - np.log(omega).mean()
        contrast /= contrast @ contrast
        error = np.linalg.norm(contrast @ self.log_errors(omega))
        return float(contrast @ np.log(self.spectrum(omega))), float(error)

    def _with_first_lines(self, count: int) -> RefinedModel:
        if count == len(self.lines):
            return self
        uncertainty = self.uncertainty[: len(self.weights) + 1 + 4 * count]
        return replace(self, lines=self.lines[:count], uncertainty=uncertainty, sinusoid_count=0.0)

    def _parts(self, omega: Floats) -> Floats:
        """Return f(ω) of each band and then each line."""
        centres, widths, weights = self._bands
        bands = weights[:, None] / self.cutoff * band_spectra(centres, widths, omega / self.cutoff)
        return np.vstack([bands, line_spectra(self.lines, omega)])

    def log_errors(self, omega: Floats) -> Floats:
        """Return E, where E Eᵀ is the covariance of log f(ω), to first order."""
        parts, free = self._parts(omega), len(self.weights)
        tail = parts[free : free + _TAIL_BANDS]
        rows = [*parts[: free - 1], parts[free - 1] + tail.sum(axis=0)]
        rows.append(-SPACING * np.arange(1, _TAIL_BANDS + 1) @ tail)
        for line in self.lines:
            steps = 1e-4 * np.array([1, min(line[2] / line[1], 1), 1, 1])
            up, down = (line_spectra(line * np.exp(s * np.diag(steps)), omega) for s in (1, -1))
            rows.extend((up - down) / (2 * steps[:, None]))
        total = np.maximum(parts.sum(axis=0), np.finfo(float).tiny)
        return (np.array(rows) / total).T @ self.uncertainty


def _batches(values: Floats) -> list[Floats]:
    """Split the magnitudes of `values` into batches, with infinity made merely huge."""
    magnitudes = np.minimum(np.abs(values), 1e100)
    return [magnitudes[own] for own in batches(len(values))]
