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
AT, OMEGA = [-2.0, 3.3, 20.0, 41.7], [0.0, 0.1, 1.0, 30.0]


def example_data() -> xr.DataArray:
    """Return two series, from formulae, since a random stream may change with NumPy."""
    index = np.arange(160)
    x = 0.5 * index + 0.2 * np.sin(index**2)
    shocks = np.sin(np.outer([1.3, 2.9], index**2))
    values = [np.convolve(row, 0.8**index)[: len(x)] + np.cos(2 * x) for row in shocks]
    coords = {"line": ["north", "south"], "x": ("x", x, {"units": "km"})}
    return xr.DataArray(values, coords, ("line", "x"), "gravity", {"units": "mGal"})


def main() -> None:
    folder, expected = Path(__file__).parent, {}
    for name, options in EXAMPLES.items():
        fit = xspectral.fit_yz(example_data(), **options)
        saved, field = fit.to_dataset(), fit.krige(AT)
        version = saved.attrs["xspectral_format_version"]
        saved.to_netcdf(folder / f"{name}_v{version}.nc", engine="scipy")
        expected[name] = {
            "at": AT,
            "omega": OMEGA,
            "spectrum": fit.spectrum(OMEGA).values.tolist(),
            "prediction": field["prediction"].values.tolist(),
            "variance": field["variance"].values.tolist(),
        }
    (folder / f"predictions_v{version}.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
