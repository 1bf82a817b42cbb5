"""Bands and components, against the dense Wiener filter and against what was planted."""

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xspectral
from tests.values.simulated import FINE, means_between, process, record, rms, sampled
from xspectral._chunked import record as records


def inside(found, truth):
    return np.mean((found["prediction"].values - truth) ** 2 < 1.96**2 * found["variance"].values)


@pytest.fixture(scope="module")
def gappy():
    (x, z), _ = sampled(0, 700)
    seen = np.abs(x - 350) > 25
    values = z + 0.2 * np.random.default_rng(0).normal(size=700)
    return record(x[seen], values[seen]).spectral.fit_yz(trend="zero", adaptive=False)


def dense_band(fit, at, low, high, taper=0.0):
    """Return the Wiener filter's estimate and variance under the fit's own spectrum."""
    x, y = (np.ravel(column) for column in fit._fitted.observations.records.table.columns[:2])
    frequency = np.linspace(0, 0.4, 16001)[1:] - 1.25e-5

    def below(edge):
        ramp = np.clip((frequency / edge - 1) / (taper or 1e-9), -0.5, 0.5)
        return (1 - np.sin(np.pi * ramp)) / 2

    gain = below(high) - (below(low) if low else 0)
    power, lags = fit.psd(frequency).values * 2.5e-5, np.arange(0, 1500, FINE / 2)
    table = np.fft.irfft(np.append(0, power * gain), 800_000)[: len(lags)] * 400_000
    between = np.interp(np.abs(at[:, None] - x), lags, table)
    matrix = fit.covariance(np.abs(x[:, None] - x).ravel()).values.reshape(len(x), -1)
    weights = np.linalg.solve(matrix + float(fit.params["nugget"]) * np.eye(len(x)), between.T).T
    return weights @ y, power @ gain**2 - np.sum(weights * between, axis=1)


@pytest.mark.parametrize(("low", "high", "taper"), [(0, 0.03, 0), (0.02, 0.1, 0), (0.05, 0.2, 0.6)])
def test_a_band_and_its_variance_are_the_wiener_filters(gappy, low, high, taper):
    at = np.arange(-100, 800, 1.7)
    found, (mean, variance) = (
        gappy.filter(at, low, high, taper=taper),
        dense_band(gappy, at, low, high, taper),
    )
    assert rms((found["prediction"] - mean) / np.sqrt(variance)) < 0.1
    # The exact variance also ripples at the band's own frequency.
    assert rms(np.log(found["variance"] / variance)) < 0.35
    assert abs(np.log(found["variance"] / variance).mean()) < 0.15


def test_bands_add_up_even_far_beyond_the_data(gappy):
    at = np.append(np.arange(0, 700, 3.0), [-1e3, 900, 2e3, 1e7])
    for taper in (0, 0.5):
        edges = [(None, 0.01), (0.01, 0.2), (0.2, None)]
        parts = [gappy.filter(at, *band, taper=taper) for band in edges]
        total = sum(part["prediction"] for part in parts)
        np.testing.assert_allclose(total, gappy.krige(at)["prediction"], atol=2e-3)
    far = [float(part["variance"][-1]) for part in parts]
    np.testing.assert_allclose(far[1], gappy.band_variance(0.01, 0.2), rtol=1e-6)
    assert sum(far) == pytest.approx(float(gappy.params["variance"]), rel=1e-3)


def test_a_high_pass_of_a_steep_record_knows_its_error():
    grid, z = process(1, 6000, length=30)
    frequency = np.fft.rfftfreq(len(z), FINE)
    smooth = np.fft.rfft(z) / (1 + (frequency / 0.05) ** 2)
    rows = np.sort(np.random.default_rng(0).choice(len(z), 3000, replace=False))
    fit = record(grid[rows], 1e4 + np.fft.irfft(smooth)[rows]).spectral.fit_yz()
    truth = np.fft.irfft(smooth * (frequency >= 0.06))[3000:-3000:23]
    found = fit.filter(grid[3000:-3000:23], low=0.06)
    assert rms(found["prediction"] - truth) < 0.5 * rms(truth)
    assert 0.9 < inside(found, truth) < 0.995


def test_a_band_of_means_has_a_cautious_variance():
    grid, z = process(2, 6000)
    x, _, y = means_between(z, np.arange(0, 60001, 40))
    truth = np.fft.irfft(np.fft.rfft(z) * (np.fft.rfftfreq(len(z), FINE) < 0.08))[::50]
    found = record(x, y).spectral.fit_yz(block=4, nugget=0).filter(grid[::50], high=0.08)
    assert rms(found["prediction"] - truth) < 0.08
    assert 0.9 < rms(found["variance"] ** 0.5) / rms(found["prediction"] - truth) < 1.5


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(3)
    x = np.sort(rng.uniform(0, 2500, 2500))
    grid, z = process(3, 2500, length=3)
    truth = {
        "trend": 5 + 0.004 * x,
        "cycles": np.cos(2 * np.pi * x / 7.3),
        "jumps": 9.0 * (x > 1100),
        "signal": 0.6 * np.interp(x, grid, z),
        "cycle 40": 2 * np.sin(2 * np.pi * x / 40),
        "pressure": 0.5 * (pressure := rng.normal(size=2500)),
    }
    values = record(x, sum(truth.values()) + rng.normal(0, 0.1, 2500), pressure=pressure)
    return values, values.spectral.fit_yz(coord="x", trend="linear", covariates="pressure"), truth


def test_components_add_up_and_one_can_be_picked_out(planted):
    values, fit, truth = planted
    parts = fit.decompose(separate=[40, "pressure"], quantile=0.975)
    assert parts["component"].values.tolist() == list(truth)
    total = fit.krige(values["x"], covariates=values["pressure"])["prediction"]
    np.testing.assert_allclose(parts["prediction"].sum("component"), total, atol=1e-8)
    for name, own in truth.items():
        part = parts.sel(component=name)
        errors = (part["prediction"].values - own) ** 2
        assert errors.mean() < min(6 * float(part["variance"].mean()), 0.3), name
    assert not parts["prediction"].sel(component="jumps")[:1000].any()


def test_sinusoids_trend_and_jumps_fall_in_the_band_that_holds_them(planted):
    _, fit, truth = planted
    slow = truth["trend"] + truth["jumps"] + truth["pressure"]
    assert rms(fit.filter(high=0.002)["prediction"] - slow) < 0.15
    assert rms(fit.filter(low=0.024, high=0.026)["prediction"] - truth["cycle 40"]) < 0.15
    assert np.isfinite(fit.filter([3.0], low=0.1)["prediction"]).all()


def test_a_wandering_cycle_is_among_the_cycles():
    rng, (grid, z) = np.random.default_rng(4), process(4, 3000, length=20)
    cycle = 2 * (np.exp(1j * grid) * (process(5, 3000, 60)[1] + 1j * process(6, 3000, 60)[1])).real
    rows = np.sort(rng.choice(len(grid), 2600, replace=False))
    fit = record(grid[rows], (z + cycle)[rows] + 0.2 * rng.normal(size=2600)).spectral.fit_yz()
    parts = fit.decompose(grid[::29])
    assert rms(parts["prediction"].sel(component="cycles") - cycle[::29]) < 0.25 * rms(cycle)
    assert 0.88 < inside(parts.sel(component="cycles"), cycle[::29]) < 0.99


def test_chunks_and_saving_change_nothing(planted, monkeypatch):
    values, fit, _ = planted
    restored = xspectral.SpectralFit.from_dataset(fit.to_dataset())
    monkeypatch.setattr(records, "PIECE_POINTS", 700)
    lazy = values.drop_indexes("x").chunk(x=300)
    for ask in (
        lambda f, **data: f.filter(None, 0.01, 0.1, quantile=0.9, **data),
        lambda f, **data: f.filter(None, None, 0.6, taper=0.3, max_gap=4, **data),
        lambda f, **data: f.filter(np.arange(900, 950.0), 0.05, **data),
        lambda f, **data: f.decompose(separate=40, **data),
    ):
        found, expected = ask(restored, data=lazy), ask(fit)
        assert found.chunks
        for name in expected.data_vars:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-4)


def test_own_locations_keep_the_dimensions_dates_and_units_of_many_series():
    units, times = pint.UnitRegistry(), pd.date_range("2020", periods=200)
    values = np.exp([process(seed, 20, 0.5)[1] for seed in range(3)]).T
    values[50:60, 1] = np.nan
    cube = xr.DataArray(
        units.Quantity(values, "mm"), {"time": times, "site": list("abc")}, name="v"
    )
    fit = cube.spectral.fit_yz(coord="time", transform="log")
    found = fit.filter(high=1 / (2 * units.week))
    xr.testing.assert_allclose(found, fit.filter(cube["time"], high=1 / 14).transpose(*cube.dims))
    assert found["prediction"].dims == cube.dims
    assert "log(v)" in found["prediction"].attrs["long_name"]
    assert fit.decompose()["prediction"].dims == ("component", *cube.dims)
    table = cube.copy(data=values).to_dataframe().reset_index().to_xarray()
    by_site = table.spectral.fit_yz("v", coord="time", by="site", transform="log")
    rows = by_site.filter(high=1 / 14)["prediction"].values.reshape(cube.shape)
    np.testing.assert_allclose(rows, found["prediction"], atol=1e-6)


def test_the_plot_has_a_panel_for_each_component_that_there_is(planted, gappy):
    labels = [ax.get_ylabel() for ax in planted[1].plot_decomposition("pressure").axes]
    assert labels == ["data", "trend", "cycles", "jumps", "pressure", "signal"]
    assert len(gappy.plot_decomposition().axes) == 2
    plt.close("all")


def test_a_lazy_quantity_is_a_target():
    units, ((x, z), _) = pint.UnitRegistry(), sampled(5, 200)
    fit = xr.DataArray(z, {"x": ("x", x, {"units": "km"})}).spectral.fit_yz()
    lazy = units.Quantity(dask.array.arange(0, 9e4, 1e4, chunks=4), "m")
    for at in (lazy, xr.DataArray(lazy, dims="node")):
        for ask in (fit.krige, fit.decompose, lambda own: fit.filter(own, high=0.1)):
            found, expected = ask(at)["prediction"], ask(np.arange(0, 90, 10))["prediction"]
            assert found.chunks
            np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.filter(low=0.1, high=0.1), "`low` must be below `high`"),
        (lambda fit: fit.filter(high=1e-4), "cannot resolve.*one cycle in its length"),
        (lambda fit: fit.filter(low=0.1, high=0.1001), "cannot resolve"),
        (lambda fit: fit.filter(low=41), "cannot resolve.*Nyquist"),
        (lambda fit: fit.filter(high=-1), "not below 0"),
        (lambda fit: fit.filter(high="30D"), "is a frequency"),
        (lambda fit: fit.filter(high=0.1, taper=2), "from 0 to 1"),
        (lambda fit: fit.filter(range(2**28), high=0.1), "the limit is"),
        (lambda fit: fit.decompose(separate=12), "holds no such cycle"),
        (lambda fit: fit.decompose(separate="tide"), "the covariates are"),
    ],
)
def test_bad_requests_are_refused(gappy, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(gappy)
