"""Measure local kriging against exact kriging, and its speed.

    python benchmarks/local_kriging.py [CASE ...]

Kriging is linear, so its mean squared error exceeds exact kriging's by the mean squared difference
between the two predictions. That is averaged over realisations of a known model.
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg

from xspectral._chunked.kriging.prediction import krige
from xspectral._model.kernel import semivariogram_matrix

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "predict"))
from dense import TrendTerms, estimate_of, matern, poisson, source_of

COUNT, TARGETS, REALISATIONS, GOAL = 4000, 1000, 3, 0.01
TIDES = [(4.0, 0.51, 2e-4, 20.0), (1.0, 0.53, 2e-4, 20.0), (1.0, 0.26, 2e-4, 20.0)]


def gapped():
    steps = np.diff(poisson(COUNT + 1))
    steps[300::450] = np.geomspace(30, 1000, len(steps[300::450]))
    return np.cumsum(steps)


def clustered(size):
    rng = np.random.default_rng(1)
    centres = size * poisson(COUNT // size) / 10
    return np.sort(rng.choice(centres, COUNT) + 0.02 * rng.normal(size=COUNT))


CASES = {
    "exponential": (matern(2, 10), poisson(COUNT)),
    "pink": (matern(1.2, 1000, 0.01), poisson(COUNT)),
    "smooth": (matern(8, 3, 1e-9), poisson(COUNT)),
    "noisy": (matern(2, 200, 10.0), poisson(COUNT)),
    "noisy-smooth": (matern(6, 100, 10.0), poisson(COUNT)),
    "very-noisy": (matern(3, 1000, 1000.0), poisson(COUNT)),
    "clusters": (matern(4, 30, 1e-10), clustered(20)),
    "noisy-clusters": (matern(3, 50, 3.0), clustered(200)),
    "gaps": (matern(3, 300, 0.01), gapped()),
    "gaps-pink": (matern(1.2, 1000, 0.1), gapped()),
    "gaps-smooth": (matern(6, 100, 1e-8), gapped()),
    "gaps-noisy": (matern(4, 300, 3.0), gapped()),
    "tides": (matern(2, 10, 0.1, TIDES), poisson(COUNT)),
    "tides-gaps": (matern(2, 10, 0.1, TIDES), gapped()),
    "tides-noisy": (matern(2, 100, 5.0, TIDES), gapped()),
}


def compare(model, x):
    """Return the excess mean squared error, overall and at the median target, and the ratio of
    the reported variance to the exact one."""
    rng = np.random.default_rng(2)
    at = rng.uniform(x[0], x[-1], TARGETS)
    matrix = model.variance - semivariogram_matrix(model.kernel, x, x)
    matrix[np.diag_indices(len(x))] += model.nugget + 1e-13 * model.variance
    factor = scipy.linalg.cholesky(matrix, lower=True)
    cross = model.variance - semivariogram_matrix(model.kernel, x, at)
    loadings = scipy.linalg.solve_triangular(factor, cross, lower=True)
    exact, excess = model.variance - (loadings**2).sum(axis=0), 0.0
    for noise in rng.normal(size=(REALISATIONS, len(x))):
        source = source_of(x, factor @ noise)
        prediction, variance = krige(estimate_of(model, TrendTerms(0)), 0, source, at)
        excess += (prediction - noise @ loadings) ** 2 / REALISATIONS
    return excess.sum() / exact.sum(), np.mean(excess / exact), np.mean(variance / exact)


def seconds(count):
    """Return the best time to krige `count` points at as many targets."""
    x, rng = poisson(count), np.random.default_rng(3)
    estimate, at = estimate_of(matern(2, 10, 0.01), TrendTerms(0)), rng.uniform(0, count, count)
    source, times = source_of(x, rng.normal(size=count)), []
    for _ in range(4):
        start = time.perf_counter()
        krige(estimate, 0, source, at)
        times.append(time.perf_counter() - start)
    return min(times)


def main(names):
    print(f"{'':16}{'excess MSE':>12}{'per target':>12}{'variance':>10}")
    worst = 0.0
    for name in names or CASES:
        overall, each, variance = compare(*CASES[name])
        print(f"{name:16}{overall:12.3%}{each:12.3%}{variance:10.4f}", flush=True)
        worst = max(worst, overall, each)
    if names:
        return worst <= GOAL
    small, large = seconds(10**5), seconds(10**6)
    print(f"10^5 points and targets: {small:.3f} s; 10^6: {large / small:.1f} times that (<=12)")
    return worst <= GOAL and large <= 12 * small


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
