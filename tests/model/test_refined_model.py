"""The refined model's spectrum and covariance against each other, by quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

from xspectral._model.kernel import semivariogram_matrix
from xspectral._model.refined import RefinedModel

LINES = np.array([[0.5, 0.8, 0.02, 2.0]])
EDGES = [0, 0.01, 0.1, 0.5, 0.8, 1.2, 3, 10, 30]


def model(decay_rate, lines=LINES):
    weights = np.random.default_rng(0).uniform(0.05, 0.3, 14)
    return RefinedModel(2.0, weights, decay_rate, 0.1, lines, np.zeros((15 + lines.size, 1)))


def integral(model, edges, power=0, **options):
    def density(omega):
        return 2 * omega**power * model.spectrum(np.array([omega]))[0]

    return sum(quad(density, *edges[i : i + 2], **options)[0] for i in range(len(edges) - 1))


@pytest.mark.parametrize("decay_rate", [1.6, 3.0, 7.0])
def test_covariance_is_the_transform_of_the_spectrum(decay_rate):
    fitted = model(decay_rate)
    for lag in (0.5, 4.0, 60.0):
        expected = integral(fitted, [*EDGES, np.inf], weight="cos", wvar=lag, epsabs=1e-7)
        assert fitted.covariance(np.array([lag]))[0] == pytest.approx(expected, abs=1e-5)


def test_variances_are_integrals_of_the_spectrum():
    fitted, edges = model(5.5), [*EDGES, 1e2, 1e3, 1e4]
    assert fitted.variance == pytest.approx(integral(fitted, edges), rel=1e-6)
    assert fitted.band_variance(0.5, 1.2) == pytest.approx(integral(fitted, EDGES[3:6]), rel=1e-6)
    assert fitted.slope_variance == pytest.approx(integral(fitted, edges, power=2), rel=1e-5)
    assert model(3.0).slope_variance == np.inf


@pytest.mark.parametrize("decay_rate", [1.1, 2.0, 4.0])
def test_tail_is_the_stated_power_law(decay_rate):
    fitted, omega = model(decay_rate, LINES[:0]), np.geomspace(20, 2e6, 50)
    expected = fitted.tail_scale * (omega / fitted.cutoff) ** -decay_rate
    np.testing.assert_allclose(fitted.spectrum(omega), expected, rtol=0.01)
    assert fitted.slope(20, 2e6)[0] == pytest.approx(-decay_rate, abs=1e-3)


@pytest.mark.parametrize("decay_rate", [1.3, 2.0, 9.0])
def test_compiled_table_matches_the_formula_at_every_scale(decay_rate):
    fitted, lag = model(decay_rate), np.geomspace(1e-4, 1e7, 500)
    table = semivariogram_matrix(fitted.kernel, np.zeros(1), lag)[0]
    np.testing.assert_allclose(table, fitted.semivariogram(lag), rtol=1e-7)
