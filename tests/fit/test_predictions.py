"""The predictions that the local scales are read from, against dense conditioning."""

import numpy as np
from numpy.testing import assert_allclose

from xspectral._base.points import Points
from xspectral._fit.scales.predictions import predictions
from xspectral._fit.spectrum.sampling import layout_of
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import whole

MODEL = RefinedModel(3.0, 0.7 ** np.arange(9), 2.5, 0.1, np.empty((0, 4)), np.empty((0, 0)))


def test_each_point_is_predicted_from_the_earlier_ones_of_its_block():
    rng, count = np.random.default_rng(0), 300
    x, y = np.sort(rng.uniform(0, count, count)), rng.normal(size=count)
    noise, known, signal = rng.uniform(0.1, 2, (3, count))
    layout = layout_of(whole(points := Points(x, y, known))).finest
    found = predictions(layout, MODEL.kernel, points, signal, noise)
    smooth = MODEL.covariance((x - x[:, None]).ravel()).reshape(count, count)

    def predicted(rows, on_noise=1.0, on_known=1.0):
        matrix = smooth + np.diag((on_noise * noise + on_known * known) / signal)
        weights = np.linalg.inv(matrix[np.ix_(rows, rows)])[-1]
        return np.array([np.log(signal[rows[-1]] / weights[-1]), weights @ y[rows] / weights[-1]])

    for block in (0, 4, -1):
        rows = layout.rows[block, layout.present[block]]
        place = np.flatnonzero(found.points == rows[-1])[0]
        _, variance, noise_share, known_share, error, slope = (each[place] for each in found)
        middle = predicted(rows)
        assert_allclose([np.log(variance), error], middle, rtol=1e-5)
        assert_allclose([noise_share, slope], (predicted(rows, 1 + 1e-6) - middle) / 1e-6, 1e-4)
        assert_allclose(known_share, (predicted(rows, 1, 1 + 1e-6) - middle)[0] / 1e-6, 1e-4)
