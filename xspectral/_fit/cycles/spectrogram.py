"""The periodogram in tapered windows that slide along a series."""

from functools import partial

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.periodogram import knots_between
from xspectral._fit.cycles.sinusoids import Sinusoids
from xspectral._fit.cycles.transform import at_frequencies
from xspectral._fit.cycles.whitening import Stretch, Whitened

_FEWEST_POINTS = 4  # Weighted by the taper. A window with fewer gives NaN.


def spectrogram(
    record: Whitened, sinusoids: Sinusoids, centres: Floats, window: float, omega: Floats
) -> Floats:
    """Return the power in the units of the spectrum, with shape (series, centres, omega)."""
    knots, result = knots_between(record, omega.min(), omega.max()), []
    offsets = centres - np.array([[summary.centre] for summary in record.sampling.summaries])
    sums = record.sums(partial(_windows, sinusoids, offsets, window, omega, knots))
    interpolated = partial(np.interp, np.log(omega), np.log(knots))
    for series, (transform, count, *moments) in enumerate(sums):
        logs = np.log(np.add(moments, 1e-300))
        gain, variance = np.exp(np.apply_along_axis(interpolated, 2, logs))
        # The sinusoids were taken out so as not to leak. They return as on an even grid.
        for centre, (a, b) in zip(sinusoids.omega, sinusoids.coefficients[series], strict=True):
            cycles = (omega - centre) * window / (2 * np.pi)
            response = np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2
            local = (a - 1j * b) / 2 * np.exp(1j * centre * offsets[series])
            transform = transform + gain * np.outer(local, response)
        power = np.abs(transform) ** 2 / variance * (record.background(omega) + record.lines(omega))
        result.append(np.where(count[:, None] >= _FEWEST_POINTS, power, np.nan))
    return np.array(result)


def _windows(
    sinusoids: Sinusoids,
    offsets: Floats,
    window: float,
    omega: Floats,
    knots: Floats,
    stretch: Stretch,
) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """Return each window's transform and points, and at the knots its gain and variance."""
    centres = offsets[stretch.series]
    transform = np.zeros((len(centres), len(omega)), complex)
    count, (gain, variance) = np.zeros(len(centres)), np.zeros((2, len(centres), len(knots)))
    x, weighted = stretch.x, stretch.regression.residual(sinusoids.residual(stretch)).weighted
    bounds = np.searchsorted(x, centres[:, None] + [-window / 2, window / 2])
    for number in np.flatnonzero(bounds[:, 1] > bounds[:, 0]):
        inside = slice(*bounds[number])
        offset = x[inside] - centres[number]
        taper = _hann(offset / window)
        transform[number] = at_frequencies(offset, taper * weighted[inside], omega)
    # Every block counts, since the sampling may change from window to window.
    for points, terms in stretch.regression.whitener.wave_information(knots, len(x)):
        at = x[points]
        near = slice(*np.searchsorted(centres, [at.min() - window / 2, at.max() + window / 2]))
        tapers = _hann((at - centres[near, None]) / window)
        count[near] += tapers @ terms.any(axis=1)
        gain[near] += tapers @ terms
        variance[near] += tapers**2 @ terms
    return transform, count, gain, variance


def _hann(position: Floats) -> Floats:
    return np.cos(np.pi * position) ** 2 * (np.abs(position) < 0.5)
