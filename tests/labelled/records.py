"""Seeded records, and comparisons of what is computed from them."""

import warnings
from collections import Counter

import dask.array
import numpy as np
import xarray as xr

import xspectral


def red_noise(x, rng, length=5.0):
    """Draw exactly from an exponential covariance at rising `x`, and add a little noise."""
    keep, y = np.exp(-np.diff(x, prepend=-np.inf) / length), np.zeros(len(x))
    for k, shock in enumerate(rng.normal(size=len(x)) * np.sqrt(1 - keep**2)):
        y[k] = keep[k] * y[k - 1] + shock
    return y + rng.normal(0, 0.1, len(x))


def record(count=200, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, count / 2, count))
    return xr.DataArray(red_noise(x, rng), coords={"x": x}, name="gravity")


def with_units(da, values="mGal", coordinate="km"):
    return da.assign_attrs(units=values).assign_coords(x=da.x.assign_attrs(units=coordinate))


def profiles(series=4, count=120):
    """Return series of different lengths, each at its own depths, padded with NaN."""
    depth, value = np.full((2, series, count), np.nan)
    for k in range(series):
        one = record(count - 10 * (k % 5), seed=k)
        depth[k, : one.size], value[k, : one.size] = one.x, one + 10 * k
    dims = ("profile", "level")
    return xr.Dataset(
        {"value": (dims, value), "depth": (dims, depth)}, {"profile": 10 * np.arange(series)}
    )


def long_table(series=3):
    """Return `profiles` as one table, with its rows shuffled."""
    ds = profiles(series)
    valid = np.flatnonzero(ds.value.notnull())
    rows = np.random.default_rng(0).permutation(valid)
    lines = np.array(list("abcdefgh"), object)[rows // ds.sizes["level"]]
    columns = {name: ("row", ds[name].values.ravel()[rows]) for name in ("value", "depth")}
    return xr.Dataset(columns | {"line": ("row", lines)})


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xspectral.SpectralWarning)
        return function(*args, **kwargs)


def fit(obj, *args, **kwargs):
    return quietly(xspectral.fit_yz, obj, *args, **kwargs)


def answers(fitted, at=(3.3, 20.0, 41.7), lags=(0.0, 0.7, 4.0)):
    """Return a fit's main results as one flat array."""
    field = fitted.krige(at)
    parts = [fitted.params.decay_rate, fitted.variogram(lags), field.prediction, field.variance]
    return np.concatenate([np.ravel(p.values) for p in parts])


def assert_same(actual, expected, rtol=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol)


def counted(values, chunk):
    """Return `values` as a lazy array, and a counter of the reads of each chunk."""
    reads = Counter()

    def read(start):
        reads[start] += 1
        return values[start : start + chunk]

    blocks = [
        dask.array.from_delayed(
            dask.delayed(read)(start), values[start : start + chunk].shape, values.dtype
        )
        for start in range(0, len(values), chunk)
    ]
    return dask.array.concatenate(blocks), reads
