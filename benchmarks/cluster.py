"""Fit and krige a transect from Zarr to Zarr, on two workers of 1 GB each.

    python benchmarks/cluster.py [--points 1e8] [--chunk 1e6] [--folder PATH]

The transect is then fitted again, with the sinusoids, jumps, spikes, rough stretches and gaps of
`planted.py`.
 It needs about 48 bytes of disk a point. The client's figures include the scheduler, which shares
its process, and a peak is the highest so far. The exit status is 1 if a goal is missed.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from zarr.storage import LocalStore

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.planted import findings, planted
from examples.cluster import CHUNK, CORRELATION_LENGTH, connect, regular_grid, synthetic_transect

MEMORY_GOAL, READS_GOAL, PLANTED_GOAL = 1e9, 3, 2
WARM_UP_POINTS = 50_000


class LoggedStore(LocalStore):
    """Notes each read of a chunk in a file beside the store, from whichever process."""

    @property
    def log(self):
        return self.root.with_suffix(".reads")

    async def get(self, key, *arguments, **options):
        if "/c/" in key:
            with self.log.open("a") as log:
                print(key, file=log)
        return await super().get(key, *arguments, **options)


def usage():
    """Return this process's CPU seconds and peak resident bytes so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time(), peak * (1 if sys.platform == "darwin" else 1024)


@dataclass
class Meter:
    """Prints a row for each stage of the run, and keeps the goals that were missed."""

    client: object
    store: LoggedStore
    missed: list = field(default_factory=list)
    walls: dict = field(default_factory=dict)

    HEADER = (
        "| Stage | Wall s | Client CPU s | Worker CPU s | Tasks | Client peak MB | Worker peak MB "
        "| Most reads of a chunk |\n" + "|---" * 8 + "|"
    )

    def require(self, met, goal):
        if not met:
            self.missed.append(goal)

    def tasks_done(self):
        return self.client.cluster.scheduler.n_tasks

    @contextmanager
    def stage(self, name, most_reads=READS_GOAL):
        self.store.log.write_text("")
        before, tasks = self.client.run(usage), self.tasks_done()
        clock, cpu = time.perf_counter(), time.process_time()
        yield
        wall, after, (spent, peak) = time.perf_counter() - clock, self.client.run(usage), usage()
        worked = sum(after[worker][0] - before.get(worker, [0])[0] for worker in after)
        worker_peak = max(peak for _, peak in after.values())
        reads = max(Counter(self.store.log.read_text().split()).values(), default=0)
        print(
            f"| {name} | {wall:.1f} | {spent - cpu:.1f} | {worked:.1f} "
            f"| {self.tasks_done() - tasks:,} | {peak / 1e6:.0f} | {worker_peak / 1e6:.0f} "
            f"| {reads} |",
            flush=True,
        )
        self.require(peak < MEMORY_GOAL, f"{name}: the client stays under 1 GB")
        self.require(worker_peak < MEMORY_GOAL, f"{name}: each worker stays under 1 GB")
        self.require(before.keys() == after.keys(), f"{name}: no worker is restarted")
        self.require(reads <= most_reads, f"{name}: each chunk is read at most {most_reads} times")
        self.walls[name] = wall


def warm_up():
    """Compile, or load from the cache, the loops that the run needs."""
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    record = synthetic_transect(WARM_UP_POINTS).compute(scheduler="sync")
    point = np.arange(WARM_UP_POINTS)
    planted = record * (1 + 2 * (point > 30_000)) + 30 * (point == 999) + 20 * (point > 9999)
    for each, refine in [(record, False), (record, True), (planted, True)]:
        xspectral.fit_yz(each, refine=refine).krige(np.arange(100.0))


def exact_kriging(transect, at):
    """Krige under the true covariance, for which the two neighbours of a target are enough."""
    x, y = transect["distance"].values, transect["height"].values
    right = np.searchsorted(x, at, "right")
    behind, ahead = (at - x[right - 1]) / CORRELATION_LENGTH, (x[right] - at) / CORRELATION_LENGTH
    span = np.sinh(behind + ahead)
    prediction = (np.sinh(ahead) * y[right - 1] + np.sinh(behind) * y[right]) / span
    return prediction, 2 * np.sinh(behind) * np.sinh(ahead) / span


def check_answers(meter, transect, gridded, fits):
    """Compare with the truth, over the last stretch of the record."""
    for name, fit in fits.items():
        rate = float(fit.params["decay_rate"])
        print(f"{name}: the decay rate is {rate:.3f}, and the true one 2")
        meter.require(abs(rate - 2) < 0.3, f"{name}: the decay rate is within 15%")
    found = gridded.isel(node=slice(-10_000, None)).compute()
    stretch = transect.isel(point=slice(-20_000, None)).compute()
    prediction, variance = exact_kriging(stretch, found["distance"].values)
    excess = np.mean((found["prediction"].values - prediction) ** 2) / variance.mean()
    print(f"Kriging: the mean squared error is {excess:.3%} above that of the true model")
    meter.require(excess < 0.01, "Kriging: the error is within 1% of the true model's")
    meter.require(np.isfinite(gridded.to_dataarray()).all(), "Kriging: every value is finite")


def run_planted(meter, folder):
    plain = meter.store
    meter.store = LoggedStore(folder / "planted.zarr", read_only=True)
    planted = xr.open_zarr(meter.store, consolidated=False)
    with meter.stage("Default fit, planted", READS_GOAL + 1):
        fit = xspectral.fit_yz(planted)
    ratio = meter.walls["Default fit, planted"] / meter.walls["Default fit"]
    print(f"Planted: the fit takes {ratio:.2f} times as long (goal {PLANTED_GOAL})")
    meter.require(ratio <= PLANTED_GOAL, "Planted: the fit takes at most twice as long")
    for sentence, met in findings(fit, planted):
        print(f"Planted: {sentence}")
        meter.require(met, f"Planted: {sentence}")
    meter.store = plain


def run(client, folder):
    meter = Meter(client, LoggedStore(folder / "transect.zarr", read_only=True))
    print(Meter.HEADER)
    with meter.stage("Warm up"):
        warm_up()
        client.run(warm_up)
    transect, fits = xr.open_zarr(meter.store, consolidated=False), {}
    with meter.stage("Read once"):
        transect.reset_coords().sum().compute()
    for name, refine in [("Closed-form fit", False), ("Default fit", True)]:
        with meter.stage(name):
            fits[name] = xspectral.fit_yz(transect, refine=refine)
    run_planted(meter, folder)
    grid = regular_grid(transect, 1.0)
    with meter.stage("Krige to Zarr"):
        fits["Default fit"].krige(grid).to_zarr(folder / "gridded.zarr", consolidated=False)
    print()
    check_answers(meter, transect, xr.open_zarr(folder / "gridded.zarr", consolidated=False), fits)
    return meter.missed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, default=1e8)
    parser.add_argument("--chunk", type=float, default=CHUNK)
    parser.add_argument("--folder", help="where the temporary stores go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        # Other workers make the transect, so that it does not count in the peaks.
        with connect():
            transect = synthetic_transect(int(arguments.points), int(arguments.chunk))
            transect.to_zarr(Path(folder) / "transect.zarr", consolidated=False)
            transect = xr.open_zarr(Path(folder) / "transect.zarr", consolidated=False)
            planted(transect).to_zarr(Path(folder) / "planted.zarr", consolidated=False)
        with connect() as client:
            missed = run(client, Path(folder))
    print("\n".join(f"Missed. {goal}" for goal in missed) or "Every goal is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
