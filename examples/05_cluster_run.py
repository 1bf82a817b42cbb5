"""
From Zarr to Zarr on a cluster
==============================

A synthetic transect in Zarr is fitted, and kriged lazily to a grid in another store, on a
``LocalCluster`` of two workers. This is a small run of ``examples/cluster.py``, which must be on
the path, and which takes any size and a scheduler's address.
:doc:`../scaling` says how to choose chunks.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cluster import CORRELATION_LENGTH, connect, regular_grid, synthetic_transect

import xspectral

# Each worker imports this script, and must not start a cluster of its own.
if __name__ == "__main__":
    with connect(), tempfile.TemporaryDirectory() as folder:
        source, target = f"{folder}/transect.zarr", f"{folder}/gridded.zarr"
        synthetic_transect(200_000, chunk=50_000).to_zarr(source, consolidated=False)
        transect = xr.open_zarr(source, consolidated=False)

        fit = xspectral.fit_yz(transect, "height", coord="distance")
        gridded = fit.krige(regular_grid(transect, spacing=1.0))
        gridded.to_zarr(target, consolidated=False)
        print(fit, gridded.data_vars, sep="\n\n")

        ax = fit.plot_spectrum()

    frequency = np.geomspace(*ax.get_xlim(), 200)
    scaled = 2 * np.pi * frequency * CORRELATION_LENGTH
    truth = 4 * CORRELATION_LENGTH / (1 + scaled**2)
    ax.plot(frequency, truth, "k--", linewidth=1, zorder=4, label="truth")
    ax.legend(frameon=False)
    plt.show()
