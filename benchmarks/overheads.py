"""Time what cycles, real records and threads do to xspectral's own speed, in one run.

    python benchmarks/overheads.py [FILE.csv:X:Y ...]

The real records are those of `records.py`, unless arguments name others: each a table, and its
columns of locations and values. Each is set over a simulated record of its size. A second `krige`
is timed, which finds the local scales ready. The exit status is 1 if a goal is missed.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.speed import default_fit, kriging, profiles, real_records, record, seconds

SINUSOIDS = (0.21, 0.47, 0.83, 1.3, 1.9)  # Radians a unit.


def warm_seconds(work):
    work()
    return seconds(work, budget=1.0)


def with_threads(count, work):
    with dask.config.set(scheduler="threads", num_workers=count):
        return work()


def tables(files):
    for path, x, y in (name.rsplit(":", 2) for name in files):
        table = pd.read_csv(path)[[x, y]].dropna()
        yield path, xr.DataArray(table[y].to_numpy(), {"x": table[x].to_numpy()})


def ratios(files):
    """Yield the name of each ratio, its value, and the most that it should be."""
    plain = record(10**4)
    tonal = plain + sum(0.5 * np.cos(omega * plain["x"] + omega) for omega in SINUSOIDS)
    for name, work, goal in [("fit", default_fit, 3), ("kriging", kriging, 2)]:
        ratio = warm_seconds(work(tonal)) / warm_seconds(work(plain))
        yield f"{name} of 10⁴ points with five sinusoids, over none", ratio, goal

    work = default_fit(profiles(100))
    one, two = (warm_seconds(partial(with_threads, count, work)) for count in (1, 2))
    yield "many series on two threads, over one", two / one, 1 / 1.6

    for name, real in tables(files) if files else real_records():
        for job, work, goal in [("fit", default_fit, 5), ("kriging", kriging, 2)]:
            taken, simulated = (warm_seconds(work(each)) for each in (real, record(real.size)))
            yield f"{name}, {job} of {real.size:,} points in {taken:.2f} s", taken / simulated, goal


def main():
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    met = True
    for name, ratio, goal in ratios(sys.argv[1:]):
        print(f"{name}: {ratio:.2f} (goal {goal:.2g}){'   MISSED' * (ratio > goal)}", flush=True)
        met &= ratio <= goal
    return met


if __name__ == "__main__":
    sys.exit(not main())
