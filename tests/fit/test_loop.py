"""Parts of the model that would hide one another if they were found in turn."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xspectral

pytestmark = pytest.mark.filterwarnings("ignore::xspectral.SpectralWarning")


def fit(x, y, **options):
    return xspectral.fit_yz(xr.DataArray(y, {"x": x}), **options)


def red(rng, count, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


@pytest.mark.parametrize("seed", range(3))
def test_tides_do_not_hide_offsets_that_are_smaller_than_their_own_steps(seed):
    rng, hour = np.random.default_rng(seed), np.arange(2000.0)
    rows, sizes = [300, 700, 1100, 1400, 1750], rng.choice([-1, 1], 5) * rng.uniform(0.5, 0.8, 5)
    tides = 2 * np.cos(2 * np.pi * hour / 12.42) + 0.7 * np.sin(2 * np.pi * hour / 23.93)
    y = tides + (hour[:, None] >= rows) @ sizes + 0.2 * red(rng, 2000, 0.98)
    jumps = fit(hour, y + rng.normal(0, 0.02, 2000)).jumps()
    assert_allclose(jumps["location"], np.subtract(rows, 0.5))
    assert_allclose(jumps["size"], sizes, atol=0.2)


@pytest.mark.parametrize("given", [False, True])
def test_a_harmonic_too_weak_for_a_search_is_held(given):
    """Its height is about 10. A search of this record needs 14, and a known frequency 7.5."""
    at, held = np.arange(2000.0, 2100), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = np.sort(rng.uniform(0, 1500, 1500))
        y = 3 * np.sin(0.3 * x) + 0.165 * np.cos(0.9 * x) + rng.normal(size=1500)
        kriged = fit(x, y, periods=2 * np.pi / 0.3 if given else None).krige(at)["prediction"]
        held.append(2 * abs(np.mean((kriged.values - 3 * np.sin(0.3 * at)) * np.exp(0.9j * at))))
    assert np.mean(np.array(held) > 0.1) >= 2 / 3


def test_the_harmonics_of_a_pulse_seen_in_short_shifts_are_not_taken_for_aliases():
    rng, at = np.random.default_rng(0), np.arange(0, 60, 0.043)
    day = np.sort(np.ravel(rng.choice(60, (36, 1), replace=False) + rng.uniform(0, 0.33, (36, 16))))

    def pulse(t):
        return np.exp(2.5 * np.cos(2 * np.pi * t / 0.713)) / 12

    kriged = fit(day, pulse(day) + rng.normal(0, 0.01, day.size)).krige(at)["prediction"]
    assert np.std(kriged - pulse(at)) < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_spikes_do_not_make_the_better_instrument_look_the_worse(seed):
    rng, x = np.random.default_rng(seed), np.arange(300.0)
    crude = rng.random(300) < 0.6
    y = red(rng, 300, 0.95) + rng.normal(0, 0.05, 300) + crude * rng.normal(-2, 0.4, 300)
    y[rng.choice(np.flatnonzero(~crude), 4, replace=False)] += [8, -7, 9, 8]
    table = fit(x, y, instrument=np.where(crude, "crude", "fine")).instruments()
    assert_allclose(table["offset"].sel(instrument=["fine", "crude"]), [0, -2], atol=0.2)
