"""What the pairs of every point add to Vecchia's likelihood.

A frequency bin is a windowed cosine transform of the pairs, T = Σ c_ij (y_i - y_j)²/2, which
estimates the spectrum over half an octave. Its expectation Σ c_ij γ(x_i - x_j) is exact under any
sampling, as in the debiased Whittle likelihood (Sykulski et al. 2019), and linear in the bands'
weights. The c_ij cancel a constant and a parabola in the lag, so neither noise nor slow signal
leaks into a bin.

Lags are in inverse cutoffs, and values in the problem's scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspectral._base.elementary import waves
from xspectral._base.points import Floats
from xspectral._fit.spectrum.covariance import Basis, Covariance
from xspectral._linear.quadratic import solve
from xspectral._model.bands import SPACING, band_layout, band_semivariograms, band_spectra
from xspectral._model.lines import line_semivariogram
from xspectral._statistics.multiscale import GROWTH, LAGS, Pairs, Scales

_WINDOW = 4 * np.pi  # In radians. A longer window resolves more than the bands can follow.
_HIGHEST = np.pi / 2  # Radians a node or a step. Above it, aliasing swamps a bin.
_FEWEST_CYCLES = 3  # In the span. A fitted trend takes too much out of slower bins.
_SUBDIVISION = 4  # Of each node and of each band, in the quadratures.
_QUADRATURE_ERROR = 1e-3  # No bin is believed more closely than this, however long the record.
_LARGEST_SCORE = 4.0  # Of a bin's residual. A lower one is more robust, and less efficient.
_OWN_VARIANCE = 0.05  # The share of a bin's variance that is not credited to its neighbours.


class BinTerm(NamedTuple):
    """Least squares in the bins, weighed to count only what the likelihood does not know."""

    gradient: Floats
    information: Floats
    gain: Callable[[Covariance], float]
    """The rise of the log-likelihood on the way to another covariance."""


@dataclass(frozen=True)
class FrequencyBins:
    """The bins of one record or pool, with all that their mean and covariance need."""

    omega: Floats
    observed: Floats
    lags: Floats
    contrast: Floats
    """Turns the semivariogram at the `lags` into each bin's expectation."""
    floor: Floats
    """The density, as in f(ω), of the noise and of what scatters like it."""
    leakage: Floats
    """Shape (bins, bands): the density of the noise that irregular sampling makes of each."""
    by_band: Floats
    """Likewise, the expectation under each band, at unit variance."""
    response: Floats
    """Shape (bins, frequencies): the standard deviation that a unit of density there brings."""
    spectra: Floats
    """Shape (bands, frequencies)."""

    def residual(self, covariance: Covariance) -> Floats:
        residual = self.observed - self.by_band @ covariance.weights
        if len(covariance.lines):
            residual -= self.contrast @ line_semivariogram(covariance.lines, self.lags)
        return residual

    def beyond(
        self, covariance: Covariance, information: Floats, worth: Floats, same_points: bool
    ) -> BinTerm:
        """Return the term to add to a likelihood that has this `information` already.

        Along each combination of bins, the sum has the information of the one that knows more,
        so that nothing counts twice. `worth` discounts each bin.
        """
        matrix = self.covariance(covariance) / np.sqrt(worth * worth[:, None])
        residual, jacobian = self.residual(covariance), np.zeros((len(matrix), len(information)))
        jacobian[:, covariance.slots.background] = self.by_band @ covariance.weight_derivatives.T
        if same_points:
            # Then only a record unlike the model can set the two far apart, and the bins yield.
            matrix += np.diag((residual / _LARGEST_SCORE) ** 2)
        size = np.sqrt(matrix.diagonal())
        whitening = np.linalg.inv(np.linalg.cholesky(matrix / size / size[:, None])) / size
        whitened = whitening @ jacobian
        ridge = np.diag(1e-6 * information.diagonal())  # So that rounding decides nothing.
        unknown, axes = np.linalg.eigh(whitened @ solve(information + ridge, whitened.T))
        weights = np.sqrt(1 - 1 / np.maximum(unknown, 1))[:, None] * axes.T @ whitening
        residual, jacobian = weights @ residual, weights @ jacobian

        def gain(other: Covariance) -> float:
            return float(residual @ residual - np.sum((weights @ self.residual(other)) ** 2)) / 2

        return BinTerm(residual @ jacobian, jacobian.T @ jacobian, gain)

    def covariance(self, covariance: Covariance) -> Floats:
        """Return that of the bins, if each ordinate of a periodogram is exponential."""
        weights = covariance.weights
        root = self.response * (
            weights @ self.spectra + (self.floor + self.leakage @ weights)[:, None]
        )
        matrix = root @ root.T
        own = _OWN_VARIANCE * matrix.diagonal() + (_QUADRATURE_ERROR * self.by_band @ weights) ** 2
        for line in covariance.lines:
            # A line's power is left to the likelihood: the bins may hold any amount of it.
            power = self.contrast @ line_semivariogram(line[None], self.lags)
            matrix += 4 * np.outer(power, power)
            own += 1e-2 * power**2
        return matrix + np.diag(own)


class _BinnedPairs(NamedTuple):
    """The pairs of one scale."""

    width: float
    """Of its nodes, or zero for the variogram's exact lags."""
    lag: Floats
    pairs: Floats
    semivariance: Floats
    by_sums: Floats
    """The semivariance again, but from the pair sums alone."""
    spread: Floats
    """Shape (bins, lags): where among the quadrature's lags each bin's pairs lie."""


def bins_of(
    pairs: Pairs, scales: Scales, span: float, basis: Basis, copies: float = 1
) -> FrequencyBins | None:
    """Transform the pairs, of which each is there `copies` times. None if they are too few."""
    (lags, tables), parts = _binned(pairs, scales), []
    for number, bins in enumerate(tables):
        highest = _HIGHEST / (bins.width or scales.step)
        omega = highest * np.exp(-SPACING * np.arange(2 * np.log2(GROWTH)))
        omega = omega[omega * span >= 2 * np.pi * _FEWEST_CYCLES]
        # Pairs favour the dense stretches, so a nonstationary record is worth less than its length.
        squares, fourths = pairs.occupancy[number + 1]
        length = squares**2 / fourths * min(scales.widths[number + 1], span) / copies
        parts.append(_transform(bins, lags, omega, pairs, length))
    columns = map(np.concatenate, zip(*parts, strict=True))
    omega, observed, contrast, floor, leaking, window, lengths = columns
    if not len(omega):
        return None

    steps = np.arange(int(_SUBDIVISION * np.log(3 * omega[0] * span / np.pi) / SPACING))
    frequency = np.pi / span * np.exp(SPACING / _SUBDIVISION * steps)
    response = contrast @ waves(lags[:, None] * frequency / 2).imag ** 2
    response *= 4 * np.sqrt(2 * np.pi * frequency * SPACING / _SUBDIVISION / lengths[:, None])
    response[frequency > 3 * omega[:, None]] = 0  # What folds down from there is in the floor.
    bands = band_layout(basis.free, len(basis.tables) - basis.free)
    semivariograms, spectra = band_semivariograms(*bands, lags).T, band_spectra(*bands, frequency)
    # A band reaches a bin through the window at the higher of their two frequencies.
    window = np.interp(np.maximum(bands[0], omega[:, None]), omega[::-1], window[::-1])
    leakage, by_band = window * (leaking @ semivariograms), contrast @ semivariograms
    return FrequencyBins(
        omega, observed, lags, contrast, floor, leakage, by_band, response, spectra
    )


def _binned(pairs: Pairs, scales: Scales) -> tuple[Floats, list[_BinnedPairs]]:
    """Return lags that stand for all the pairs, and the bins of the variogram and of each grid."""
    count, total_lag, differences = pairs.close[pairs.close[:, 0] > 0].T
    nodes = np.arange(LAGS + 1.0)
    between = (np.arange(_SUBDIVISION * LAGS // GROWTH, _SUBDIVISION * LAGS) + 0.5) / _SUBDIVISION
    used = scales.grids - 2
    lags = np.append(total_lag / count, np.outer(scales.widths[:used], between))
    gridded = [np.interp(between, nodes, n) / _SUBDIVISION for n in pairs.gridded[:used, 0]]
    density = np.append(count, gridded)
    close, own = differences / (2 * count), np.eye(len(count), len(lags))
    tables = [_BinnedPairs(0.0, lags[: len(count)], count, close, close, own)]
    for width, (n, products, squares) in zip(scales.widths[:used], pairs.gridded, strict=False):
        # A pair's nodes are one of the two whole numbers about its lag apart.
        spread = density * np.maximum(1 - np.abs(lags / width - nodes[:, None]), 0)
        kept = (n > 0.5) & spread.any(axis=1)
        spread, n = spread[kept], n[kept]
        semivariance = (squares - products)[kept] / n
        by_sums = pairs.squares / pairs.count - products[kept] / n
        spread /= spread.sum(axis=1, keepdims=True)
        tables.append(_BinnedPairs(width, width * nodes[kept], n, semivariance, by_sums, spread))
    return lags, tables


def _nearest_semivariance(pairs: Pairs) -> float:
    """Return that of the closest pairs, about one for each point."""
    count, _, differences = pairs.close.cumsum(axis=0).T
    last = min(np.searchsorted(count, pairs.count / 2), len(count) - 1)
    return float(differences[last] / (2 * max(count[last], 1)))


def _transform(
    bins: _BinnedPairs, lags: Floats, omega: Floats, pairs: Pairs, length: float
) -> tuple[Floats, ...]:
    """Return columns with a row for each bin of one scale, less those with too few pairs.

    They are the `omega`, `observed`, `contrast` and `floor` of `FrequencyBins`; what turns the
    semivariogram into the density that random locations would leak; the spectral window, which is 1
    for those and 0 for regular ones; and the length of a stationary record that is worth as much.
    """
    reach = bins.lag * omega[:, None] / _WINDOW
    weights = bins.pairs * np.cos(np.pi / 2 * np.minimum(reach, 1)) ** 4 * (reach < 1)
    total = weights.sum(axis=1)
    enough = (weights > np.maximum(0.01 * total[:, None], 1)).sum(axis=1) > 3
    omega, reach, total = omega[enough], reach[enough], total[enough]
    weights = weights[enough] / total[:, None]

    def mean(values: Floats) -> Floats:
        return np.sum(weights * values, axis=1)

    wave, square = np.cos(_WINDOW * reach), omega[:, None] ** 2 * (bins.spread @ lags**2)
    square -= mean(square)[:, None]
    fitted = mean(wave)[:, None] + square * (mean(wave * square) / mean(square**2))[:, None]
    contrast = weights * (fitted - wave)

    window = np.maximum(1 + 2 * total * mean(wave) / pairs.count, 0)
    white = pairs.count * 3 / 4 * _WINDOW / omega / (4 * np.pi * total)  # cos⁴ has a mean of 3/8.
    within = np.maximum(mean(bins.semivariance), 0)
    beyond = np.maximum(pairs.squares / pairs.count - within, 0)
    # Pair sums suffer from the variance beyond the window, and squared differences from that
    # within it. Both have the same expectation, so the bin takes the least noisy blend.
    share = within**2 / (within**2 + beyond * (2 * within + beyond * window) + 1e-300)
    share *= bins.width > 0
    blend = bins.semivariance + share[:, None] * (bins.by_sums - bins.semivariance)
    scatter = window * (share**2 * beyond + (1 - share) ** 2 * within / 2)
    floor, leaking = white * (_nearest_semivariance(pairs) + scatter), white[:, None] * weights
    # Nodes damp a frequency, and fold as much power from higher ones onto it.
    lengths = length * np.sinc(omega * bins.width / (2 * np.pi)) ** 4
    observed = np.sum(contrast * blend, axis=1)
    return omega, observed, contrast @ bins.spread, floor, leaking @ bins.spread, window, lengths
