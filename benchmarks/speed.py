"""Time xspectral beside its peers, in one run, on two cores.

    python benchmarks/speed.py [CASE ...] [--no-peers] [--no-growth]

The cases `real` and `cube` set celerite2's simplest fit beside ours, on the records of `records.py`
and on short, seasonal series with gaps. In the others, the record is Poisson-sampled at unit rate,
with an exponential covariance. Every time is wall time after a warm-up, the best of as many runs as
fit in a few seconds. Memory is the peak that Python and NumPy allocate. The exit status is 1 if a
goal is missed.
"""

import argparse
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import xarray as xr

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.records import RECORDS

LENGTH = 10.0
MOST_GROWTH = 12
REAL_GOAL = 0.3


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


def pixels(count, seed=0):
    """Return twenty years of 16-day composites: a season, red noise, clouds and dark outliers."""
    rng, days = np.random.default_rng(seed), 16.0 * np.arange(460)
    amplitude, phase = rng.uniform(0, 3, (count, 1)), rng.normal(0, 0.3, (count, 1))
    memory = np.full(len(days), np.exp(-1 / LENGTH))
    values = np.array([_autoregress(memory, row) for row in rng.normal(size=(count, len(days)))])
    values += amplitude * np.cos(2 * np.pi * days / 365.25 + phase)
    values += rng.normal(0, 0.1, values.shape) - 6 * (rng.random(values.shape) < 0.005)
    values[rng.random(values.shape) < 1 / 3] = np.nan
    return xr.DataArray(values, {"x": days}, ("pixel", "x"), "value")


def real_records():
    """Yield each name and record, on a coordinate `x` that counts mean steps."""
    for name, make in RECORDS.items():
        real = make()
        real = real.dropna(dim := real.dims[0]).sortby(dim)
        x = (real[dim] - real[dim][0]).values.astype(float)
        yield name, xr.DataArray(real.values, {"x": x * len(x) / x[-1]}, name="value")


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

    x = data["x"].values / np.diff(data["x"]).mean()
    rows = [(x[np.isfinite(y)], y[np.isfinite(y)]) for y in np.atleast_2d(data.values)]
    rows = [(x, (y - y.mean()) / y.std()) for x, y in rows]

    def cost(logs, x, y):
        variance, length, nugget = np.exp(logs)
        term = celerite2.terms.RealTerm(a=variance, c=1 / length)
        return -celerite2.GaussianProcess(term, t=x, diag=nugget).log_likelihood(y)

    start, options = np.log([1.0, 3.0, 0.1]), {"method": "L-BFGS-B", "bounds": [(-20, 20)] * 3}
    return lambda: [minimize(cost, start, row, **options) for row in rows]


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
    "cube": Case(pixels, 300, default_fit, celerite_fit, 0.5, grows=False),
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
        row += f"   peer{peer:7.3g} s{peer / ours:9,.2f}x as fast (goal {case.goal:3})"
        met &= peer / ours >= case.goal
    if growth and case.grows:
        larger = case.ours(case.make(10 * case.size))
        factors = seconds(larger) / ours, peak_bytes(larger) / peak_bytes(work)
        row += "   tenfold: time {:4.1f}x, memory {:4.1f}x".format(*factors)
        met &= max(factors) <= MOST_GROWTH
    print(row + ("" if met else "   MISSED"), flush=True)
    return met


def measure_real():
    """Print a row for each real record, and return whether their geometric mean meets the goal."""
    ratios = []
    for name, data in real_records():
        default_fit(data)()
        ours, peer = (seconds(fit(data), budget=1.0) for fit in (default_fit, celerite_fit))
        ratios.append(peer / ours)
        print(
            f"  {name:20}{data.size:7,}{ours:7.3f} s   peer{peer:7.3f} s{ratios[-1]:6.2f}x as fast"
        )
    mean = np.exp(np.log(ratios).mean())
    print(f"real{mean:6.2f}x as fast (goal {REAL_GOAL}){'   MISSED' * int(mean < REAL_GOAL)}")
    return mean >= REAL_GOAL


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "real"]))
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--growth", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    names = arguments.cases or [*CASES, *["real"] * arguments.peers]
    met = [measure(n, CASES[n], arguments.peers, arguments.growth) for n in names if n != "real"]
    return all([*met, "real" not in names or measure_real()])


if __name__ == "__main__":
    sys.exit(not main())
