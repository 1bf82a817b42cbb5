"""Transforms and limits, against log-normal formulas, quadrature and simulation."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import xspectral
from tests.values.simulated import coverage, dense, record, rms, sampled
from xspectral._model.transform import Transform
from xspectral._predict.kriging import measured

LEVELS = [0.025, 0.975]


@pytest.mark.parametrize("power", [-0.5, 0.0, 0.3, 1.5])
def test_it_is_box_and_cox_and_can_be_undone_beyond_its_top(power):
    transform, y = Transform(power, top=50.0), np.geomspace(0.01, 5000, 40)
    np.testing.assert_allclose(transform.forward(y)[y < 50], special.boxcox(y[y < 50], power))
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y, rtol=1e-9)


def test_the_moments_of_a_logarithm_are_log_normal():
    mean, signal, noise = np.array([0.3, -2.0]), np.array([0.5, 2.0]), np.array([0.2, 0.0])
    answers = np.array([mean, signal, mean + np.sqrt(signal), noise])
    found = measured.at_points(Transform(0.0, top=1e9), False, answers)
    expected = np.exp(mean + (signal + noise) / 2)
    quantile = np.exp(answers[2] + noise / 2)
    np.testing.assert_allclose(found, [expected, expected**2 * np.expm1(signal), quantile], 2e-3)


def test_a_mean_between_limits_is_that_of_quadrature_and_can_be_undone():
    transform = Transform(0.5, top=1e3, low=0.0, high=4.0)
    mean, variance = np.array([-2.0, 0.0, 1.5]), np.full(3, 0.8)

    def weighted(z, centre):
        return transform.inverse(np.array([z]))[0] * stats.norm.pdf(z, centre, np.sqrt(0.8))

    exact = [integrate.quad(weighted, -12, 12, (m,), points=[-2, 2])[0] for m in mean]
    np.testing.assert_allclose(found := transform.expected(mean, variance), exact, atol=3e-3)
    np.testing.assert_allclose(transform.mean_giving(found, variance), mean, atol=1e-3)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(("name", "function"), [("log", np.log), ("sqrt", np.sqrt)])
def test_the_spectrum_is_that_of_the_transformed_values(name, function, refine):
    (x, z), _ = sampled(0, 400)
    values = record(x, np.exp(z / 2)).assign_attrs(units="mm")
    fit = values.spectral.fit_yz(transform=name, refine=refine)
    by_hand = record(x, function(values.values)).spectral.fit_yz(refine=refine)
    np.testing.assert_allclose(fit.psd([0.01, 0.1]), by_hand.psd([0.01, 0.1]), rtol=1e-5)
    assert f"{name}(value)" in fit.psd().attrs["long_name"]
    assert f"{name}(mm)" in fit.params["variance"].attrs["units"]
    assert fit.krige(3.0)["prediction"].attrs["units"] == "mm"


def test_predictions_are_means_as_under_the_true_model():
    (x, z), (at, truth) = sampled(1, 1000)
    kriged = record(x, np.exp(z)).spectral.fit_yz(transform="log").krige(at, quantile=LEVELS)
    mean, variance = dense(x, z, at)
    assert rms(np.log(kriged["prediction"].values) - mean - variance / 2) < 0.04
    assert 0.92 < coverage(kriged, np.exp(truth)) < 0.98


@pytest.mark.parametrize("options", [{"transform": "log"}, {"limits": (1, None)}])
@pytest.mark.parametrize("width", [3.0, 120.0])
def test_a_block_has_the_distribution_of_the_means_of_realisations(options, width):
    (x, z), _ = sampled(2, 300)
    seen = (np.abs(x - 150) > 4) & (np.arange(300) % 3 == 0)
    values = np.exp(z) if "transform" in options else np.maximum(z + 1.3, 1)
    fit = record(x[seen], values[seen]).spectral.fit_yz(adaptive=False, **options)
    across = 150 + width * ((np.arange(240) + 0.5) / 240 - 0.5)
    means = fit.simulate(across, size=1500, seed=0).mean("x").values
    block = fit.krige(150.0, block=width, quantile=[0.1, 0.9])
    assert float(block["prediction"]) == pytest.approx(means.mean(), abs=0.1 * means.std())
    assert float(block["variance"]) == pytest.approx(means.var(), rel=0.3)
    expected = np.quantile(means, [0.1, 0.9])
    np.testing.assert_allclose(block["interval"], expected, atol=0.3 * means.std())


@pytest.mark.parametrize("power", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_the_data_choose_their_power_in_any_unit(power, unit):
    (x, z), _ = sampled(3, 2500)
    values = unit * special.inv_boxcox(4 + z if power == 1 else 1 + 0.8 * z, power)
    fit = record(x, values).spectral.fit_yz(transform="auto")
    assert float(fit.params["power"]) == pytest.approx(power, abs=0.15)


def test_a_logarithm_finds_the_shift_that_a_limit_of_zero_needs():
    (x, z), (at, truth) = sampled(4, 3000)
    rain = record(x, np.maximum(np.exp(z) - 1.5, 0))
    fit = rain.spectral.fit_yz(transform="log", limits=(0, None))
    assert float(fit.params["shift"]) == pytest.approx(1.5, rel=0.3)
    paths = fit.simulate(at, size=10, seed=0, include_nugget=True)
    assert float((paths == 0).mean()) == pytest.approx(np.mean(truth < np.log(1.5)), abs=0.02)
    total = np.maximum(np.exp(truth) - 1.5, 0).mean()
    assert float(fit.krige(at)["prediction"].mean()) == pytest.approx(total, rel=0.08)


def test_known_errors_are_in_the_unit_of_the_values():
    (x, z), _ = sampled(5, 300)
    values = record(x, np.exp(z))
    fit = values.spectral.fit_yz(transform="log", error=0.1 * values)
    by_hand = record(x, z).spectral.fit_yz(error=0.1)
    np.testing.assert_allclose(fit.variogram([1, 5]), by_hand.variogram([1, 5]), rtol=1e-5)


def test_only_a_skewed_record_gets_a_hint():
    (x, z), _ = sampled(6, 600)
    hints = {
        'transform="log"': np.exp(z),
        'transform="auto", limits=(0, None)': np.maximum(np.exp(1.5 * z) - 0.5, 0),
    }
    for hint, values in hints.items():
        fit = xspectral.fit_yz(record(x, values))
        assert hint in " ".join(repr(fit).split())
        assert "power" not in fit.params
    assert "Hint" not in repr(xspectral.fit_yz(record(x, 10 + z + 40 * (np.arange(600) == 99))))
