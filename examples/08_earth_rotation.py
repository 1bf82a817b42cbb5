"""
Leap seconds and lunar tides
============================

UT1 − UTC is the Earth's time less atomic time. It drifts, jumps at each leap second, and carries
tides a thousand times smaller than the jumps. The fit is told of none of these but the drift.
The data are the daily C04 series of the International Earth Rotation and Reference Systems Service,
at the Paris Observatory.
"""

import astropy_iers_data
import matplotlib.pyplot as plt
import pandas as pd

import xspectral

names = {0: "year", 1: "month", 2: "day", 7: "UT1 − UTC"}
options = {"sep": r"\s+", "comment": "#", "header": None, "usecols": list(names)}
table = pd.read_csv(astropy_iers_data.IERS_B_FILE, **options).rename(columns=names)
table.index = pd.to_datetime(table[["year", "month", "day"]]).rename("time")
clock = table["UT1 − UTC"].to_xarray().sel(time=slice("1990", "1999")).assign_attrs(units="s")

fit = xspectral.fit_yz(clock, trend="linear")
print(fit)
fit.plot()

# %%
# Each jump is placed midway between two samples, and its size comes from the whole record. The
# record is so smooth that a step of 70 µs, which is no leap second, stands out too.

print(fit.jumps()[["location", "size", "size_error"]].to_dataframe())

# %%
# The jumps are kept out of the spectrum, where they would bury the tides. The Moon's are at 27.55,
# 13.66 and 9.13 days. The range is in cycles a day.

peaks = fit.peaks(1 / 40, 1 / 5)
print(peaks[["period", "amplitude", "amplitude_error", "p_value"]].to_dataframe())
plt.show()
