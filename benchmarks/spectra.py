"""Recover known spectra from simulated records, beside periodograms."""

import finufft
import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, signal

import xspectral

COUNT = 2000
SEEDS = 12
NODES = 2**18
SPAN = 2 * COUNT  # Twice the record, so that the record is not periodic.
FINE = np.fft.rfftfreq(NODES, SPAN / NODES)
FREQUENCY = np.geomspace(10 / COUNT, 0.5, 120)
SEGMENTS = (64, 128, 256, 512, 1024)
BAND = (0.025, 0.975)


def random_places(rng):
    return rng.uniform(0, 1, COUNT)


def jittered(rng):
    return (np.arange(COUNT) + rng.uniform(0.2, 0.8, COUNT)) / COUNT


def seasonal(rng):
    """Twelve campaigns, each followed by a gap half as long."""
    return (rng.integers(0, 12, COUNT) + rng.uniform(0, 2 / 3, COUNT)) / 12


def thinning(rng):
    """A step that grows tenfold along the record."""
    return (10 ** jittered(rng) - 1) / 9


def matern(knee, slope):
    return lambda f: (1 + (f / knee) ** 2) ** (-slope / 2)


def with_peaks(background, height, width, *centres):
    def psd(f):
        distances = np.log(np.maximum(f, 1e-9)[:, None] / centres) / width
        return background(f) * (1 + height * np.exp(-(distances**2) / 2).sum(axis=1))

    return psd


def bent(f):
    return matern(0.001, 1)(f) * matern(0.08, 2.5)(f)


CASES = {
    "Red, at random places": (matern(0.01, 2), random_places, 0.0),
    "Long memory, with gaps": (matern(0.0005, 1.6), seasonal, 0.0),
    "Two slopes, thinning": (bent, thinning, 0.0),
    "Smooth, jittered": (matern(0.05, 5), jittered, 0.0),
    "Red, noisy": (matern(0.02, 2), random_places, 0.2),
    "One broad peak, with gaps": (with_peaks(matern(0.02, 2), 8, 0.15, 0.07), seasonal, 0.0),
    "Three modest peaks": (with_peaks(matern(0.01, 2), 3, 0.1, 0.03, 0.07, 0.13), thinning, 0.0),
}
"""The one-sided density, the sampling, and the noise as a share of the standard deviation."""


def amplitudes(psd, rng):
    """Draw the Fourier coefficients of a Gaussian process on the fine grid."""
    real, imaginary = rng.standard_normal((2, len(FINE)))
    return (real + 1j * imaginary) * np.sqrt(psd / SPAN) * NODES / 2


def observe(coefficients, sampling, noise, rng):
    """Read the process at nodes of the fine grid, which has 65 to each mean step."""
    nodes = np.unique((sampling(rng) * NODES / 2).astype(int))
    values = np.fft.irfft(coefficients)[nodes]
    values += rng.normal(0, noise * values.std(), len(nodes))
    return xr.DataArray(values, {"x": nodes * SPAN / NODES})


def gridded(record):
    return np.interp(np.arange(COUNT), record["x"], record)


def welch(record):
    for length in SEGMENTS:
        yield np.interp(FREQUENCY, *signal.welch(gridded(record), nperseg=length))


def lomb_scargle(record):
    frequency = np.arange(1, COUNT + 1) / (2 * COUNT)
    centred = record.values - record.values.mean()
    power = signal.lombscargle(record["x"].values, centred, 2 * np.pi * frequency)
    for width in (0.05, 0.1, 0.2, 0.4):
        weights = np.exp(-((np.log(frequency / FREQUENCY[:, None]) / width) ** 2) / 2) / frequency
        yield 2 * COUNT / record.size * weights @ power / weights.sum(axis=1)


def rms(errors, axis=None):
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def least_rms(errors):
    """From errors by seed, smoothing and frequency, take the smoothing that turned out best."""
    return rms(errors, axis=(0, 2)).min()


def inside(bands, truth):
    low, high = np.moveaxis([band.transpose("quantile", ...).values for band in bands], 1, 0)
    return np.mean((low <= truth) & (truth <= high))


def spectra():
    """The RMS of log10(estimate / truth), and the share of the truth in the 95% band."""
    table = {}
    for number, (name, (psd, sampling, noise)) in enumerate(CASES.items()):
        rngs = [np.random.default_rng([number, seed]) for seed in range(SEEDS)]
        records = [observe(amplitudes(psd(FINE), rng), sampling, noise, rng) for rng in rngs]
        fits, truth = [xspectral.fit_yz(record) for record in records], psd(FREQUENCY)
        table[name] = {
            "xspectral": rms([np.log10(fit.psd(FREQUENCY).values / truth) for fit in fits]),
            "Lomb-Scargle": least_rms([np.log10([*lomb_scargle(r)] / truth) for r in records]),
            "Welch": least_rms([np.log10([*welch(r)] / truth) for r in records]),
            "coverage": inside([fit.psd(FREQUENCY, BAND) for fit in fits], truth),
        }
    table = pd.DataFrame(table).T
    table["ratio"] = table["xspectral"] / table[["Lomb-Scargle", "Welch"]].min(axis=1)
    table.loc["Geometric mean"] = np.exp(np.log(table).mean())
    return table.round(3)


LONG = 4_000_000
LENGTHS = np.array([3.0, 100.0, 10_000.0])
"""The long record is the sum of three processes of unit variance, with exponential covariances."""


def long_record(seed):
    rng = np.random.default_rng(seed)
    steps, values = rng.exponential(size=LONG), np.zeros(LONG)
    for length in LENGTHS:
        memory = np.append(0.0, np.exp(-steps[1:] / length))
        shocks = np.sqrt(1 - memory**2) * rng.standard_normal(LONG)
        values += linalg.solve_banded((1, 0), [np.ones(LONG), -np.roll(memory, -1)], shocks)
    return xr.DataArray(values, {"x": ("point", np.cumsum(steps))}, "point")


def periodogram_variances(record, edges):
    """Integrate the periodogram of every point, less the floor that random sampling adds."""
    x, y = record["x"].values, record.values - record.values.mean()
    modes = 2 * int(edges[-1] * x[-1]) + 2
    sums = finufft.nufft1d1(2 * np.pi * x / x[-1], y + 0j, modes, eps=1e-5)[modes // 2 :]
    shares = 2 * (np.abs(sums) ** 2 - y @ y) / len(y) ** 2
    return np.diff(np.interp(edges * x[-1], np.arange(len(sums)) + 0.5, np.cumsum(shares)))


def long():
    """The RMS relative error of each octave's variance, in a chunked record of 4 million points."""
    edges = 2.0 ** np.arange(-18, 0)
    centres = np.sqrt(edges[1:] * edges[:-1])
    variances = np.diff(2 / np.pi * np.arctan(2 * np.pi * edges[:, None] * LENGTHS).sum(axis=1))
    psd = (4 * LENGTHS / (1 + (2 * np.pi * centres[:, None] * LENGTHS) ** 2)).sum(axis=1)
    ours, theirs, bands = [], [], []
    for record in map(long_record, range(4)):
        fit = xspectral.fit_yz(record.chunk(500_000), coord="x")
        found = [fit.band_variance(low, 2 * low).item() for low in edges[:-1]]
        ours.append(found / variances - 1)
        theirs.append(periodogram_variances(record, edges) / variances - 1)
        bands.append(fit.psd(centres, BAND))
    table = {}
    for octaves in np.array_split(np.arange(len(centres)), 4):
        table[f"Periods {1 / edges[octaves[0]]:,.0f} to {1 / edges[octaves[-1] + 1]:,.0f}"] = {
            "xspectral": rms(np.array(ours)[:, octaves]),
            "periodogram": rms(np.array(theirs)[:, octaves]),
            "coverage": inside([band.isel(frequency=octaves) for band in bands], psd[octaves]),
        }
    return pd.DataFrame(table).T.round(4)
