"""Fit a lazy cube and fill its gaps, from Zarr to Zarr, on two workers of 1 GB each.

    python benchmarks/cube.py [--pixels 20000] [--folder PATH]

A tenth of the cube goes first, to show whether memory grows with the pixels. The exit status is 1
if a goal is missed.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.cluster import LoggedStore, Meter, usage
from benchmarks.speed import pixels
from examples.cluster import connect

CHUNK, MOST_GROWTH = 250, 1.25


def write(count, path):
    for start in range(0, count, CHUNK):
        part = pixels(min(CHUNK, count - start), seed=start).to_dataset()
        options = {"append_dim": "pixel"} if start else {}
        part.chunk().to_zarr(path, consolidated=False, **options)


def warm_up():
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    some = pixels(40)
    xspectral.fit_yz(some, coord="x").krige(some["x"].values)


def run(client, folder):
    meter, peaks = Meter(client, LoggedStore(folder / "cube.zarr", read_only=True)), []
    print(Meter.HEADER)
    warm_up()
    client.run(warm_up)
    cube = xr.open_zarr(meter.store, consolidated=False)
    for count in (cube.sizes["pixel"] // 10, cube.sizes["pixel"]):
        part, filled = cube.isel(pixel=slice(count)), folder / f"filled_{count}.zarr"
        with meter.stage(f"Fit {count:,} pixels"):
            fit = xspectral.fit_yz(part, coord="x")
        with meter.stage(f"Fill {count:,} pixels"):
            fit.krige(part["x"].values).to_zarr(filled, consolidated=False)
        peaks.append(max(peak for _, peak in client.run(usage).values()))
        prediction = xr.open_zarr(filled, consolidated=False)["prediction"]
        meter.require(np.isfinite(prediction).all(), "Every gap is filled")
    meter.require(peaks[1] < MOST_GROWTH * peaks[0], "A worker's memory does not grow")
    return meter.missed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pixels", type=int, default=20_000)
    parser.add_argument("--folder", help="where the temporary stores go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        write(arguments.pixels, Path(folder) / "cube.zarr")
        with connect() as client:
            missed = run(client, Path(folder))
    print("\n".join(f"Missed. {goal}" for goal in missed) or "Every goal is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
