"""Rotary spectra, and pairs whose coherence is nearly one, against their true spectra."""

import numpy as np
import pytest
import xarray as xr

import xspectral

GRID = np.arange(0, 4096, 0.125)
FREQUENCY = np.fft.rfftfreq(len(GRID), 0.125)
RED = 20 / (1 + (FREQUENCY / 0.01) ** 2)


def pair_of(seed, shared, transfer, own=0.0, same_places=False, units=("m", "m")):
    """Fit two records, given one-sided densities and the transfer between their shared parts."""
    rng = np.random.default_rng(seed)
    white = 2 * np.fft.rfft(rng.normal(size=(3, len(GRID))))
    rows = np.sort([rng.choice(len(GRID) // 2, 1500, replace=False) for _ in "ab"])
    records = []
    for k, gain in enumerate((1, transfer)):
        at = rows[0 if same_places else k]
        values = np.fft.irfft(white[2] * np.sqrt(shared) * gain + white[k] * np.sqrt(own))[at]
        values = (values + 0.05 * rng.normal(size=1500)) * (100 if units[k] == "cm" else 1)
        records.append(xr.DataArray(values, {"x": GRID[at]}, attrs={"units": units[k]}))
    return xspectral.fit_cross(*records)


@pytest.mark.parametrize(("transfer", "strong"), [(1j, "clockwise"), (-1j, "anticlockwise")])
def test_a_turning_current_has_its_two_spectra_and_bands_that_hold_them(transfer, strong):
    at, ratios = np.geomspace(0.01, 0.1, 9), []
    for seed in range(6):
        pair = pair_of(seed, RED, transfer, RED / 4, units=("m", "cm"))
        limits = pair.rotary(at, [0.025, 0.5, 0.975])
        sizes = {name: 2.25 if name == strong else 0.25 for name in limits.data_vars}
        ratios.append(
            [limits[name] / (size * np.interp(at, FREQUENCY, RED)) for name, size in sizes.items()]
        )
    low, middle, high = np.moveaxis(ratios, 2, 0)
    np.testing.assert_allclose(middle.mean(axis=0), 1, atol=0.2)
    assert np.mean((low < 1) & (high > 1)) > 0.8
    assert (high < 3 * low).all()
    found = pair.rotary(at)
    total = pair.first.psd(at) + pair.second.psd(at) / 1e4
    np.testing.assert_allclose(found["clockwise"] + found["anticlockwise"], total)


def test_complex_values_are_pointed_to_it():
    with pytest.raises(ValueError, match="rotary"):
        xr.DataArray(np.exp(1j * GRID[:50]), {"x": GRID[:50]}).spectral.fit_yz()


@pytest.mark.parametrize("seed", range(2))
def test_the_lower_limit_of_a_perfect_coherence_is_high(seed):
    assert (pair_of(seed, RED, 1).coherence([0.003, 0.03, 0.1], quantile=0.025) > 0.9).all()
    peak = 400 * np.exp(-(np.log((FREQUENCY + 1e-9) / 0.06) ** 2) / 0.2)
    pair = pair_of(seed, peak, 1, 0.2 / (1 + (FREQUENCY / 0.3) ** 2))
    assert (pair.coherence([0.04, 0.06, 0.1], quantile=0.025) > 0.85).all()


def test_a_changing_gain_does_not_lower_the_coherence():
    smooth = RED * np.exp(-((FREQUENCY / 0.2) ** 2))
    pair = pair_of(0, smooth, 20j * FREQUENCY, same_places=True)
    assert (pair.coherence([0.02, 0.05, 0.1, 0.2]) > 0.95).all()
