"""Records of each kind of value, made from one known process."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

FINE = 0.1


def process(seed, extent, length=8.0):
    """Return a fine grid, and on it a process of unit variance and exponential covariance."""
    rng, memory = np.random.default_rng(seed), np.exp(-FINE / length)
    grid = (np.arange(round(extent / FINE)) + 0.5) * FINE
    shocks, start = rng.normal(size=len(grid)), rng.normal(size=1)
    return grid, lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, zi=start)[0]


def sampled(seed, count, length=8.0):
    """Return the locations and the values of `count` points, and of as many others."""
    grid, z = process(seed, count, length)
    rows = np.random.default_rng(seed).permutation(len(grid))[: 2 * count].reshape(2, -1)
    return [(grid[own], z[own]) for own in np.sort(rows)]


def record(x, y, **coords):
    others = {name: ("x", values) for name, values in coords.items()}
    return xr.DataArray(y, {"x": x, **others}, "x", "value")


def means_between(values, edges):
    """Return the middles, the widths and the means, between some rows of the fine grid."""
    means = np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges)
    return FINE * (edges[1:] + edges[:-1]) / 2, FINE * np.diff(edges), means


def dense(x, values, at, noise=1e-9, length=8.0):
    """Return the mean and the variance of simple kriging under the true covariance."""
    between = np.exp(-np.abs(at[:, None] - x) / length)
    matrix = np.exp(-np.abs(x[:, None] - x) / length) + np.diag(noise + 0 * x)
    weights = np.linalg.solve(matrix, between.T).T
    return weights @ values, 1 - np.sum(weights * between, axis=1)


def coverage(kriged, truth):
    low, high = kriged["interval"].values
    return np.mean((low <= truth) & (truth <= high))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def turn(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180
