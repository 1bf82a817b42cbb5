"""Spectral lines: peaks too narrow for the bands.

A line of variance p at ω₀, with half-width r and core s, has the covariance

    C(h) = p exp(-r (√(h² + s²) - s)) cos(ω₀ h)

and a normal-inverse-Gaussian density for its spectrum. That is a Lorentzian out to 1/s from the
centre and falls exponentially beyond, so a line never changes the decay rate of the tail.

Lines travel as an array with one row each: variance, frequency, half-width, core.
"""

import numpy as np

from xspectral._base.points import Floats
from xspectral._model.bands import Mixture


def envelope_exponent(lines: Floats, lag: Floats) -> Floats:
    """Return r (√(h² + s²) - s), with shape (lines, lags)."""
    width, core = lines[:, 2:3], lines[:, 3:4]
    return width * lag**2 / (np.hypot(lag, core) + core)


def line_semivariogram(lines: Floats, lag: Floats) -> Floats:
    """Return C(0) - C(h), summed over the lines."""
    lost = -np.expm1(-envelope_exponent(lines, lag))
    return lines[:, 0] @ (lost + (1 - lost) * 2 * np.sin(lines[:, 1:2] * lag / 2) ** 2)


def line_spectra(lines: Floats, omega: Floats) -> Floats:
    """Return f(ω) of each line, with shape (lines, omega)."""
    if not len(lines):
        return np.empty((0, len(omega)))
    from scipy.special import k1e  # Slow to import, and most records have no line.

    variance, centre, width, core = lines.T[:, :, None]
    radius = np.hypot(width, np.stack([omega - centre, omega + centre]))
    density = width * core / np.pi * k1e(core * radius) / radius * np.exp(core * (width - radius))
    return variance * density.mean(axis=0)


def line_bands(line: Floats, cutoff: float, fineness: int) -> Mixture:
    """Split a line into bands. Their squared widths follow an inverse Gaussian distribution."""
    variance, frequency, width, core = line
    reach = np.arccosh(1 + 15 * fineness / (width * core))
    spread = np.linspace(-reach, reach, fineness * max(int(2 * reach) + 2, 12))
    weights = np.exp(-spread / 2 - width * core * (np.cosh(spread) - 1))
    widths = np.sqrt(width / core * np.exp(spread)) / cutoff
    centres = np.full(len(widths), frequency / cutoff)
    return Mixture(centres, widths, variance * weights / weights.sum())
