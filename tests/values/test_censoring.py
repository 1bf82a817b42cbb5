"""Censored values, against sampling of the exact posterior and against the hidden truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri

from tests.values.simulated import coverage, record, sampled
from xspectral._linear.section import Section


def gibbs(covariance, values, below, sweeps=1500):
    """Sample the censored values in turn, each given all the others."""
    rng, precision, state, draws = (
        np.random.default_rng(0),
        np.linalg.inv(covariance),
        values * 1,
        [],
    )
    for shares in rng.random((sweeps, len(values))):
        for i in np.flatnonzero(below):
            mean, size = state[i] - precision[i] @ state / precision[i, i], precision[i, i] ** -0.5
            most = ndtr((values[i] - mean) / size)
            state[i] = mean + size * ndtri(shares[i] * most)
        draws.append(state.copy())
    return np.array(draws[100:])


def test_what_lies_below_a_limit_is_predicted_as_by_the_exact_posterior():
    (x, z), _ = sampled(0, 120, length=3)
    below, values = z < 0, np.maximum(z, 0)
    fit = record(x, values).spectral.fit_yz(censored=below, trend="zero", nugget=0, adaptive=False)
    covariance = fit.covariance(np.abs(x[:, None] - x).ravel()).values.reshape(120, 120)
    draws, kriged = gibbs(covariance, values, below)[:, below], fit.krige(x[below])
    np.testing.assert_allclose(kriged["prediction"], draws.mean(axis=0), atol=0.15)
    assert float(kriged["variance"].mean()) == pytest.approx(draws.var(axis=0).mean(), rel=0.12)


def test_bounds_on_both_sides_bias_neither_the_variogram_nor_the_intervals():
    (x, z), (at, truth) = sampled(1, 2500, length=4)
    flags = np.select([z < -0.3, z > 1], ["<", ">"], "")
    fit = record(x, np.clip(z, -0.3, 1)).spectral.fit_yz(censored=flags)
    whole = record(x, z).spectral.fit_yz()
    np.testing.assert_allclose(fit.variogram([1, 4, 20]), whole.variogram([1, 4, 20]), rtol=0.15)
    assert 0.92 < coverage(fit.krige(at, quantile=[0.025, 0.975]), truth) < 0.98
    assert not fit.jumps().sizes["jump"]
    assert float(fit.params["spike_count"]) == 0
    assert 0.93 < float(fit.cross_validate()["coverage"]) < 0.99


def test_a_cycle_and_a_spike_are_found_among_censored_values():
    (x, z), _ = sampled(2, 1500, length=2)
    values = z + 1.5 * np.sin(x / 6) + 15 * (np.arange(1500) == 700)
    fit = record(x, np.maximum(values, -0.5)).spectral.fit_yz(censored=values < -0.5)
    peak = fit.peaks().isel(peak=0)
    assert float(peak["period"]) == pytest.approx(12 * np.pi, rel=0.01)
    assert float(peak["amplitude"]) == pytest.approx(1.5, rel=0.15)
    assert np.flatnonzero(fit.cross_validate()["outlier"]).tolist() == [700]


def test_stretches_of_a_long_record_join_without_a_seam(monkeypatch):
    (x, z), _ = sampled(3, 3000)
    values = record(x, np.maximum(z, 0))
    fit = values.spectral.fit_yz(limits=(0, None))
    whole = fit.krige(x + 0.3)["prediction"]
    monkeypatch.setattr(Section.stretches, "__defaults__", (1024, 512))
    np.testing.assert_allclose(fit.krige(x + 0.3, data=values)["prediction"], whole, atol=0.02)


@pytest.mark.parametrize(
    ("below", "measured"),
    [("<", ""), (" < ", None), ("<LOD", np.nan), ("ND", "="), (b"<0.05", b" "), (True, np.nan)],
)
def test_flags_are_read_as_laboratories_type_them(below, measured):
    (x, z), _ = sampled(4, 150)
    values, flags = record(x, np.maximum(z, 0)), [below if v < 0 else measured for v in z]
    expected = values.spectral.fit_yz(censored=z < 0).params
    assert values.spectral.fit_yz(censored=pd.Series(flags)).params.equals(expected)
