"""Coverage, bias of totals, and cost, for each kind of value that `fit_yz` takes.

    python benchmarks/values.py [KIND ...] [--runs 200] [--points 2000] [--cost POINTS]

The underlying variable has an exponential covariance, eight mean steps long. Each run predicts it,
as the quantity itself, at other places. The cost is that of a fit over a plain one of the
underlying variable at the same places. The exit status is 1 if a goal is missed.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xspectral

FINE, LENGTH, TARGETS = 0.05, 8.0, 300
COVERAGE, MOST_COST, MOST_CENSORED_COST = (0.92, 0.98), 3, 6


class Case(NamedTuple):
    record: xr.DataArray
    options: dict
    truth: np.ndarray
    """The quantity on the fine grid."""


class Field(NamedTuple):
    """The underlying variable on a fine grid, and the rows that are sampled."""

    z: np.ndarray
    rows: np.ndarray
    rng: np.random.Generator

    @classmethod
    def of(cls, seed, points):
        rng, memory = np.random.default_rng(seed), np.exp(-FINE / LENGTH)
        shocks = rng.normal(size=int(points / FINE))
        z = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, zi=rng.normal(size=1))[0]
        return cls(z, np.sort(rng.choice(len(z), points, replace=False)), rng)

    def sampled(self, values):
        return xr.DataArray(values[self.rows], {"x": FINE * self.rows}, name="value")

    def case(self, truth, **options):
        return Case(self.sampled(truth), options, truth)

    def censored(self, score):
        truth, limit = np.exp(self.z), np.exp(score)
        options = {"transform": "log", "censored": truth[self.rows] < limit}
        return Case(self.sampled(np.maximum(truth, limit)), options, truth)

    def averaged(self, truth, edges, **options):
        means = np.add.reduceat(truth[: edges[-1]], edges[:-1]) / np.diff(edges)
        middles = FINE * (edges[1:] + edges[:-1] - 1) / 2
        record = xr.DataArray(means, {"x": middles}, name="value")
        return Case(record, options | {"block": FINE * np.diff(edges)}, truth)

    def instruments(self):
        crude = self.rng.random(len(self.rows)) < 0.7
        errors = 2 * crude + np.where(crude, 0.8, 0.1) * self.rng.normal(size=len(crude))
        return Case(self.sampled(self.z) + errors, {"instrument": crude.astype(int)}, self.z)


KINDS = {
    "log": lambda f: f.case(np.exp(f.z), transform="log"),
    "auto": lambda f: f.case(np.maximum(4.5 + f.z, 0.1) ** 2, transform="auto"),
    "limits": lambda f: f.case(np.clip(70 + 25 * f.z, 0, 100), limits=(0, 100)),
    "rain": lambda f: f.case(np.maximum(f.z - 0.8, 0) ** 2, transform="auto", limits=(0, None)),
    "half censored": lambda f: f.censored(0.0),
    "nine tenths censored": lambda f: f.censored(1.28),
    "circular": lambda f: f.case(50 * f.z % 360, circular=360),
    "even blocks": lambda f: f.averaged(f.z, np.arange(0, len(f.z) + 1, round(1 / FINE))),
    "unequal blocks": lambda f: f.averaged(f.z, f.rows),
    "log blocks": lambda f: f.averaged(np.exp(f.z), f.rows, transform="log"),
    "instruments": Field.instruments,
}


def scores(kind, seed, points):
    """Return the coverage of the 95% interval, and the errors and the size of the total."""
    field = Field.of(seed, points)
    record, options, truth = KINDS[kind](field)
    rows = np.setdiff1d(field.rng.choice(len(truth), TARGETS), field.rows)
    kriged = xspectral.fit_yz(record, **options).krige(FINE * rows, quantile=[0.025, 0.975])
    prediction, truth, size = kriged["prediction"].values, truth[rows], truth.std()
    if "circular" in options:
        truth, size = prediction + (truth - prediction + 180) % 360 - 180, 50
    low, high = kriged["interval"].values
    slack = 1e-6 * size  # Some of the truth lies exactly at a limit.
    inside = (low - slack <= truth) & (truth <= high + slack)
    return inside.mean(), np.mean(prediction - truth), size


def seconds(record, **options):
    start = time.perf_counter()
    xspectral.fit_yz(record, **options)
    return time.perf_counter() - start


def cost(kind, points):
    times = []
    for seed in range(5):
        field = Field.of(seed, points)
        (record, options, _), plain = KINDS[kind](field), field.sampled(field.z)
        times.append(np.min([[seconds(record, **options), seconds(plain)] for _ in "ab"], axis=0))
    return np.divide(*np.sum(times, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--points", type=int, default=2000)
    parser.add_argument("--cost", type=int, default=10_000, metavar="POINTS")
    arguments, missed = parser.parse_args(), []
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    print("| Kind | Coverage | Bias of the mean, over the deviation | Cost |\n|---|---|---|---|")
    for kind in arguments.kinds:
        runs = np.array([scores(kind, seed, arguments.points) for seed in range(arguments.runs)])
        coverage, bias, size = runs.mean(axis=0)
        error, ratio = runs[:, 1].std() / np.sqrt(len(runs)), cost(kind, arguments.cost)
        row = f"{kind} | {coverage:.1%} | {bias / size:+.3f} ± {error / size:.3f} | {ratio:.1f}"
        print(f"| {row} |", flush=True)
        most = MOST_CENSORED_COST if kind in ("nine tenths censored", "rain") else MOST_COST
        if not COVERAGE[0] <= coverage <= COVERAGE[1] or abs(bias) > 3 * error or ratio > most:
            missed.append(kind)
    print(f"Missed: {', '.join(missed)}" if missed else "Every goal is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
