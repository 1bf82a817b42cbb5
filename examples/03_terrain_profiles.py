"""
Terrain profiles in a batch, with units
=======================================

Each row of an elevation model is a profile. These cross the Jacksboro fault in Tennessee. They were
measured by NASA's Shuttle Radar Topography Mission, and Joe Kington added them to Matplotlib's
sample data.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from pint_xarray import unit_registry as ureg

import xspectral

model = get_sample_data("jacksboro_fault_dem.npz")
rows, columns = model["elevation"].shape
terrain = xr.DataArray(
    model["elevation"],
    {
        "lat": model["ymin"] - model["dy"] * np.arange(rows),
        "lon": model["xmin"] + model["dx"] * np.arange(columns),
    },
    name="elevation",
    attrs={"units": "m"},
)

# %%
# ``along_track`` measures each row on the ellipsoid, so every profile has its own distances.
# Quantities go in, and so Quantities come out.

profiles = terrain[::12].spectral.along_track(dim="lon").pint.quantify()
fit = xspectral.fit_yz(profiles, coord="distance")
print(fit)

# %%
# Arguments may be in any unit of the right dimension. This is the relief at wavelengths from 300 m
# to 3 km.

relief = np.sqrt(fit.band_variance(1 / ureg("3 km"), 1 / ureg("300 m")))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
terrain.plot(ax=left, cmap="gist_earth")
left.locator_params(nbins=4)
right.plot(relief.pint.to("m").pint.magnitude, relief["lat"], marker=".")
right.set_xlabel("root-mean-square relief [m]")

# %%
# One spectrum for all
# --------------------
# ``pool`` fits one spectrum to every profile, each about its own mean. Its band takes the profiles
# to be independent, which neighbours are not at long wavelengths.

pooled = xspectral.fit_yz(profiles, coord="distance", pool="lat")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
fit.plot_spectrum(ax=left).set_title("Each profile")
pooled.plot_spectrum(ax=right).set_title("Pooled")
plt.show()
