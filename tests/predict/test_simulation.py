"""Realisations, against the model's covariance and against kriging."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.predict.dense import LINES, covariance, draw, estimate_of, matern, poisson, source_of
from xspectral._base.options import Options, TrendTerms
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.kriging.prediction import krige
from xspectral._chunked.kriging.simulation import simulate

SIZE = 10_000
ERROR = 4.5 * np.sqrt(2 / SIZE)  # Of a sample variance, at 4.5 standard deviations.


def closed_form():
    x = poisson(600)
    return fit([source_of(x, draw(matern(2, 3), x))], Options(method="closed_form")).model


@pytest.mark.parametrize(
    "make",
    [lambda: matern(1.5), lambda: matern(8, 1e4), lambda: matern(3, 5, 0, LINES), closed_form],
)
def test_covariances_and_increments_match_the_model(make):
    model, at = make(), 7.3 + np.array([0, 0.003, 0.1, 1, 3.5, 7, 30, 200, 1500])
    values = simulate(estimate_of(model), 0, None, at, size=SIZE, seed=1)
    expected = covariance(model, at, at)
    assert_allclose(values.T @ values / SIZE, expected, atol=ERROR * model.variance)
    halved = ((values[:, 1:] - values[:, :1]) ** 2).mean(axis=0) / 2
    assert_allclose(halved, model.semivariogram(at[1:] - at[0]), rtol=ERROR)


def test_one_long_realisation_has_a_continuous_spectrum():
    model, at = matern(2, 2), np.arange(2.0**15) / 8
    (values,) = simulate(estimate_of(model), 0, None, at, size=1, seed=2)
    omega = 2 * np.pi * np.fft.rfftfreq(len(at), 1 / 8)[20:2000]
    ratio = (
        np.abs(np.fft.rfft(values)[20:2000]) ** 2 / (16 * np.pi * len(at)) / model.spectrum(omega)
    )
    # The periodogram of a Gaussian process is exponentially distributed about the spectrum.
    assert_allclose([ratio.mean(), ratio.std()], 1, atol=0.12)


@pytest.mark.parametrize("count", [100, 2500])
def test_conditional_realisations_match_the_kriging_mean_and_variance(count):
    x, model, size = poisson(count), matern(3, 5, 0.2), 4000
    arguments = estimate_of(model, TrendTerms(2)), 0, source_of(x, np.sin(x) + x, x / count)
    at = np.array([-4.0 * count, -2, x[30], 50.5, 51])
    mean, variance = krige(*arguments, at, include_nugget=True)
    values = simulate(*arguments, at, size=size, seed=3, include_nugget=True)
    assert np.abs((values.mean(axis=0) - mean) / np.sqrt(variance / size)).max() < 4
    assert_allclose(values.var(axis=0), variance, rtol=4 * np.sqrt(2 / size))


@pytest.mark.parametrize("count", [100, 2500])
def test_realisations_pass_through_noiseless_data(count):
    x = poisson(count)
    values = simulate(estimate_of(matern()), 0, source_of(x, np.sin(x)), x, size=3, seed=0)
    assert_allclose(values, np.tile(np.sin(x), (3, 1)), atol=1e-7)


def test_a_value_depends_on_its_seed_and_target_alone():
    x, at = poisson(2500), np.array([900.0, np.nan, 17.0, 1e300, 2000.0])
    arguments = estimate_of(matern(2, 10, 0.1)), 0, source_of(x, np.sin(x))
    many = simulate(*arguments, at, size=4, seed=5, include_nugget=True)
    few = simulate(*arguments, at[[2]], size=2, seed=5, include_nugget=True)
    assert_allclose(few, many[:2, [2]], rtol=1e-10)
    assert (np.isfinite(many) == np.isfinite(at)).all()
    assert not np.allclose(few, simulate(*arguments, at[[2]], size=2, seed=6, include_nugget=True))
