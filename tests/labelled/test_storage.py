"""A saved fit comes back whole, and a damaged one is refused."""

import datetime
import json
import subprocess
import sys
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from tests.data.make_saved_fits import (
    EXAMPLES,
    VALUES,
    example_data,
    measured_data,
    pair_data,
    results,
    uneven_data,
)
from tests.labelled.records import assert_same, fit, long_table, profiles, quietly, record
from xspectral import SpectralFit
from xspectral._base.points import Floats, Integers
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.storage.fields import flatten, rebuild
from xspectral._labelled.storage.variables import pack, unpack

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


LABELS = {
    "stacked": STACKED.indexes["profile"],
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
    "zoned": pd.date_range("2020", periods=4, tz="Europe/Oslo"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "intervals": pd.interval_range(0, 4),
    "durations": pd.to_timedelta([1, 2, 3, 4], "h"),
    "categories": pd.CategoricalIndex(list("dcba")),
    "360 days": xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True),
    "times": [datetime.time(hour) for hour in range(4)],
    "mixed": pd.Index([1, "a", Decimal("2.5"), 4.5]),
}


@pytest.mark.parametrize("store", ["netcdf4", "zarr"])
@pytest.mark.parametrize("kind", LABELS)
def test_any_labels_are_saved_and_match_their_series(kind, store, tmp_path):
    ds = STACKED if kind == "stacked" else DS.assign_coords(profile=LABELS[kind])
    fitted = fit(ds, coord="depth", refine=False)
    restored = SpectralFit.from_dataset(through(store, fitted.to_dataset(), tmp_path))
    if kind not in ("times", "mixed"):
        assert list(restored.params.indexes["profile"]) == list(LABELS[kind])
    for chosen in ([3, 0, 2, 1], [2, 1], 2):
        field = restored.krige(3.0, data=ds.isel(profile=chosen))
        assert_same(field.variance, fitted.krige(3.0).variance.isel(profile=chosen))


@pytest.mark.parametrize("chosen", [[3, 0, 2, 1], [2], 1])
def test_series_with_no_index_are_matched_by_their_other_labels(chosen):
    ds = STACKED.reset_index("profile")
    fitted = fit(ds, coord="depth", refine=False)
    field = SpectralFit.from_dataset(fitted.to_dataset()).krige(3.0, ds.isel(profile=chosen))
    assert_same(field.variance, fitted.krige(3.0).variance.isel(profile=chosen))


@pytest.mark.parametrize("pool", [None, "profile"])
@pytest.mark.parametrize("chosen", [[30, 10, 0], 20])
def test_a_selection_of_the_series_is_a_saved_fit(pool, chosen, tmp_path):
    fitted = fit(HOLED, coord="depth", pool=pool)
    saved = through("netcdf4", fitted.to_dataset().sel(profile=chosen), tmp_path)
    restored = SpectralFit.from_dataset(saved)
    xr.testing.assert_equal(restored.params, fitted.params.sel(profile=chosen))
    field = quietly(restored.krige, 3.0, data=HOLED.sel(profile=chosen))
    xr.testing.assert_allclose(field, fitted.krige(3.0).sel(profile=chosen))


@pytest.mark.parametrize("pool", [None, "profile"])
def test_fits_of_other_series_can_be_joined(pool, tmp_path):
    parts = [DS.isel(profile=[0, 1]), DS.isel(profile=[2, 3], level=slice(30))]
    fits = [fit(part, coord="depth", pool=pool) for part in parts]
    saved = xr.concat([each.to_dataset() for each in fits], "profile", "all", join="outer")
    restored = SpectralFit.from_dataset(through("zarr", saved, tmp_path))
    for part, each in zip(parts, fits, strict=True):
        xr.testing.assert_allclose(restored.krige(3.0, data=part), each.krige(3.0))


def test_records_that_start_on_other_dates_can_be_joined():
    start = np.array(["1950", "1987"], "M8[s]")
    records = [record(seed=k).assign_coords(x=start[k] + SECONDS) for k in range(2)]
    fits = [fit(each, trend="linear", periods=7) for each in records]
    saved = xr.concat(
        [f.to_dataset() for f in fits], pd.Index(["a", "b"], name="site"), join="outer"
    )
    restored = SpectralFit.from_dataset(saved)
    for site, data, alone in zip("ab", records, fits, strict=True):
        assert restored.params.trend_origin.sel(site=site) == alone.params.trend_origin
        at, named = (
            data.x.values[[3, -1]] + np.timedelta64(9999, "s"),
            data.assign_coords(site=site),
        )
        assert_same(restored.krige(at, data=named).prediction, alone.krige(at).prediction, 1e-6)


def test_fits_in_other_units_cannot_be_joined():
    saved = [fit(RECORD.assign_attrs(units=unit)).to_dataset() for unit in ("m", "km")]
    with pytest.raises(ValueError, match="joined only if"):
        SpectralFit.from_dataset(xr.concat(saved, "site", join="outer"))


@dataclass(frozen=True)
class Inner:
    knots: Floats
    rows: Integers
    heavy: bool = False


@dataclass(frozen=True)
class Outer:
    level: float
    inner: Inner | None = None
    fixed: float | None = None
    pairs: tuple[tuple[float, int], ...] = ()
    several: tuple[Inner, ...] = ()
    words: tuple[str, ...] = ()
    added: float = 7.0


def test_any_field_is_saved_and_a_missing_one_takes_its_default():
    inner, empty = Inner(np.ones((2, 3)), np.arange(2), True), Inner(np.ones((0, 3)), np.arange(1))
    items = [Outer(np.nan), Outer(1.0, inner, 0.0, ((0.5, 2),), (empty, inner), ("é", "b"))]
    layout = Dimensions({"line": 3})
    saved = pack("own", [*(flatten(item, "a", skip=["added"]) for item in items), None], layout, 0)
    *leaves, absent = unpack(saved, "own", layout, 0)
    assert absent is None
    assert repr([rebuild(Outer, each, "a") for each in leaves]) == repr(items)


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
    changed = {name: "[1]" if v.dtype.kind == "O" else v.fillna(0) + 1 for name, v in saved.items()}
    damaged += [saved.assign({name: saved[name].copy(data=v)}) for name, v in changed.items()]
    damaged += [saved.isel(model_weights_entry=slice(-1)), saved.drop_attrs(), xr.Dataset()]
    damaged += [saved.assign(model_cutoff="__import__('os')"), saved.assign(model_cutoff=np.nan)]
    damaged += [saved.assign_attrs(xspectral_header=text) for text in (header[:-9], "[]", "{}", 3)]
    for dataset in damaged:
        with pytest.raises(ValueError, match="damaged"):
            SpectralFit.from_dataset(dataset)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        SpectralFit.from_dataset(fit(RECORD).to_dataset().assign_attrs(xspectral_format_version=4))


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
    assert not restored._fitted.options.adaptive
    again = SpectralFit.from_dataset(restored.to_dataset())
    xr.testing.assert_identical(again.krige(expected["at"], data=example_data()), field)
    assert_same(restored.spectrum(expected["omega"]), expected["spectrum"], 1e-8)
    assert_same(field.prediction, expected["prediction"], 1e-6)
    assert_same(field.variance, expected["variance"], 1e-6)


@pytest.mark.parametrize(
    ("name", "kind", "data"),
    [
        *[(name, SpectralFit, example_data) for name in EXAMPLES],
        ("uneven", SpectralFit, uneven_data),
        ("pair", xspectral.CrossFit, pair_data),
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_later_files_still_open_and_predict(version, name, kind, data):
    saved = xr.load_dataset(DATA / f"{name}_v{version}.nc")
    expected = json.loads((DATA / f"predictions_v{version}.json").read_text())[name]
    found = results(kind.from_dataset(saved), data())
    assert found.keys() == expected.keys()
    if (name, version) == ("uneven", 2):  # Its scales had another form, so kriging moves a little.
        deviation = np.sqrt(expected["variance"])
        for key in ("prediction", "interval"):
            assert (np.abs(np.subtract(found[key], expected.pop(key))) < deviation).all()
        np.testing.assert_allclose(np.sqrt(found["variance"]), deviation, rtol=0.5)
        del expected["variance"]
    if name == "pair":  # The lower limit of a high coherence was too low when these were written.
        (low, middle), (old_low, old_middle) = found["coherence"], expected.pop("coherence")
        np.testing.assert_allclose(middle, old_middle, rtol=1e-5)
        assert ((np.multiply(old_low, 1 - 1e-5) <= low) & (np.less(low, middle))).all()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-5, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", VALUES)
def test_files_of_other_kinds_of_value_still_open_and_predict(name):
    fit = SpectralFit.from_dataset(xr.load_dataset(DATA / f"{name}_v3.nc"))
    expected = json.loads((DATA / "predictions_of_values_v3.json").read_text())[name]
    found = results(fit, measured_data())
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-5, atol=1e-9, err_msg=key)


def test_an_uneven_fit_of_version_2_can_be_saved_again():
    old = SpectralFit.from_dataset(xr.load_dataset(DATA / "uneven_v2.nc"))
    assert results(SpectralFit.from_dataset(old.to_dataset()), uneven_data()) == results(
        old, uneven_data()
    )
    assert np.flatnonzero(old.cross_validate(data=uneven_data())["outlier"]).tolist() == [200]
