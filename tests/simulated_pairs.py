"""Seeded pairs of records whose cross-spectrum is known."""

import warnings

import numpy as np
import xarray as xr

import xspectral

FINE = 16


def red(length):
    """The spectrum, per cycle and two-sided, of a unit exponential covariance."""
    return lambda omega: 2 * length / (1 + (length * omega) ** 2)


def signals(rng, span, first, transfer, own):
    """Return two functions of location: a process, and a filtered copy plus one of its own."""
    size = 2 * FINE * span
    omega = 2 * np.pi * np.fft.rfftfreq(size, 1 / FINE)
    one, other = np.fft.rfft(rng.normal(size=(2, size))) * np.sqrt(FINE)
    one *= np.sqrt(first(omega))
    grids = np.fft.irfft([one, transfer(omega) * one + other * np.sqrt(own(omega))])
    return [lambda x, grid=grid: grid[np.rint(FINE * x).astype(int)] for grid in grids]


def places(rng, count, span):
    return np.sort(rng.choice(FINE * span, count, replace=False)) / FINE


def delayed(counts=(200, 120), span=200, delay=2.0, gain=-1.5, seed=0, noise=0.1):
    """Return a pair whose squared coherence is 0.9 at every frequency."""
    rng, spectrum = np.random.default_rng(seed), red(5)
    functions = signals(
        rng,
        span,
        spectrum,
        lambda omega: gain * np.exp(-1j * omega * delay),
        lambda omega: gain**2 / 9 * spectrum(omega),
    )
    records = []
    for function, count, name in zip(functions, counts, ("rain", "level"), strict=True):
        x = places(rng, count, span)
        records.append(xr.DataArray(function(x) + rng.normal(0, noise, count), {"x": x}, "x", name))
    return records


def fit(*records, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xspectral.SpectralWarning)
        return xspectral.fit_cross(*records, **options)
