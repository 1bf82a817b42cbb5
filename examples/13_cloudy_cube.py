"""
Filling the gaps of a cube
==========================

A simulated vegetation index, seen every eight days for five years. Clouds hide half of the views,
and a lake in one corner is always zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xspectral

rng = np.random.default_rng(0)
time = pd.date_range("2015-01-01", periods=228, freq="8D")
y, x, day = np.meshgrid(np.arange(10), np.arange(14), 8.0 * np.arange(228), indexing="ij")
season = (0.05 + 0.02 * x) * np.cos(2 * np.pi * (day - 190) / 365.25)
weather = rng.normal(0, 0.004, day.shape).cumsum(axis=2) + rng.normal(0, 0.02, day.shape)
truth = np.where(np.hypot(x, y) < 3, 0.0, 0.35 + 0.015 * y + season + weather)
seen = np.where(rng.random(day.shape) < 0.5, np.nan, truth)
cube = xr.DataArray(seen, {"time": time}, ("y", "x", "time"), "greenness")

# %%
# One call fits every pixel. A large cube should be chunked across its pixels, and its filled copy
# is then lazy.

fit = xspectral.fit_yz(cube, periods=365.25)
filled = cube.fillna(fit.krige(cube["time"])["prediction"])

# %%
# The numbers of the fit are maps too.

maps = {
    "One view": cube.isel(time=115),
    "The same, filled": filled.isel(time=115),
    "Amplitude of the season": fit.params["trend_amplitude_1"],
}
_, axes = plt.subplots(1, 3, figsize=(10, 2.6), layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    values.plot(ax=ax, vmin=0, vmax=0.35 if "season" in title else 0.8, cbar_kwargs={"label": ""})
    ax.set_title(title)
plt.show()
