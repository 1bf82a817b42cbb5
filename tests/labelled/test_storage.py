"""A saved fit comes back whole, and a damaged one is refused."""

import json
import subprocess
import sys
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from tests.data.make_saved_fits import EXAMPLES, example_data
from tests.labelled.records import assert_same, fit, long_table, profiles, quietly, record
from xspectral import SpectralFit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")

DATA = Path(__file__).parents[1] / "data"
RECORD, DS = record(), profiles()
SECONDS = np.round(RECORD.x.values * 86400).astype(int)
HOLED = DS.assign(value=DS.value.where(DS.profile != 10))
STACKED = DS.assign_coords(
    xr.Coordinates.from_pandas_multiindex(
        pd.MultiIndex.from_product([["n", "s"], [1, 2]], names=["site", "cast"]), "profile"
    )
)
CASES = {
    "refined": (RECORD + np.cos(2 * RECORD.x.values), {}),
    "closed form": (RECORD, {"refine": False, "trend": "zero"}),
    "trend": (RECORD, {"trend": "quadratic", "periods": [7, 3], "error": 0.05}),
    "dates": (RECORD.assign_coords(x=np.datetime64("1950", "s") + SECONDS), {"trend": "linear"}),
    "no leap": (
        RECORD.assign_coords(x=cftime.num2date(SECONDS, "s since 0001-01-01", "noleap")),
        {},
    ),
    "ragged": (HOLED, {"coord": "depth"}),
    "ragged closed form": (HOLED, {"coord": "depth", "refine": False}),
    "pooled": (HOLED, {"coord": "depth", "pool": "profile"}),
    "labels": (long_table(), {"coord": "depth", "by": "line"}),
}


def through(store, saved, folder):
    if store == "zarr":
        saved.to_zarr(folder / "fit.zarr")
        return xr.open_zarr(folder / "fit.zarr")
    saved.to_netcdf(folder / "fit.nc", engine=store)
    return xr.load_dataset(folder / "fit.nc")


@pytest.mark.parametrize("store", ["netcdf4", "scipy", "zarr"])
@pytest.mark.parametrize("case", CASES)
def test_a_fit_comes_back_whole(case, store, tmp_path):
    obj, options = CASES[case]
    fitted = fit(obj, **options)
    restored = SpectralFit.from_dataset(through(store, fitted.to_dataset(), tmp_path))
    at = obj.x.values[3:6] if "x" in obj.coords else [3.0, 9.0]
    xr.testing.assert_equal(restored.params, fitted.params)
    xr.testing.assert_equal(restored.psd(quantile=[0.1]), fitted.psd(quantile=[0.1]))
    xr.testing.assert_allclose(quietly(restored.krige, at, data=obj), fitted.krige(at), rtol=1e-9)
    draws = (each.simulate(at, seed=1, conditional=False) for each in (restored, fitted))
    xr.testing.assert_allclose(*draws, rtol=1e-9)
    assert restored.to_dataset().attrs == fitted.to_dataset().attrs


def test_quantities_and_odd_labels_can_be_written(tmp_path):
    import pint_xarray

    ds = STACKED.assign_coords(taken=("profile", pd.date_range("2020", periods=4, tz="UTC")))
    ds["value"] = ds.value.dims, pint_xarray.unit_registry.Quantity(ds.value.values, "degC")
    fitted = fit(ds, coord="depth")
    restored = SpectralFit.from_dataset(through("netcdf4", fitted.to_dataset(), tmp_path))
    assert restored.params.site.values.tolist() == ["n", "n", "s", "s"]
    assert (restored.krige(3, data=ds).prediction.data == fitted.krige(3).prediction.data).all()


def test_the_data_are_not_saved():
    restored = SpectralFit.from_dataset(saved := fit(record(20_000)).to_dataset())
    assert saved.nbytes < 50_000
    with pytest.raises(ValueError, match="`data=`"):
        restored.krige(1.0)


def test_a_new_process_kriges_from_the_files(tmp_path):
    fitted = quietly(RECORD.spectral.fit_hhc)
    fitted.to_dataset().to_netcdf(tmp_path / "fit.nc")
    RECORD.to_netcdf(tmp_path / "data.nc")
    script = (
        "import xarray as xr, xspectral;"
        "fit = xspectral.SpectralFit.from_dataset(xr.open_dataset('fit.nc'));"
        "print(fit.krige(3.0, data=xr.open_dataset('data.nc')).prediction.item())"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert_same(float(output), fitted.krige(3.0).prediction)


def test_harmless_changes_are_not_damage(tmp_path):
    fitted = fit(DS, coord="depth")
    saved, path = fitted.to_dataset(), tmp_path / "fit.nc"
    saved.to_netcdf(path, encoding={name: {"zlib": True, "_FillValue": -9999} for name in saved})
    added = saved.assign(remark=("line", [1, 2])).assign_attrs(history="copied")
    with xr.open_dataset(path, chunks={}) as lazy:
        for changed in (added, saved.transpose(), saved[list(saved)[::-1]], lazy):
            xr.testing.assert_equal(SpectralFit.from_dataset(changed).params, fitted.params)


def test_any_damage_is_noticed():
    saved = fit(RECORD).to_dataset()
    header = saved.attrs["xspectral_header"]
    damaged = [saved.drop_vars(name) for name in saved]
    damaged += [saved.assign({name: saved[name].fillna(0) + 1}) for name in saved]
    damaged += [saved.isel(model_weights_entry=slice(-1)), saved.drop_attrs(), xr.Dataset()]
    damaged += [saved.assign(model_cutoff="__import__('os')"), saved.assign(model_cutoff=np.nan)]
    damaged += [saved.assign_attrs(xspectral_header=text) for text in (header[:-9], "[]", "{}", 3)]
    for dataset in damaged:
        with pytest.raises(ValueError, match="damaged"):
            SpectralFit.from_dataset(dataset)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        SpectralFit.from_dataset(fit(RECORD).to_dataset().assign_attrs(xspectral_format_version=2))


def test_a_path_is_not_a_dataset():
    with pytest.raises(TypeError, match="open_dataset"):
        xspectral.SpectralFit.from_dataset("fit.nc")


@pytest.mark.parametrize("name", EXAMPLES)
def test_files_of_version_1_still_open_and_predict(name):
    saved = xr.load_dataset(DATA / f"{name}_v1.nc")
    expected = json.loads((DATA / "predictions_v1.json").read_text())[name]
    restored = SpectralFit.from_dataset(saved)
    field = restored.krige(expected["at"], data=example_data())
    assert saved.attrs["xspectral_format_version"] == 1
    assert_same(restored.spectrum(expected["omega"]), expected["spectrum"], 1e-8)
    assert_same(field.prediction, expected["prediction"], 1e-6)
    assert_same(field.variance, expected["variance"], 1e-6)
