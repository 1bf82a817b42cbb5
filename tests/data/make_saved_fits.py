"""Write the saved fits that every later release must still open.

Once a format version is released its files are never written again. A new version adds new files.
"""

import json
from pathlib import Path

import numpy as np
import xarray as xr

import xspectral

EXAMPLES = {
    "refined": {"trend": "linear"},
    "closed_form": {"refine": False, "nugget": 0.01, "smoothing": 1.0},
}
VALUES = {
    "censored": {
        "variable": "nitrate",
        "transform": "auto",
        "censored": "flag",
        "instrument": "lab",
    },
    "limited": {"variable": "nitrate", "transform": "log", "limits": (0.5, None), "block": 0.3},
    "circular": {"variable": "heading", "circular": 360},
}
AT, OMEGA = [-2.0, 3.3, 20.0, 41.7], [0.0, 0.1, 1.0, 30.0]


def example_data() -> xr.DataArray:
    """Return two series, from formulae, since a random stream may change with NumPy."""
    index = np.arange(160)
    x = 0.5 * index + 0.2 * np.sin(index**2)
    shocks = np.sin(np.outer([1.3, 2.9], index**2))
    values = [np.convolve(row, 0.8**index)[: len(x)] + np.cos(2 * x) for row in shocks]
    coords = {"line": ["north", "south"], "x": ("x", x, {"units": "km"})}
    return xr.DataArray(values, coords, ("line", "x"), "gravity", {"units": "mGal"})


def uneven_data() -> xr.DataArray:
    """Return a record with a sinusoid, a rough stretch, a jump and a spike."""
    index = np.arange(600)
    x = 0.1 * index + 0.04 * np.sin(index**2)
    shocks = np.sin(np.outer([1.3, 2.9, 0.7], index**2)).sum(axis=0) * np.where(index < 150, 5, 1)
    values = np.convolve(shocks, 0.8**index)[: len(x)] + 2 * np.cos(9 * x)
    values += 40 * (x > 41.6) + 60 * (index == 200)
    return xr.DataArray(values, {"x": ("x", x, {"units": "km"})}, "x", "gravity", {"units": "mGal"})


def pair_data() -> tuple[xr.DataArray, xr.DataArray]:
    """Return two series, and one that follows both of them at places of its own."""
    first = example_data()
    x = 2 + 0.7 * np.arange(100) + 0.3 * np.sin(np.arange(100) ** 2)
    values = 2 * np.interp(x - 1.5, first["x"], first.sum("line")) + 0.3 * np.sin(1.7 * x**2)
    return first, xr.DataArray(values, {"x": ("x", x, {"units": "km"})}, "x", "depth")


def measured_data() -> xr.Dataset:
    """Return two series of a censored concentration from two laboratories, and of a heading."""
    signal = example_data().drop_attrs(deep=False) / 2
    second = xr.DataArray(np.arange(160) % 3 == 0, dims="x")
    nitrate = np.exp(signal + 0.3 * second)
    return xr.Dataset(
        {
            "nitrate": nitrate.clip(0.5).assign_attrs(units="mg/L"),
            "flag": nitrate < 0.5,
            "lab": second.astype(int),
            "heading": 70 * signal % 360,
        }
    )


def results(fit, data=None) -> dict[str, list]:
    """Return what a restored fit must give again."""
    field = fit.krige(AT, data=data, quantile=[0.025, 0.75])
    found = {name: field[name] for name in ("prediction", "variance", "interval")}
    if isinstance(fit, xspectral.CrossFit):
        found |= {name: fit.params[name] for name in ("delay", "delay_error", "p_value")}
        for curve in (fit.coherence, fit.gain, fit.phase):
            found[curve.__name__] = curve([0.03, 0.3], quantile=[0.025, 0.5])
    else:
        found["spectrum"] = fit.spectrum(OMEGA, quantile=[0.025, 0.5])
    if "power" in fit.params:
        found["power"] = fit.params["power"]
    if "spike_count" in fit.params and "Jumps" in repr(fit):
        found["jumps"] = fit.jumps()["size"]
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def write(fits: dict, predictions: str) -> None:
    """Write some fits and what they predict, unless this version has them already."""
    version = next(iter(fits.values())).to_dataset().attrs["xspectral_format_version"]
    folder, expected = Path(__file__).parent, {name: results(fit) for name, fit in fits.items()}
    if (path := folder / f"{predictions}_v{version}.json").exists():
        return
    path.write_text(json.dumps(expected, indent=1) + "\n")
    for name, fit in fits.items():
        fit.to_dataset().to_netcdf(folder / f"{name}_v{version}.nc", engine="scipy")


def main() -> None:
    fits = {name: xspectral.fit_yz(example_data(), **options) for name, options in EXAMPLES.items()}
    fits |= {"uneven": xspectral.fit_yz(uneven_data()), "pair": xspectral.fit_cross(*pair_data())}
    write(fits, "predictions")
    kinds = {name: xspectral.fit_yz(measured_data(), **options) for name, options in VALUES.items()}
    write(kinds, "predictions_of_values")


if __name__ == "__main__":
    main()
