"""Time xspectral beside its peers, in one run, on two cores.

    python benchmarks/speed.py [CASE ...] [--no-peers] [--no-growth]

The record is Poisson-sampled at unit rate, with an exponential covariance. Every time is wall time
after a warm-up, the best of as many runs as fit in a few seconds. Memory is the peak that Python
and NumPy allocate. The exit status is 1 if a goal is missed.
"""

import argparse
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
import xarray as xr

import xspectral

LENGTH = 10.0
MOST_GROWTH = 12


@numba.njit
def _autoregress(memory, shocks):
    for i in range(1, len(shocks)):
        shocks[i] = memory[i] * shocks[i - 1] + np.sqrt(1 - memory[i] ** 2) * shocks[i]
    return shocks


def record(count, seed=0):
    rng = np.random.default_rng(seed)
    steps = rng.exponential(size=count)
    values = _autoregress(np.exp(-steps / LENGTH), rng.standard_normal(count))
    return xr.DataArray(values, coords={"x": np.cumsum(steps)}, name="value")


def profiles(count):
    series = [record(500, seed) for seed in range(count)]
    x = ("series", "point"), np.array([one["x"].values for one in series])
    return xr.DataArray(np.array(series), dims=x[0], coords={"x": x}, name="value")


def targets(data):
    return np.linspace(float(data["x"][0]), float(data["x"][-1]), data.size)


def closed_form(data):
    return lambda: data.spectral.fit_yz(refine=False)


def default_fit(data):
    return lambda: data.spectral.fit_yz(coord="x")


def kriging(data):
    fit, at = data.spectral.fit_yz(), targets(data)
    return lambda: fit.krige(at)


def variogram(data):
    return lambda: data.spectral.empirical_variogram(bins=np.linspace(0, 20, 21))


def nifty_periodogram(data):
    import nifty_ls

    x, y = data["x"].values, data.values
    return lambda: nifty_ls.lombscargle(x, y, fmin=1 / np.ptp(x), fmax=0.5, Nf=len(x) // 2)


def celerite_fit(data):
    import celerite2
    from scipy.optimize import minimize

    x, y = data["x"].values, data.values - data.values.mean()

    def cost(logs):
        variance, length, nugget = np.exp(logs)
        term = celerite2.terms.RealTerm(a=variance, c=1 / length)
        return -celerite2.GaussianProcess(term, t=x, diag=nugget).log_likelihood(y)

    start = np.log([y.var(), 3.0, y.var() / 10])
    return lambda: minimize(cost, start, method="L-BFGS-B", bounds=[(-20, 20)] * 3)


def _vecchia(x, covariance="matern_estimate_shape"):
    import gpboost

    options = {"gp_approx": "vecchia", "num_neighbors": 20}
    return gpboost.GPModel(gp_coords=x[:, None], cov_function=covariance, **options)


def gpboost_fit(data):
    rows = list(zip(np.atleast_2d(data["x"].values), np.atleast_2d(data.values), strict=True))
    return lambda: [_vecchia(x).fit(y=y) for x, y in rows]


def gpboost_prediction(data):
    x, at = data["x"].values, targets(data)[:, None]
    options = {"cov_pars": np.array([1e-6, 1.0, LENGTH]), "predict_var": True}

    def predict():
        # It is told the true model, whose kernel is ten times cheaper than a general Matérn.
        model = _vecchia(x, "exponential")
        model.set_prediction_data(num_neighbors_pred=20)
        return model.predict(y=data.values, gp_coords_pred=at, **options)

    return predict


def gstools_variogram(data):
    import gstools

    return lambda: gstools.vario_estimate([data["x"].values], data.values, np.linspace(0, 20, 21))


@dataclass(frozen=True)
class Case:
    make: Callable
    size: int
    ours: Callable
    peer: Callable
    goal: float
    peer_share: float = 1.0
    """The peer fits this share of the series, one by one, and its time is scaled up."""
    grows: bool = True
    """Whether ten times the size fits in memory."""


CASES = {
    "closed-form": Case(record, 10**7, closed_form, nifty_periodogram, 5),
    "longest-fit": Case(record, 10**7, default_fit, celerite_fit, 10, grows=False),
    "long-fit": Case(record, 10**6, default_fit, celerite_fit, 6),
    "fit": Case(record, 10**4, default_fit, gpboost_fit, 100),
    "many-fits": Case(profiles, 200, default_fit, gpboost_fit, 400, peer_share=0.1),
    "kriging": Case(record, 10**5, kriging, gpboost_prediction, 30),
    "variogram": Case(record, 2 * 10**4, variogram, gstools_variogram, 500),
}


def seconds(work, fewest=2, budget=4.0):
    times = []
    while len(times) < fewest or (sum(times) < budget and len(times) < 30):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(name, case, peers, growth):
    """Print one row, and return whether its goals hold."""
    data, met = case.make(case.size), True
    work = case.ours(data)
    work()
    ours = seconds(work)
    x, y = data["x"].values, data.values
    row = f"{name:12}{ours:9.3g} s{ours / seconds(lambda: (x.sum(), y.sum())):10,.0f} reads"
    if peers:
        case.peer(case.make(max(case.size // 100, 1)))()
        shared = case.make(int(case.size * case.peer_share))
        peer = seconds(case.peer(shared), fewest=1) / case.peer_share
        row += f"   peer{peer:7.3g} s{peer / ours:8,.1f}x faster (goal {case.goal:3})"
        met &= peer / ours >= case.goal
    if growth and case.grows:
        larger = case.ours(case.make(10 * case.size))
        factors = seconds(larger) / ours, peak_bytes(larger) / peak_bytes(work)
        row += "   tenfold: time {:4.1f}x, memory {:4.1f}x".format(*factors)
        met &= max(factors) <= MOST_GROWTH
    print(row + ("" if met else "   MISSED"), flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--growth", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    names = arguments.cases or CASES
    return all([measure(n, CASES[n], arguments.peers, arguments.growth) for n in names])  # noqa: C419


if __name__ == "__main__":
    sys.exit(not main())
