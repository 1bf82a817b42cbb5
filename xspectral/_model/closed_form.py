"""Yang and Zhu's model: a cosine spline, less its aliases, up to the cutoff, and then a tail.

Its confidence limits and standard errors come from simulated repeats of the estimate. The pair sums
are the cosine transform of the periodogram of the gridded values, whose ordinates scatter
independently and in proportion to their mean. Simulating that scatter needs no data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xspectral._base.batching import batches
from xspectral._base.points import Floats
from xspectral._model.aliasing import alias_sum
from xspectral._model.bands import FINEST_OCTAVE
from xspectral._model.cosine import Polyline, cosine_sum, sum_on_grid, tail_semivariogram
from xspectral._model.kernel import CELLS_PER_OCTAVE, UNIFORM_FROM, Cells, Kernel, interpolate

SLOPE_RANGE = (0.01, 1.99)
"""Of an estimate of α = γ - 1, the slope of the log variogram at small lags."""
MOST_LAGS = 10240
"""The spline has a cosine for each lag up to this many grid steps."""
_KNOTS_PER_LAG, _FEWEST_KNOTS, _MOST_KNOTS = 32, 2**13, 2**16
_PAIRS = 128
"""Each error is also used with its sign changed, which centres the repeats on the estimate."""
_ERROR_KEPT = 0.99


@dataclass(frozen=True)
class ClosedFormModel:
    """A `Model` with f(ω) = max(f_Δ(ω) - φ A(ω/ω_c), 0) up to ω_c, and φ (ω/ω_c)^(-γ) beyond.

    With no tail, which is φ = 0 and γ = NaN, it is the model of Huang, Hsing and Cressie (HHC).
    """

    cutoff: float
    coefficients: Floats
    """c_k of f_Δ(ω) = [c_0 + 2 Σ c_k cos(kπω/ω_c)] / (2 ω_c)."""
    decay_rate: float
    tail_scale: float
    nugget: float
    periodogram: Floats
    """Cosine coefficients of the smoothed periodogram of the gridded values, per point."""
    coefficient_errors: Floats
    """Standard error of each c_k, were that periodogram equal to 1 throughout."""
    biases: Floats
    """Estimated bias of each c_k: one row from gridization, and one from smoothing."""
    decay_rate_error: float

    @cached_property
    def variance(self) -> float:
        return self.band_variance(0.0, np.inf)

    @property
    def slope_variance(self) -> float:
        moment = float(self._band.even_moments[1])
        if self.tail_scale:
            moment += self.tail_scale / (self.decay_rate - 3) if self.decay_rate > 3 else np.inf
        return 2 * self.cutoff**3 * moment

    @property
    def clipped_fraction(self) -> float:
        """The share of the band where the estimate was negative."""
        return float(np.mean(self._band.knots == 0))

    @cached_property
    def kernel(self) -> Kernel:
        # Past the last coefficient only the ringing of the spectrum's corners is left.
        uniform = int(np.pi * (1.5 * len(self.coefficients) + 512))
        growing = CELLS_PER_OCTAVE * (int(np.log2(UNIFORM_FROM)) - FINEST_OCTAVE)
        cells = Cells(FINEST_OCTAVE, growing + uniform, UNIFORM_FROM)
        nodes = cells.nodes()
        values = self.semivariogram(nodes.ravel() / self.cutoff)
        if len(self.coefficients) > MOST_LAGS:
            # The record outruns the table. To cut C off is not positive definite, but to taper
            # it by Parzen's window is.
            r = nodes.ravel() / nodes.max()
            lost = np.where(r < 0.5, 6 * r**2 * (1 - r), 1 - 2 * (1 - r) ** 3)
            values += (self.variance - values) * lost
        return Kernel(
            scale=float(self.cutoff),
            cells=cells,
            tables=interpolate(values.reshape(1, *nodes.shape)),
            sills=np.array([self.variance]),
            frequencies=np.zeros(1),
            exponent=min(float(self.decay_rate) - 1, 2.0) if self.tail_scale else 2.0,
        )

    def spectrum(self, omega: Floats) -> Floats:
        u = np.abs(omega) / self.cutoff
        result, band, tail = np.full(len(u), np.nan), u <= 1, u > 1
        result[band] = self._corrected(cosine_sum(self.coefficients, np.pi * u[band]), u[band])
        result[tail] = self.tail_scale * u[tail] ** -self.decay_rate if self.tail_scale else 0.0
        return result

    def spectrum_quantiles(self, omega: Floats, quantiles: Floats) -> Floats:
        draws = (self._draw(omega[own]) for own in batches(len(omega)))
        return np.hstack([np.quantile(each, quantiles, axis=0) for each in draws])

    def covariance(self, lag: Floats) -> Floats:
        return self.variance - self.semivariogram(lag)

    def semivariogram(self, lag: Floats) -> Floats:
        missing = np.isnan(lag)
        t = np.where(missing, 0.0, np.minimum(np.abs(lag), 1e100 / self.cutoff) * self.cutoff)
        total = self._band.semivariogram(t)
        if self.tail_scale:
            total += self.tail_scale * tail_semivariogram(self.decay_rate, t)
        return np.where(missing, np.nan, 2 * self.cutoff * total)

    def band_variance(self, low: float, high: float) -> float:
        low, high = low / self.cutoff, high / self.cutoff
        total = self._band.integral(min(low, 1.0), min(high, 1.0))
        if self.tail_scale:
            power = self.decay_rate - 1
            total += self.tail_scale * (max(low, 1.0) ** -power - max(high, 1.0) ** -power) / power
        return 2 * self.cutoff * total

    def slope(self, low: float, high: float) -> tuple[float, float]:
        """Return the slope over those frequencies where f is positive, and its standard error."""
        omega = np.geomspace(low, high, 256)
        (slope,) = _log_slopes(omega, self.spectrum(omega)[None])
        if np.isnan(slope):
            return np.nan, np.nan
        return float(slope), float(np.nanstd(_log_slopes(omega, self._draw(omega))))

    @cached_property
    def _band(self) -> Polyline:
        """The spectrum below the cutoff, on knots. None is negative, so C is valid at any lag."""
        terms = len(self.coefficients)
        intervals = _power_of_two(np.clip(_KNOTS_PER_LAG * terms, _FEWEST_KNOTS, _MOST_KNOTS))
        # Straight lines between the knots damp each cosine by a known factor.
        damping = np.sinc(np.arange(terms) / (2 * intervals)) ** 2
        sums = sum_on_grid(self.coefficients / damping, intervals)
        return Polyline(self._corrected(sums, np.linspace(0, 1, intervals + 1)))

    def _corrected(self, sums: Floats, u: Floats) -> Floats:
        aliases = self.tail_scale * alias_sum(self.decay_rate, u) if self.tail_scale else 0.0
        return np.maximum(sums / (2 * self.cutoff) - aliases, 0.0)

    def _spline_errors(self) -> Floats:
        """Return simulated errors of f_Δ, with shape (pairs, knots from zero to the cutoff)."""
        from scipy.fft import dct

        random = np.random.default_rng(0)
        cumulative = np.cumsum(self.coefficient_errors**2)
        terms = int(np.searchsorted(cumulative, _ERROR_KEPT * cumulative[-1])) + 1
        ordinates = _power_of_two(max(len(self.periodogram), 64))
        level = np.abs(dct(self.periodogram, type=3, n=ordinates))
        scatter = dct(level * random.standard_normal((_PAIRS, ordinates)), type=2)[:, :terms]
        errors = self.coefficient_errors[:terms] * scatter / np.sqrt(2 * ordinates)
        for bias in self.biases:  # Its estimate is too rough to subtract, so it widens the band.
            errors += np.outer(_normal_scores(random), bias[:terms])
        return sum_on_grid(errors, _power_of_two(max(2 * terms, 256))) / (2 * self.cutoff)

    @cached_property
    def _repeats(self) -> tuple[Floats, Floats, Floats]:
        """What each adds to the corrected spectrum on those knots, and its φ and γ."""
        errors = self._spline_errors()
        errors = np.vstack([errors, -errors])
        if np.isnan(self.decay_rate):
            return errors, np.zeros(len(errors)), np.zeros(len(errors))
        scores = _normal_scores(np.random.default_rng(1))
        rates = self.decay_rate + self.decay_rate_error * np.append(scores, -scores)
        rates = np.maximum(rates, min(1 + SLOPE_RANGE[0], self.decay_rate))
        coarse, u = np.linspace(0, 1, 65), np.linspace(0, 1, errors.shape[1])
        fitted = self.tail_scale * np.interp(u, coarse, alias_sum(self.decay_rate, coarse))
        aliases = np.array([np.interp(u, coarse, alias_sum(rate, coarse)) for rate in rates])
        scales = (self.tail_scale + fitted[-1] + errors[:, -1]) / (1 + aliases[:, -1])
        return errors + fitted - scales[:, None] * aliases, np.maximum(scales, 0.0), rates

    def _draw(self, omega: Floats) -> Floats:
        """Return the repeats of the spectrum, with shape (repeats, omega)."""
        (errors, scales, rates), u = self._repeats, np.abs(omega) / self.cutoff
        knots = np.linspace(0, 1, errors.shape[1])
        draws = np.maximum(self.spectrum(omega) + [np.interp(u, knots, row) for row in errors], 0.0)
        draws[:, u > 1] = scales[:, None] * u[u > 1] ** -rates[:, None]
        return draws


def _power_of_two(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


def _log_slopes(omega: Floats, spectra: Floats) -> Floats:
    """Regress the log of each row on log ω, where it is positive. With too little, give NaN."""
    positive = spectra > 0
    with np.errstate(invalid="ignore"):
        centres = positive @ np.log(omega) / positive.sum(axis=1)
        contrast = positive * (np.log(omega) - centres[:, None])
        logs = np.log(np.where(positive, spectra, 1.0))
        return np.vecdot(contrast, logs) / np.vecdot(contrast, contrast)


def _normal_scores(random: np.random.Generator) -> Floats:
    """Return evenly spread normal deviates in random order: few of them give steady quantiles."""
    from scipy.special import ndtri

    return random.permutation(ndtri((np.arange(_PAIRS) + 0.5) / _PAIRS))
