"""Rerun the simulation of Yang and Zhu, and print it beside their table.

    python benchmarks/paper.py [--runs 100] [--seed 0] [--jobs 2]

The exit status is 1 if a goal is missed. The goals are on medians over 100 runs; with fewer, a
miss may be chance.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize, special

import xspectral

CUTOFF = np.pi
OMEGA = np.linspace(0, CUTOFF, 1001)
LAGS = np.linspace(0, 100, 4001)
TARGETS = 100
ALLOWANCE = 1.15
"""How far the closed form's errors may exceed the paper's."""

Curve = Callable[[np.ndarray], np.ndarray]


class Scores(NamedTuple):
    spectrum: float
    """ISE(f)"""
    covariance: float
    """ISE(C)"""
    prediction: float
    """mIPE"""


PAPER = {
    ("Matérn", 250): [(0.0090, 0.1201, 56.650), (0.0097, 0.0501, 0.1633), (0.0055, 0.0226, 0.1401)],
    ("Matérn", 500): [(0.0078, 0.0836, 3.0119), (0.0075, 0.0558, 0.1133), (0.0039, 0.0205, 0.0550)],
    ("Matérn", 1000): [
        (0.0035, 0.0827, 1.3007),
        (0.0027, 0.0242, 0.1104),
        (0.0019, 0.0118, 1.5e-4),
    ],
    ("spherical", 250): [
        (0.0312, 0.6880, 89.48),
        (0.0214, 0.0875, 1.2081),
        (0.0388, 0.1034, 1.3944),
    ],
    ("spherical", 500): [
        (0.0188, 0.7420, 13.5128),
        (0.0164, 0.0866, 0.9217),
        (0.0244, 0.0967, 0.9781),
    ],
    ("spherical", 1000): [
        (0.0103, 0.7333, 10.046),
        (0.0091, 0.0590, 0.8001),
        (0.0245, 0.0799, 0.9123),
    ],
}
PAPER_METHODS = ("HHC", "YZ", "Matérn ML")


def exponential(lag: np.ndarray) -> np.ndarray:
    return np.exp(-lag)


def spherical(lag: np.ndarray) -> np.ndarray:
    return np.where(lag < 1, 1 - 1.5 * lag + 0.5 * lag**3, 0.0)


TRUTHS = {"Matérn": exponential, "spherical": spherical}


@cache
def true_spectrum(truth: str) -> np.ndarray:
    lag = np.linspace(0, 30, 12001)
    weighted = TRUTHS[truth](lag)
    return np.array([np.trapezoid(weighted * np.cos(w * lag), lag) for w in OMEGA]) / np.pi


def simple_kriging(covariance: Curve, x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    weights = linalg.solve(covariance(np.abs(x[:, None] - x)), y, assume_a="pos")
    return covariance(np.abs(at[:, None] - x)) @ weights


def matern(lag: np.ndarray, scale: float, smoothness: float) -> np.ndarray:
    """Return the Matérn correlation, with a trace of noise so that close points stay solvable."""
    result, near = np.zeros(lag.shape), (lag > 0) & (lag < 25 * scale)
    ratio = lag[near] / scale
    bessel = ratio**smoothness * special.kv(smoothness, ratio)
    result[near] = 2 ** (1 - smoothness) / special.gamma(smoothness) * bessel
    return np.where(lag == 0, 1 + 1e-9, result)


def maximum_likelihood(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit a Matérn model by its exact likelihood. Return its spectrum, covariance and kriging."""
    # Row d holds the lags to the d-th next point, as LAPACK stores a banded matrix.
    index = np.arange(len(x))
    bands = np.append(x, np.full(len(x), np.inf))[index[:, None] + index] - x
    shortest = bands.min(axis=1)

    def profile(logs: np.ndarray) -> tuple[float, float]:
        scale, smoothness = np.exp(logs)
        banded = matern(bands[shortest < 25 * scale], scale, smoothness)
        factor = linalg.cholesky_banded(banded, lower=True)
        variance = y @ linalg.cho_solve_banded((factor, True), y) / len(y)
        return np.log(variance) + 2 * np.log(factor[0]).mean(), variance

    bounds = np.log([(0.05, 5.0), (0.1, 1.5)])
    best = optimize.minimize(
        lambda logs: profile(logs)[0], np.log([0.7, 0.6]), bounds=bounds, tol=1e-6
    ).x
    (scale, smoothness), variance = np.exp(best), profile(best)[1]
    correlation = partial(matern, scale=scale, smoothness=smoothness)
    peak = variance * scale * special.poch(smoothness, 0.5) / np.sqrt(np.pi)
    spectrum = peak * (1 + (scale * OMEGA) ** 2) ** -(smoothness + 0.5)
    return spectrum, variance * correlation(LAGS), simple_kriging(correlation, x, y, at)


def one_run(truth: str, size: int, seed: int, run: int) -> dict[str, tuple]:
    """Return each method's ISE(f), ISE(C) and squared distances from the best predictions."""
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    random, covariance = np.random.default_rng([seed, size, run]), TRUTHS[truth]
    x = np.sort(random.uniform(0, size, size))
    y = np.linalg.cholesky(covariance(np.abs(x[:, None] - x))) @ random.standard_normal(size)
    at = np.linspace(0, size, TARGETS + 2)[1:-1]
    record = xr.DataArray(y, coords={"x": x})

    def curves(fit: xspectral.SpectralFit) -> tuple[np.ndarray, ...]:
        found = fit.spectrum(OMEGA), fit.covariance(LAGS), fit.krige(at)["prediction"]
        return tuple(curve.values for curve in found)

    # As in the paper, the mean is known to be zero. The default fit is told nothing.
    estimates = {
        "HHC": curves(xspectral.fit_hhc(record, cutoff=CUTOFF, trend="zero")),
        "YZ": curves(xspectral.fit_yz(record, cutoff=CUTOFF, trend="zero", refine=False)),
        "Matérn ML": maximum_likelihood(x, y, at),
        "default": curves(xspectral.fit_yz(record)),
    }
    best = simple_kriging(covariance, x, y, at)
    return {
        method: (
            np.trapezoid((spectrum - true_spectrum(truth)) ** 2, OMEGA),
            np.trapezoid((fitted - covariance(LAGS)) ** 2, LAGS),
            (prediction - best) ** 2,
        )
        for method, (spectrum, fitted, prediction) in estimates.items()
    }


def medians(runs: list[dict[str, tuple]]) -> dict[str, Scores]:
    return {
        method: Scores(*map(np.median, zip(*(run[method] for run in runs), strict=True)))
        for method in runs[0]
    }


def missed_goals(found: dict[str, Scores], paper: Scores) -> list[str]:
    closed, default = found["YZ"], found["default"]
    goals = {
        f"YZ's ISE(f) within {ALLOWANCE} of the paper's": closed.spectrum
        <= ALLOWANCE * paper.spectrum,
        f"YZ's ISE(C) within {ALLOWANCE} of the paper's": closed.covariance
        <= ALLOWANCE * paper.covariance,
        "YZ's mIPE below HHC's": closed.prediction < found["HHC"].prediction,
        "the default's ISE(f) below the paper's YZ": default.spectrum < paper.spectrum,
        "the default's ISE(C) below the paper's YZ": default.covariance < paper.covariance,
    }
    return [goal for goal, met in goals.items() if not met]


def row(label: str, cells: list[str]) -> str:
    return f"{label:28}" + "".join(f"{cell:>10}" for cell in cells)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100, help="records for each setting")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    arguments = parser.parse_args()

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers, which already fill the cores.
    print(row("", ["ISE(f)", "paper", "ISE(C)", "paper", "mIPE", "paper"]))
    missed = []
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        for (truth, size), table in PAPER.items():
            simulate = partial(one_run, truth, size, arguments.seed)
            found = medians(list(pool.map(simulate, range(arguments.runs))))
            paper = dict(zip(PAPER_METHODS, table, strict=True))
            for method, scores in found.items():
                theirs = [f"{value:.4f}" for value in paper.get(method, ())] or [""] * 3
                pairs = zip((f"{value:.4f}" for value in scores), theirs, strict=True)
                print(row(f"{truth:10}{size:5}  {method}", [c for pair in pairs for c in pair]))
            print(flush=True)
            missed += [f"{truth}, {size}: {g}" for g in missed_goals(found, Scores(*paper["YZ"]))]
    print("mIPE is the median that the paper defines. Its own figures are too large to be that:")
    print("on the spherical model, predicting zero everywhere scores better than any of them.\n")
    print("\n".join(f"MISSED {goal}" for goal in missed) or "Every goal is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
