"""Summaries and plots."""

import io

import cftime
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xspectral
from tests.labelled.records import assert_same, fit, profiles, record, with_units
from xspectral._labelled.plots import spectrum, view

RECORD = with_units(record())
PLOTS = ["plot_spectrum", "plot_variogram", "plot_kriging", "plot_cross_validation"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata().T


def test_summaries_show_the_numbers_their_units_and_the_notes():
    fitted = fit(RECORD.where(RECORD.x > 1, -9999), trend="linear")
    for summary in (repr(fitted), fitted._repr_html_()):
        assert f"{fitted.params.decay_rate.item():.4g}" in summary
        assert all(word in summary for word in ("200 points", "rad/km", "trend_linear", "null"))


def test_the_summary_of_many_series_gives_their_range():
    fitted = fit(profiles(), coord="depth")
    assert "4 series" in repr(fitted)
    assert f"{fitted.params['mean'].max().item():.4g}]" in repr(fitted)


def test_the_summary_says_when_noise_hides_the_decay_rate():
    noise = RECORD.copy(data=np.random.default_rng(0).normal(size=RECORD.size))
    hidden = fit(noise)
    assert "(not determined)" in repr(hidden)
    assert "(not determined)" in hidden._repr_html_()
    assert "not determined" not in repr(fit(noise, decay_rate=2))


def test_names_stay_text():
    name = "<script>$\\oops{$</script>"
    da = with_units(record().where(RECORD.x > 1, -9999), name, name).rename(name)
    fitted = fit(da.rename(x=name + "x").expand_dims({name + "s": [name]}))
    assert "<script>" not in fitted._repr_html_()
    assert "&lt;script&gt;" in fitted._repr_html_()
    for figure in (fitted.plot(), fitted.plot_cross_validation().figure):
        figure.savefig(io.BytesIO())


def test_the_overview_draws_what_the_fit_returns():
    fitted = fit(RECORD)
    spectrum, variogram, kriged = fitted.plot().axes
    frequency, power = drawn(spectrum, "fit")
    assert_same(power, fitted.psd(frequency))
    assert_same(drawn(spectrum, "cutoff")[0], fitted.params.cutoff.item() / (2 * np.pi))
    lag, semivariance = drawn(variogram, "fit")
    assert_same(semivariance, fitted.variogram(lag))
    at, prediction = drawn(kriged, "kriged")
    assert_same(prediction, fitted.krige(at).prediction)
    assert spectrum.get_ylabel().endswith("[mGal² km]")
    assert spectrum.child_axes[0].get_xlabel() == "period [km]"
    assert (kriged.get_xlabel(), kriged.get_ylabel()) == ("x [km]", "gravity [mGal]")


SECONDS = np.round(RECORD.x.values * 86400).astype(int)
CASES = {
    "closed form": (RECORD, {"refine": False}),
    "dates": (RECORD.assign_coords(x=np.datetime64("1950", "s") + SECONDS), {}),
    "no leap": (RECORD.assign_coords(x=cftime.num2date(SECONDS, "s since 2000-1-1", "noleap")), {}),
    "covariates": (RECORD.chunk(60), {"covariates": np.cos(np.arange(200) ** 2)}),
    "pooled": (profiles(), {"coord": "depth", "pool": "profile"}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_plot_draws_on_the_axes_it_is_given(case):
    obj, options = CASES[case]
    fitted, (figure, axes) = fit(obj, **options), plt.subplots(4)
    for name, ax in zip(PLOTS, axes, strict=True):
        assert getattr(fitted, name)(ax=ax) is ax
        assert ax.lines
        assert ax.get_xlabel()
    figure.savefig(io.BytesIO(), dpi=30)
    assert plt.get_fignums() == [figure.number]


def test_a_series_is_chosen_by_label():
    fitted = fit(profiles(), coord="depth")
    _, values = drawn(fitted.plot_kriging(series={"profile": 20}), "data")
    assert_same(values, profiles().value[2].dropna("level"))
    assert_same(drawn(fitted.plot_kriging(series=20), "data")[1], values)
    with pytest.raises(ValueError, match="'profile'"):
        fitted.plot(series={"profile": 21})


def test_a_long_record_is_thinned(monkeypatch):
    monkeypatch.setattr(view, "MOST_POINTS", 50)
    _, values = drawn(fit(RECORD.chunk(30)).plot_kriging(), "data (thinned)")
    assert_same(values, RECORD[::4])


def test_peaks_are_tested_only_where_that_is_quick(monkeypatch):
    fitted = fit(RECORD + 2 * np.cos(2 * RECORD.x.values))
    assert_same(drawn(fitted.plot_spectrum(), "peaks (p < 0.05)")[0], 1 / np.pi, 0.01)
    monkeypatch.setattr(spectrum, "MOST_TESTED", 50)
    monkeypatch.delattr(spectrum.cycles, "find_peaks")
    assert_same(drawn(fitted.plot_spectrum(), "fitted peaks")[0], 1 / np.pi, 0.01)
    fit(RECORD, refine=False).plot_spectrum()


def test_a_dense_stretch_does_not_rule_the_drawn_variogram():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.linspace(0, 20, 1000), np.arange(21.0, 1000)])
    # The dense fiftieth of the record has four times the variance of the rest.
    da = xr.DataArray(rng.normal(size=len(x)) * np.where(x <= 20, 2, 1), {"x": x})
    (dots,) = fit(da, refine=False, cutoff=1).plot_variogram().collections
    assert np.nanmax(dots.get_offsets()[:, 1]) < 1.5


def test_a_saved_fit_shows_its_model_alone():
    restored = xspectral.SpectralFit.from_dataset(fit(RECORD).to_dataset())
    assert len(restored.plot().axes) == 2
    assert len(restored.plot(data=RECORD).axes) == 3
    with pytest.raises(ValueError, match="`data=`"):
        restored.plot_kriging()


def test_the_variogram_of_a_pool_is_that_of_all_its_series():
    values = np.random.default_rng(0).normal(size=(3, 400)) * [[0.2], [1], [1]]
    records = xr.DataArray(values, {"line": [0, 1, 2], "x": np.arange(400.0)})
    ax = records.spectral.fit_yz(coord="x", pool="line").plot_variogram()
    drawn = np.ma.filled(ax.collections[0].get_offsets()[:, 1], np.nan)
    assert np.nanmean(drawn) == pytest.approx(values.var(), rel=0.05)


def test_the_correlation_length_is_where_the_covariance_has_fallen_by_e():
    x = np.arange(400.0)
    y = np.convolve(np.random.default_rng(0).normal(size=400), np.exp(-x[:40] / 5), "same")
    fitted = xr.DataArray(y, {"x": x}).spectral.fit_yz()
    fallen = fitted.covariance(fitted.params["correlation_length"].item()) / fitted.covariance(0)
    assert fallen == pytest.approx(np.exp(-1), rel=0.01)
