"""Records with known spectra, made by filtering noise on a fine grid."""

import numpy as np
import xarray as xr
from scipy import signal

import xspectral  # noqa: F401

TICKS = 4
"""Grid points in one unit of the coordinate, which is about the mean step."""


def ticks(sampling, count, rng):
    steps = np.full(count, TICKS) if sampling == "regular" else rng.geometric(1 / TICKS, count)
    if sampling == "gaps":
        steps[rng.choice(count, 10)] += rng.integers(1, count // 3, 10)
    if sampling == "bursts":
        steps = np.where(np.arange(count) % 20, 1, rng.integers(1, 40 * TICKS, count))
    return steps.cumsum()


def oscillator(at, rng, length, variance=1.0, omega=0.0):
    """Sample the process whose covariance is variance exp(-|h|/length) cos(omega h)."""
    pole, settled = np.exp((1j * omega - 1 / length) / TICKS), int(10 * TICKS * length)
    shocks = rng.standard_normal((settled + at[-1] + 1, 2)) @ [1, 1j]
    values = signal.lfilter([np.sqrt(variance * (1 - abs(pole) ** 2))], [1, -pole], shocks)
    return values.real[settled + at]


def spectrum(at, length, variance=1.0, omega=0.0):
    sides = [1 / (1 + (length * (at + sign * omega)) ** 2) for sign in (1, -1)]
    return variance * length / np.pi * np.mean(sides, axis=0)


def record(at, values):
    return xr.DataArray(values, {"x": at / TICKS}, name="y")
