"""Several instruments, against dense answers under the true noise."""

import numpy as np
import pytest
import xarray as xr

from tests.values.simulated import dense, record, rms, sampled


def test_each_gets_its_offset_and_noise_despite_a_spike_and_a_cycle():
    (x, z), (at, truth) = sampled(0, 1500)
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=1500)
    noise, offset = np.array([0.6, 0.1, 1.2]), np.array([1.0, 0.0, -3.0])
    readings = z + noise[kind] * rng.normal(size=1500)
    values = readings + offset[kind] + 3 * np.sin(x) + 60 * (np.arange(1500) == 400)
    fit = record(x, values, sensor=np.array([10, 2, 7])[kind]).spectral.fit_yz(instrument="sensor")
    table = fit.instruments()
    assert table["instrument"].values.tolist() == [2, 7, 10]
    table = table.sel(instrument=[10, 2, 7])
    assert table["count"].values.tolist() == np.bincount(kind).tolist()
    assert (np.abs(table["offset"] - offset) <= 3 * table["offset_error"]).all()
    assert (np.abs(table["nugget"] - noise**2) <= 3 * table["nugget_error"]).all()
    best = dense(x, readings, at, noise[kind] ** 2)[0]
    assert rms(fit.krige(at)["prediction"] - truth - 3 * np.sin(at)) < 1.04 * rms(best - truth)


def test_the_error_of_an_offset_counts_where_only_that_instrument_measured():
    (x, z), _ = sampled(1, 600)
    late = x > 300
    values = z + late * np.random.default_rng(0).normal(2, 0.4, 600)
    fit = record(x, values).spectral.fit_yz(instrument=np.where(late, "new", "old"))
    error = float(fit.instruments()["offset_error"].sel(instrument="new"))
    assert float(fit.krige(450.0, block=200)["variance"]) == pytest.approx(error**2, rel=0.15)
    means = fit.simulate(np.arange(350, 550.0), size=400, seed=0).mean("x")
    assert float(means.std()) == pytest.approx(error, rel=0.2)


def test_a_pool_whose_series_have_an_instrument_each_tells_their_noise_alone():
    (x, z), _ = sampled(2, 500)
    noise = np.array([[0.1], [0.7]]) * np.random.default_rng(0).normal(size=(2, 500))
    values = xr.DataArray(np.array([z, z + 5]) + noise, {"site": ["a", "b"], "x": x})
    table = values.spectral.fit_yz(coord="x", pool="site", instrument="site").instruments()
    assert float(table["nugget"][1]) == pytest.approx(0.49, rel=0.25)
    assert table["offset_error"].values.tolist() == [0, np.inf]
