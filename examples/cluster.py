"""Fit a transect in Zarr on a dask cluster, and krige it to a regular grid in another Zarr store.

    python examples/cluster.py transect.zarr gridded.zarr --make 1e7
    python examples/cluster.py transect.zarr gridded.zarr --scheduler tcp://127.0.0.1:8786

The transect holds `height` and its coordinate `distance`. Every worker needs xspectral installed,
and must be able to reach both stores.
"""

import argparse

import dask.array
import numpy as np
import scipy.linalg
import xarray as xr
from distributed import Client, progress

import xspectral

CHUNK = 1_000_000
CORRELATION_LENGTH = 20.0


def synthetic_transect(points: int, chunk: int = CHUNK) -> xr.Dataset:
    """Return a lazy record with exponential covariance, sampled at random about once a metre."""
    rng = dask.array.random.default_rng(0)
    steps = rng.exponential(size=points, chunks=chunk)
    shocks = rng.normal(size=points, chunks=chunk)
    # A chunk starts 500 points early, by when the process has forgotten how it began.
    height = dask.array.map_overlap(markov, steps, shocks, depth=500, boundary="none", dtype=float)
    return xr.Dataset(
        {"height": ("point", height.rechunk(chunk), {"units": "m"})},
        # An index would be loaded into memory. On a dimension of another name, this stays lazy.
        coords={"distance": ("point", steps.cumsum(axis=0), {"units": "m"})},
    )


def markov(steps: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Solve y[i] = memory[i] y[i - 1] + sqrt(1 - memory[i]²) shocks[i]."""
    memory = np.exp(-steps / CORRELATION_LENGTH)
    bands = [np.ones_like(memory), -np.roll(memory, -1)]
    return scipy.linalg.solve_banded((1, 0), bands, np.sqrt(1 - memory**2) * shocks)


def regular_grid(transect: xr.Dataset, spacing: float) -> xr.DataArray:
    """Return lazy targets that run from one end of a sorted transect to the other."""
    start, stop = sorted(transect["distance"][[0, -1]].values)
    return xr.DataArray(dask.array.arange(start, stop, spacing, chunks=CHUNK), dims="node")


def connect(scheduler: str | None = None) -> Client:
    """Connect to a scheduler, or start two workers of 1 GB on this machine."""
    if scheduler:
        return Client(scheduler)
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    return Client(**workers, dashboard_address="127.0.0.1:0")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("transect", help="the Zarr store to read")
    parser.add_argument("gridded", help="the new Zarr store to write")
    parser.add_argument("--make", type=float, metavar="POINTS", help="make the transect first")
    parser.add_argument("--spacing", type=float, default=1.0, help="of the grid (default: 1)")
    parser.add_argument("--scheduler", help="its address (default: start a LocalCluster)")
    arguments = parser.parse_args()

    with connect(arguments.scheduler) as client:
        if arguments.make:
            synthetic_transect(int(arguments.make)).to_zarr(arguments.transect, consolidated=False)
        transect = xr.open_zarr(arguments.transect, consolidated=False)

        print(xspectral.fit_yz(transect, "height", coord="distance", refine=False), end="\n\n")
        fit = xspectral.fit_yz(transect, "height", coord="distance")
        print(fit, end="\n\n")

        gridded = fit.krige(regular_grid(transect, arguments.spacing))
        writing = client.compute(
            gridded.to_zarr(arguments.gridded, consolidated=False, compute=False)
        )
        progress(writing)
        writing.result()
    print(f"\nWrote {gridded.sizes['node']:,} predictions to {arguments.gridded}")


if __name__ == "__main__":
    main()
