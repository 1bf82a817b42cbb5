"""Time a new process that imports xspectral and fits and kriges 1,000 points, cold and warm.

    python benchmarks/start_up.py

Both are given in units of `import xarray, dask.array`. The exit status is 1 if a goal is missed.
"""

import os
import subprocess
import sys
import tempfile
import time

BASELINE = "import xarray, dask.array"
FIT = """
import numpy as np, xarray as xr, xspectral
rng = np.random.default_rng(0)
steps = rng.exponential(size=1000)
walk = np.cumsum(np.sqrt(steps) * rng.standard_normal(1000))
xr.DataArray(walk, coords={"x": np.cumsum(steps)}).spectral.fit_yz().krige(np.arange(900.0))
"""
GOALS = {"first use ever": 5, "warm cache": 3}


def seconds(code, cache, runs):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=os.environ | cache, check=True)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": folder}
        baseline = seconds(BASELINE, cache, runs=7)
        times = seconds(FIT, cache, runs=1), seconds(FIT, cache, runs=7)
    print(f"{BASELINE}: {baseline:.2f} s")
    for (name, goal), taken in zip(GOALS.items(), times, strict=True):
        print(f"{name}: {taken:.2f} s, {taken / baseline:.1f} times that (goal {goal})")
    return all(taken <= goal * baseline for goal, taken in zip(GOALS.values(), times, strict=True))


if __name__ == "__main__":
    sys.exit(not main())
