"""Directions, against the unwrapped angle and against draws of a wrapped normal."""

import numpy as np
import pytest

import xspectral
from tests.values.simulated import dense, record, rms, sampled, turn
from xspectral._model.circle import Circle


def test_the_wrapped_moments_are_those_of_draws():
    circle, deviations = Circle(360.0, 0.0, 0.0), np.array([5.0, 60, 130, 900])
    draws = turn(deviations * np.random.default_rng(0).normal(size=(200_000, 1)))
    np.testing.assert_allclose(circle.variance(deviations), draws.var(axis=0), rtol=0.01)
    np.testing.assert_allclose(circle.quantile(deviations, 0.9), np.quantile(draws, 0.9, 0), 0.01)


def test_crossing_north_costs_nothing_and_the_spectrum_is_the_angles():
    (x, z), (at, truth) = sampled(0, 1000)
    fit = record(x, 20 * z % 360).spectral.fit_yz(circular=360)
    kriged = fit.krige(at)
    errors = turn(kriged["prediction"].values - 20 * truth)
    assert rms(errors) < 1.03 * 20 * rms(dense(x, z, at)[0] - truth)
    assert np.mean(errors**2) == pytest.approx(float(kriged["variance"].mean()), rel=0.15)
    unwrapped = record(x, 20 * z).spectral.fit_yz()
    np.testing.assert_allclose(fit.psd([0.02, 0.2]), unwrapped.psd([0.02, 0.2]), rtol=0.15)
    assert abs(turn(float(fit.params["mean"]) - 20 * z.mean())) < 1
    assert 0.92 < float(fit.cross_validate()["coverage"]) < 0.98


@pytest.mark.parametrize(("full", "start"), [(360, 0), (180, 0), (2 * np.pi, -np.pi)])
def test_turning_the_values_turns_the_results_within_their_range(full, start):
    (x, z), (at, _) = sampled(1, 300)
    fits = [
        record(x, start + full * ((z / 4 + shift) % 1)).spectral.fit_yz(circular=full)
        for shift in (0, 0.37)
    ]
    first, second = (fit.krige(at) for fit in fits)
    change = (second["prediction"] - first["prediction"]) / full % 1
    np.testing.assert_allclose(change, 0.37, atol=1e-5)
    np.testing.assert_allclose(second["variance"], first["variance"], rtol=1e-4)
    assert start <= first["prediction"].min() < first["prediction"].max() < start + full


def test_realisations_scatter_as_kriging_says():
    (x, z), _ = sampled(2, 200)
    fit, at = record(x, 70 * z % 360).spectral.fit_yz(circular=360), [50.02, 203.0, 900.0]
    kriged, paths = fit.krige(at), fit.simulate(at, size=3000, seed=0)
    squares = turn(paths - kriged["prediction"]) ** 2
    np.testing.assert_allclose(squares.mean(axis=0), kriged["variance"], rtol=0.1)
    free = fit.simulate(at, size=50, seed=0, conditional=False)
    assert 0 <= free.min() < free.max() < 360


def test_a_misaligned_vane_gets_its_offset():
    (x, z), _ = sampled(3, 1000)
    rng = np.random.default_rng(0)
    crude = rng.random(1000) < 0.5
    values = (60 * z + crude * rng.normal(25, 15, 1000)) % 360
    table = record(x, values).spectral.fit_yz(circular=360, instrument=crude).instruments()
    np.testing.assert_allclose(table["offset"], [0, 25], atol=3)


def test_a_declared_direction_warns_unless_told():
    (x, z), _ = sampled(4, 100)
    wind = record(x, z).assign_attrs(standard_name="sea_water_velocity_to_direction")
    with pytest.warns(xspectral.SpectralWarning, match="circular=360"):
        warned = wind.spectral.fit_yz()
    assert wind.spectral.fit_yz(circular=False).params.equals(warned.params)
