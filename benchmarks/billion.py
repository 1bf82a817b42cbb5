"""Fit 10⁹ points on two workers of 1 GB each, and compare the spectrum with the truth.

    python benchmarks/billion.py [--points 1e9]

The record is made anew at each read, so it needs no disk. It has a red process, a much slower and
weaker one, and noise, at random locations. Errors are in units of what a periodogram of even,
noiseless data would have over half an octave, or of 0.5% if that is more. The exit status is 1 if
a goal is missed.
"""

import argparse
import sys
import time
from pathlib import Path

import dask
import dask.array
import numba
import numpy as np
import xarray as xr

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.cluster import MEMORY_GOAL, usage, warm_up
from examples.cluster import CHUNK, connect

PROCESSES = ((8.0, 1.0), (5000.0, 0.02))  # The correlation length and the variance of each.
NOISE = 0.15


@numba.njit
def _add_process(rng, x, length, spread, start, stop, y):
    """Add a process that is tied to given values at both ends of the chunk, so that chunks join."""
    value, place = start, 0.0
    for i in range(len(x)):
        memory, place = np.exp((place - x[i]) / length), x[i]
        value = memory * value + np.sqrt(1 - memory**2) * rng.standard_normal()
        y[i] += spread * value
    for i in range(np.searchsorted(x, place - 40 * length), len(x)):
        y[i] += spread * (stop - value) * np.exp((x[i] - place) / length)


def chunk(number):
    """Return one chunk's locations and values."""
    rng, table = np.random.default_rng([number, 0]), np.empty((2, CHUNK + 1))
    x, y = table
    rng.standard_exponential(out=y).cumsum(out=x)
    x *= CHUNK / x[-1]
    rng.standard_normal(out=y)
    y *= NOISE
    for part, (length, variance) in enumerate(PROCESSES, 1):
        ends = (np.random.default_rng([number + k, part]).normal() for k in (0, 1))
        _add_process(rng, x, length, np.sqrt(variance), *ends, y)
    x += number * CHUNK
    return table[:, :-1]


def record(points):
    chunks = [dask.delayed(chunk)(number) for number in range(points // CHUNK)]
    x, y = dask.array.hstack([dask.array.from_delayed(c, (2, CHUNK), float) for c in chunks])
    return xr.DataArray(y, {"x": ("point", x)}, "point", "y")


def accuracy(fit, points):
    """Return the RMS error and the widest standard error, both scaled, and the band's coverage."""
    omega = np.geomspace(20 * np.pi / points, 1, 80)
    truth = sum(v * length / np.pi / (1 + (length * omega) ** 2) for length, v in PROCESSES)
    unit = np.hypot((np.log(2) / 2 * omega * points / (2 * np.pi)) ** -0.5, 0.005)
    error = np.log(fit.spectrum(omega).values / truth) / unit
    low, high = fit.spectrum(omega, quantile=[0.025, 0.975]).transpose("quantile", ...).values
    width = np.log(high / low) / (2 * 1.96 * unit)
    return np.sqrt(np.mean(error**2)), width.max(), np.mean((low < truth) & (truth < high))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e9)
    points = int(parser.parse_args().points)
    with connect() as client:
        warm_up()
        client.run(warm_up)
        before, clock, cpu = client.run(usage), time.perf_counter(), time.process_time()
        fit = xspectral.fit_yz(record(points))
        wall, after, (spent, peak) = time.perf_counter() - clock, client.run(usage), usage()
    worked = sum(after[worker][0] - before.get(worker, [0])[0] for worker in after)
    worker_peak = max(each for _, each in after.values())
    error, width, coverage = accuracy(fit, points)
    print(
        f"{points:,} points, {wall:.0f} s. CPU: client {spent - cpu:.0f} s, workers {worked:.0f} s"
    )
    print(f"Peak memory: client {peak / 1e6:.0f} MB, workers {worker_peak / 1e6:.0f} MB")
    print(f"Error {error:.2f}, widest standard error {width:.2f}, coverage {coverage:.2f}")
    fits = max(peak, worker_peak) < MEMORY_GOAL and before.keys() == after.keys()
    return fits and error <= 1 and width <= 1.5 and coverage >= 0.8


if __name__ == "__main__":
    sys.exit(not main())
