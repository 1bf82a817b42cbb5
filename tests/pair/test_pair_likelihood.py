"""The likelihood of a pair against dense Gaussian algebra on a covariance written out afresh."""

import numpy as np
import pytest

from tests.fit.plain_blocks import blocks_of
from xspectral._base.points import Points
from xspectral._fit.spectrum.covariance import Covariance, band_basis
from xspectral._fit.spectrum.likelihood import Likelihood
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.likelihood import Candidates, PairLikelihood, nearest
from xspectral._pair.model import TAIL_BANDS, cross_cells

FREE, COUNTS = 8, (24, 19)
OWN, BANDS = FREE + 6, FREE + TAIL_BANDS
SHAPE = np.log([0.7, 0.05, 3.0])
UNKNOWN = 1e5  # The variance that stands for an unknown mean.


def parameters(rng):
    records = [
        [*rng.normal(-2, 0.5, FREE), rate, nugget, np.log(variance), *SHAPE]
        for rate, nugget, variance in [(2.4, 0.05, 0.4), (3.1, 0.02, 0.2)]
    ]
    return np.concatenate([*records, rng.normal(0.5, 0.7, 2 * (BANDS + 1)), [1.3]])


def dense_covariance(theta, x, second):
    centre = 2 ** (np.arange(1 - FREE, 81) / 2)
    width = 0.9 * np.log(2) / 2 * centre
    centre[0], width[0] = 0, 0.6 * centre[1]
    omega, rate, core = np.exp(theta[OWN - 3 : OWN])
    variances = []
    for own in theta[: 2 * OWN].reshape(2, OWN):
        tail = own[FREE - 1] + (1 - own[FREE]) * np.log(centre[FREE:])
        variances.append(np.exp([*own[:FREE], *tail, own[FREE + 2]]))
    zeta, coherency = [1, 1j] @ theta[2 * OWN : -1].reshape(2, -1), 0j * variances[0]
    coherency[[*range(BANDS), -1]] = np.tanh(abs(zeta)) * zeta / abs(zeta)
    cross = coherency * np.sqrt(variances[0] * variances[1])
    lobes = sum(
        np.exp(-(((centre[:BANDS, None] + side * centre) / width) ** 2) / 2) for side in (1, -1)
    )
    spectra = [
        (lobes / width)[:, :BANDS] @ v[:BANDS] for v in (*variances, np.sqrt(np.prod(variances, 0)))
    ]
    cross[:BANDS] *= 1 + 0.9 * (1 - spectra[2] / np.sqrt(spectra[0] * spectra[1]))
    weights = np.array([[variances[0], cross], [cross.conj(), variances[1]]])

    source = x - theta[-1] * second
    lag = (source - source[:, None])[..., None]
    exponents = [(width * lag) ** 2 / 2 - 1j * centre * lag]
    exponents.append(rate * (np.hypot(lag, core) - core) - 1j * omega * lag)
    terms = weights[second[:, None], second] * np.exp(-np.concatenate(exponents, axis=-1))
    return terms.real.sum(axis=-1) + np.diag(theta[OWN * second + FREE + 1])


@pytest.mark.parametrize("on_grid", [False, True])
def test_value_gradient_and_information_match_dense_algebra(on_grid):
    rng = np.random.default_rng(0)
    theta, second = parameters(rng), np.repeat([0, 1], COUNTS)
    x = np.concatenate([np.sort(rng.uniform(0, 50, count)) for count in COUNTS])
    if on_grid:  # Some lags between the records are then exactly the delay.
        x, theta[-1] = np.round(x), 1.0
    matrix = dense_covariance(theta, x, second)
    y = np.linalg.cholesky(matrix) @ rng.normal(size=len(x))

    records = [Points(x[second == k], y[second == k]) for k in range(2)]
    first, other = map(blocks_of, records)
    batches = Candidates(
        first.nodes, [np.arange(COUNTS[0])], np.zeros(1), 1.0, np.ones(1, int)
    ).batches(other, 1.3)
    likelihood = PairLikelihood(Likelihood(first, False), other.nodes, batches)
    basis, cells = band_basis(FREE, 1e-3, 60), cross_cells(120)
    own = tuple(Covariance(basis, part) for part in theta[: 2 * OWN].reshape(2, OWN))
    zeta = theta[2 * OWN : -1].reshape(2, -1)
    covariance = PairCovariance(own, zeta, theta[-1], cells)

    # The second record's line follows the shape of the first's.
    varied = np.delete(np.arange(len(theta)), range(2 * OWN - 3, 2 * OWN))
    slopes = [
        dense_covariance(theta + step, x, second) - dense_covariance(theta - step, x, second)
        for step in 1e-5 * np.eye(len(theta))[varied]
    ]
    precision = np.linalg.inv(matrix + UNKNOWN * (second == second[:, None]))
    products = precision @ np.array(slopes) / 2e-5
    value = (np.linalg.slogdet(precision)[1] - y @ precision @ y) / 2 + np.log(UNKNOWN)
    gradient = (y @ products @ precision @ y - np.einsum("pii->p", products)) / 2
    information = np.einsum("pij,qji->pq", products, products) / 2

    score = likelihood.score(covariance)
    assert score.value == pytest.approx(value, abs=1e-3)
    np.testing.assert_allclose(score.gradient[varied], gradient, 1e-3, 1e-3)
    found = likelihood.information(covariance)[np.ix_(varied, varied)]
    np.testing.assert_allclose(found, information, 1e-3, 1e-3)


def test_each_point_gets_its_nearest_neighbour_before_any_gets_a_second():
    rng = np.random.default_rng(1)
    x, at = np.sort(rng.uniform(0, 100, 5000)), rng.uniform(-1, 101, (3, 52))
    for chosen, wanted in zip(nearest(x, at, 56), at, strict=True):
        assert len(set(chosen)) == 56
        assert set(np.abs(x - wanted[:, None]).argmin(axis=1)) <= set(chosen)
