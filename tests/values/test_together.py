"""The kinds of value with one another, and with the rest of the interface."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xspectral
from tests.values.simulated import means_between, process, record, rms, sampled
from xspectral._chunked import record as records
from xspectral._statistics import sample

KINDS = {
    "log": {"transform": "log"},
    "auto": {"transform": "auto", "limits": (0, None), "error": 0.01},
    "censored": {"transform": "sqrt", "censored": "flag", "trend": "linear"},
    "circular": {"circular": 5, "instrument": "sensor", "block": 0.5},
    "means": {"block": "width", "covariates": "tide"},
    "all": {"transform": "log", "censored": "flag", "block": "width", "instrument": "sensor"},
}


def table(count, seed=0):
    (x, z), _ = sampled(seed, count)
    rng, values = np.random.default_rng(seed), np.exp(0.7 * z)
    columns = {
        "c": np.maximum(values * np.exp(0.1 * rng.normal(size=count)), 0.6),
        "flag": np.where(values < 0.6, "<", ""),
        "sensor": rng.choice(["a", "b"], count),
        "width": rng.uniform(0.05, 0.1, count),
        "tide": np.sin(x),
    }
    return xr.Dataset({name: ("obs", own) for name, own in columns.items()}, {"x": ("obs", x)})


def results(fit, data=None):
    at = xr.Dataset({"x": ("node", np.linspace(5, 195, 9)), "tide": ("node", np.zeros(9))})
    checked = fit.cross_validate(data=data)
    return [
        fit.krige(at, data, quantile=[0.1, 0.9]),
        fit.krige(at, data, block=np.linspace(1, 9, 9), quantile=0.9),
        fit.simulate(at, data=data, size=2, seed=0),
        checked.drop_vars("outlier"),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_chunks_row_order_and_saving_change_nothing(kind, tmp_path):
    data, options = table(300), KINDS[kind]
    fit = data.spectral.fit_yz("c", **options)
    lazy = data.isel(obs=slice(None, None, -1)).chunk(obs=70)
    lazy.spectral.fit_yz("c", **options).to_dataset().to_netcdf(tmp_path / "fit.nc")
    restored = xspectral.SpectralFit.from_dataset(xr.load_dataset(tmp_path / "fit.nc"))
    xr.testing.assert_identical(restored.params, pickle.loads(pickle.dumps(fit)).params)
    for found, expected in zip(results(restored, data.chunk(obs=70)), results(fit), strict=True):
        assert found.chunks
        assert expected.notnull().all().equals(xr.ones_like(expected, bool).all())
        xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("kind", ["log", "circular", "all"])
def test_a_record_of_many_pieces_gives_the_answers_of_one(kind, monkeypatch):
    monkeypatch.setattr(sample, "BUDGETS", (4096, 2048, 2048))
    data = table(6000)
    fit = data.spectral.fit_yz("c", **KINDS[kind])
    expected = results(fit)
    monkeypatch.setattr(records, "PIECE_POINTS", 2500)
    lazy = data.chunk(obs=900).spectral.fit_yz("c", **KINDS[kind])
    for found, whole in zip(results(lazy), expected, strict=True):
        xr.testing.assert_allclose(found, whole, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_and_plot_works_for_many_series(kind):
    data = xr.concat([table(150, seed) for seed in range(3)], "obs")
    data["line"] = ("obs", np.repeat([1, 2, 3], 150))
    for pool in (None, "line"):
        fit = data.spectral.fit_yz("c", by="line", pool=pool, **KINDS[kind])
        assert results(fit)[0]["prediction"].sizes == {"line": 3, "node": 9}
        assert fit.spectrogram().sizes["line"] == fit.local_scales().sizes["line"] == 3
        assert np.isfinite(fit.peaks()["period"].isel(peak=0)).all()
        assert "Values" in repr(fit)
        assert "Values" in fit._repr_html_()
    assert len(fit.plot().axes) == 3
    assert fit.plot_cross_validation().lines
    plt.close("all")


def test_arguments_take_units_and_durations():
    units, (_, z) = pint.UnitRegistry(), process(0, 200)
    x, _, y = means_between(np.exp(z), np.arange(0, 2001, 10))
    dates = pd.Timestamp("2020") + pd.to_timedelta(x, "D")
    bare = record(x, np.minimum(y, 3)).spectral.fit_yz(transform="log", limits=(None, 3), block=1)
    values = record(dates, units.Quantity(np.minimum(y, 3), "mm"))
    for block in ("24h", pd.Timedelta(days=1), units.Quantity(24, "hour")):
        fit = values.spectral.fit_yz(transform="log", limits=(None, 0.3 * units.cm), block=block)
        kriged = fit.krige(dates[:5])["prediction"].data
        np.testing.assert_allclose(kriged.m_as("mm"), bare.krige(x[:5])["prediction"], rtol=1e-4)


def test_a_pair_relates_the_underlying_variables():
    (grid, z), rng = process(1, 1500, length=4), np.random.default_rng(0)
    rows, crude = np.sort(rng.choice(15000, 1200, replace=False)), rng.random(1200) < 0.5
    logs = z[rows] + crude * rng.normal(1, 0.3, 1200)
    x, _, means = means_between(2 * z + 0.5 * process(2, 1500, 4)[1], np.arange(0, 15001, 30))
    pair = xspectral.fit_cross(
        record(grid[rows], np.exp(logs), crude=crude),
        record(x, means),
        transform=("log", None),
        instrument=("crude", None),
        block=(None, 3),
    )
    np.testing.assert_allclose(pair.gain([0.02, 0.12]), 2, rtol=0.1)
    assert float(pair.first.instruments()["offset"][1]) == pytest.approx(1, abs=0.1)
    truth = (2 * z + 0.5 * process(2, 1500, 4)[1])[::37]
    both, alone = (rms(f.krige(grid[::37])["prediction"] - truth) for f in (pair, pair.second))
    assert both < 0.9 * alone
    restored = xspectral.CrossFit.from_dataset(pair.to_dataset())
    assert restored.gain(0.05).equals(pair.gain(0.05))


def test_cokriging_is_in_the_unit_of_the_second():
    (x, z), (other, truth) = sampled(3, 400)
    seen = np.arange(400) % 4 == 0
    second = record(other[seen], np.exp(truth[seen]))
    pair = xspectral.fit_cross(record(x, z), second, transform=(None, "log"))
    both, alone = (fit.krige(other)["prediction"] for fit in (pair, pair.second))
    assert rms(np.log(both) - truth) < 0.8 * rms(np.log(alone) - truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "exp"}, "transform='exp' is unknown"),
        ({"transform": True}, "unknown"),
        ({"limits": 0}, r"must be \(low, high\)"),
        ({"limits": (3, 1)}, "low below high"),
        ({"limits": (1, None)}, "below the lower of `limits`"),
        ({"limits": (None, 1)}, "above the upper of `limits`"),
        ({"censored": True}, "is censored.* at 60 of 60"),
        ({"censored": "sensor"}, "hold 'b', 'a', whose meaning|hold 'a', 'b', whose meaning"),
        ({"circular": True}, "full turn"),
        ({"circular": 360, "transform": "log"}, "`circular` cannot be combined with `transform`"),
        ({"circular": 360, "trend": "zero"}, "cannot be combined"),
        ({"block": -1}, "width -1"),
        ({"block": (np.arange(60.0), np.arange(60.0) - 1)}, "must not end before it starts"),
        ({"block": "nowhere"}, "block='nowhere' is not in the data"),
        ({"instrument": np.arange(60) == 7}, "only one point from the instrument 'True'"),
        (
            {"refine": False, "censored": "flag"},
            "closed form takes `transform`, but not `censored`",
        ),
        ({"transform": "auto", "nugget": 0.1}, "`nugget` is a variance of the transformed"),
        ({"censored": np.arange(60) < 9, "instrument": np.arange(60) < 9}, "fewer than two uncens"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        table(60).spectral.fit_yz("c", **options)


def test_bad_requests_of_a_fit_are_refused_by_name():
    data = table(60)
    dry = data.assign(c=data["c"].where(data["flag"] == "", 0.0))
    fit = data.spectral.fit_yz("c", transform="log", instrument="sensor")
    for action, message in [
        (lambda: dry.spectral.fit_yz("c", transform="log"), r"no logarithm.*limits=\(0, None\)"),
        (lambda: fit.krige(3.0, dry), "no logarithm"),
        (lambda: fit.krige(3.0, data.drop_vars("sensor")), "The fit used 'sensor'"),
        (lambda: fit.krige(3.0, data.assign(sensor=data["flag"])), "no offset was fitted"),
        (lambda: fit.krige(3.0, derivative=1), "`derivative=1` cannot be combined"),
        (lambda: data.spectral.fit_yz("c").instruments(), "has no instruments"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
