"""Means over intervals, against dense answers whose covariances are summed over fine points."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from tests.values.simulated import FINE, coverage, means_between, process, record, rms
from xspectral._base.options import Options, ValueKind
from xspectral._base.points import Points
from xspectral._fit.spectrum.covariance import Covariance
from xspectral._fit.spectrum.guess import first_guess
from xspectral._fit.spectrum.problem import Problem
from xspectral._linear import system
from xspectral._model.averaging import Intervals, MeanKernel
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import whole
from xspectral._statistics.summary import summarise

NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)


def slices(seed, count, length=5.0):
    edges = np.append(0, np.cumsum(np.random.default_rng(seed).integers(5, 50, count)))
    grid, z = process(seed, FINE * edges[-1], length)
    return grid, z, edges


def summed_over_points(model, first, second):
    """Return the mean semivariogram by Gauss's rule, which suits a smooth model."""
    a, b = (x[:, None] + width[:, None] * NODES / 2 for x, width in (first, second))
    lags = a[:, None, :, None] - b[None, :, None, :]
    return model.semivariogram(lags.ravel()).reshape(lags.shape) @ WEIGHTS @ WEIGHTS / 4


def test_the_mean_semivariogram_is_that_of_quadrature_near_and_far():
    line = np.array([[0.5, 0.8, 1e-3, 1.0]])
    model = RefinedModel(3.0, np.geomspace(1, 1e-3, 24), 5.0, 0.0, line, np.empty((0, 0)))
    own = Intervals(np.array([0, 0.5, 2, 30, 130, 2000.0]), np.array([1, 3, 0, 2, 0.5, 4.0]))
    exact, kernel = summed_over_points(model, own, own), MeanKernel.of(model.kernel)
    np.testing.assert_allclose(kernel.between(own, own), exact, atol=1e-3)
    np.testing.assert_allclose(kernel.within(own.width), exact.diagonal(), atol=1e-3)
    plain = model.background
    exact = summed_over_points(plain, own, own)
    np.testing.assert_allclose(MeanKernel.of(plain.kernel).between(own, own), exact, 1e-6, 1e-8)


@pytest.mark.parametrize("powers", [0, 1])
def test_the_likelihood_is_the_dense_one_and_has_its_gradient(powers):
    _, z, edges = slices(0, 22)
    x, width, y = means_between(z, edges)
    points, options = Points(x, y, width=width), Options(kind=ValueKind(averaged=True))
    options = replace(options, trend=replace(options.trend, powers=powers))
    problem = Problem.of([whole(points)], [summarise(points)], options)
    start = first_guess(problem).with_line(np.array([0.3, 0.4, 0.01, 1.0]), problem.span)
    score = problem.likelihood(problem.blocks).score

    def dense(parameters):
        model, own = problem.model_of(Covariance(problem.basis, parameters)), Intervals(x, width)
        matrix = model.variance - MeanKernel.of(model.kernel).between(own, own)
        matrix += model.nugget * np.eye(len(x))
        if powers:
            contrasts = np.diff(np.eye(len(x)), axis=0)
            return density(contrasts @ matrix @ contrasts.T, contrasts @ y)
        return density(matrix, y) - density(matrix[:1, :1], y[:1])

    def density(matrix, values):
        return -(np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)) / 2

    # The line's frequency is left out, since its gradient takes the intervals' gains as fixed.
    moves = np.delete(1e-5 * np.eye(len(start.parameters)), -3, axis=0)
    exact = [(dense(start.parameters + m) - dense(start.parameters - m)) / 2e-5 for m in moves]
    found = np.delete(score(start.covariance).gradient, -3)
    np.testing.assert_allclose(found, exact, rtol=0.01, atol=0.01)


def test_the_spectrum_is_that_before_averaging_and_points_are_covered():
    grid, z, edges = slices(1, 2500, length=3)
    x, width, y = means_between(z, edges)
    fit, frequency = record(x, y).spectral.fit_yz(block=width), np.array([0.02, 0.07, 0.15])
    np.testing.assert_allclose(fit.psd(frequency), 12 / (1 + (6 * np.pi * frequency) ** 2), 0.15)
    assert 0.92 < coverage(fit.krige(grid[::23], quantile=[0.025, 0.975]), z[::23]) < 0.98
    checked = fit.cross_validate()["residual"].values
    assert [rms(checked[width < 2]), rms(checked[width > 4])] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("count", [200, 2400])
def test_kriging_and_realisations_keep_the_means(count):
    _, z, edges = slices(2, count)
    x, width, y = means_between(z, edges)
    fit = record(x, y).spectral.fit_yz(block=(x - width / 2, x + width / 2), nugget=0)
    kept = fit.krige(x, block=width)
    assert rms(kept["prediction"] - y) < 1e-4
    assert float(kept["variance"].max()) < 1e-4
    across = x[130] + width[130] * ((np.arange(64) + 0.5) / 64 - 0.5)
    paths = fit.simulate(across, size=30, seed=0)
    assert rms(paths.mean("x") - y[130]) < 0.1 * float(paths.std("x").mean())


def test_tiles_give_the_answer_of_one_system(monkeypatch):
    _, z, edges = slices(3, 2100)
    x, width, y = means_between(z, edges)
    fit, at = record(x, y).spectral.fit_yz(block=width, adaptive=False), np.arange(0, 5000, 7.0)
    tiled = fit.krige(at)
    monkeypatch.setattr("xspectral._chunked.kriging.sections.EXACT_POINTS", 2 * system.EXACT_POINTS)
    xr.testing.assert_allclose(tiled, fit.krige(at), atol=2e-3)


def test_a_cycle_has_its_amplitude_before_averaging():
    grid, z = process(4, 1200, length=2)
    x, width, y = means_between(0.3 * z + np.cos(2 * np.pi * grid / 7), np.arange(0, 12001, 30))
    known = record(x, y).spectral.fit_yz(block=3, periods=7)
    assert float(known.params["trend_amplitude_1"]) == pytest.approx(1, abs=0.08)
    found = record(x, y).spectral.fit_yz(block=width)
    assert float(found.peaks()["amplitude"][0]) == pytest.approx(1, abs=0.08)
    assert float(found.band_variance(0.14, 0.146)) == pytest.approx(0.5, abs=0.08)


def monthly(method):
    starts = pd.date_range("2001-01-01", periods=121, freq="MS")
    edges = 10 * np.asarray((starts - starts[0]).days)
    _, width, means = means_between(5 + process(5, FINE * edges[-1], 60)[1], edges)
    attrs = {"cell_methods": f"area: mean time: {method} (interval: 1 hr)", "units": "mm"}
    variables = {
        "rain": ("time", means * (width if method == "sum" else 1), attrs),
        "ends": (("time", "nv"), np.column_stack([starts[:-1], starts[1:]])),
    }
    return xr.Dataset(variables, {"time": ("time", starts[:-1], {"bounds": "ends"})})


@pytest.mark.parametrize("method", ["mean", "sum"])
def test_cf_bounds_need_no_argument(method):
    table = monthly(method)
    fit, days = table.spectral.fit_yz(nugget=0), pd.date_range("2001-01-01T12", "2011", freq="D")
    daily = fit.krige(days)["prediction"]
    np.testing.assert_allclose(getattr(daily.resample(time="MS"), method)(), table["rain"], 2e-3)
    assert daily.attrs["units"] == {"mean": "mm", "sum": "mm/day"}[method]
    assert rms(fit.cross_validate()["prediction"] / table["rain"] - 1) < 0.2
    falling = table.isel(time=slice(None, None, -1), nv=[1, 0]).chunk(time=50)
    xr.testing.assert_allclose(fit.krige(days, data=falling)["prediction"], daily)


def test_bounds_that_cannot_be_used_are_named_and_can_be_declined():
    table = monthly("mean")
    points = table.spectral.fit_yz(block=0)
    with pytest.warns(xspectral.SpectralWarning, match="bounds 'ends', which the data do not"):
        assert table["rain"].spectral.fit_yz().params.equals(points.params)
    with pytest.warns(xspectral.SpectralWarning, match="`data` does not carry"):
        assert np.isfinite(table.spectral.fit_yz().krige("2003", table["rain"])["prediction"])
    with pytest.warns(xspectral.SpectralWarning, match="closed form cannot use"):
        table.spectral.fit_yz(refine=False)
