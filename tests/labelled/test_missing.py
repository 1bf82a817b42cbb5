"""What CF declares missing is missing, and no point is dropped without a word."""

import numpy as np
import pytest
import xarray as xr

from tests.labelled.records import answers, assert_same, counted, fit, record
from xspectral import SpectralWarning

BAD = [40, 41, 150]
CLEAN = record() + 280
MARKED = CLEAN.copy(data=np.where(np.isin(np.arange(200), BAD), 305.0, CLEAN))


def told(pattern, obj, **options):
    with pytest.warns(SpectralWarning, match=pattern):
        return obj.spectral.fit_yz(refine=False, **options)


@pytest.mark.parametrize(
    "attrs",
    [{"valid_range": [270, 290]}, {"valid_max": 290.0}, {"missing_value": 305.0, "valid_min": 0}],
)
def test_declared_values_are_missing_and_counted_in_the_same_reads(attrs):
    expected = fit(CLEAN.drop_isel(x=BAD), refine=False)
    lazy, reads = counted(MARKED.values, 60)
    for data in (MARKED.values, lazy):
        fitted = told("valid_range.* 3 of", MARKED.copy(data=data).assign_attrs(attrs))
        assert max(reads.values(), default=0) <= 2
        assert_same(answers(fitted), answers(expected))
    with pytest.warns(SpectralWarning, match="3 of"):
        MARKED.assign_attrs(attrs).spectral.empirical_variogram()


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
@pytest.mark.parametrize("store", ["netcdf", "zarr", "undecoded"])
@pytest.mark.parametrize(
    ("scale", "limits"),
    [
        (0.001, np.array([-9000, 9000], "i2")),
        (-0.001, np.array([-9000, 30000], "i2")),
        (0.001, np.array([271, 289], "f4")),
        (0.001, np.array([271, 289], "i4")),
    ],
)
def test_the_range_of_packed_data_is_in_either_unit(scale, limits, store, tmp_path):
    packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}
    ds, path = MARKED.assign_attrs(valid_range=limits).to_dataset(), tmp_path / "data"
    (ds.to_zarr if store == "zarr" else ds.to_netcdf)(path, encoding={"gravity": packing})
    engine = "zarr" if store == "zarr" else "netcdf4"
    opened = xr.load_dataset(path, engine=engine, mask_and_scale=store != "undecoded")
    assert told("3 of", opened).params["count"] == 197


@pytest.mark.filterwarnings("error")
def test_a_value_on_the_limit_is_valid():
    values = (record() / 30).clip(max=0.01).where(record() < 0.5, 0.1).astype("f4")
    assert fit(values.assign_attrs(valid_max=0.1), refine=False).params["count"] == 200


def test_a_range_that_no_longer_holds_is_named():
    with pytest.raises(ValueError, match="valid_range"):
        fit(record().assign_attrs(valid_range=[270, 290]))
    with pytest.raises(ValueError, match="valid_range='wide'"):
        fit(record().assign_attrs(valid_range="wide"))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("option", ["covariates", "error"])
def test_points_that_lack_a_companion_are_counted(option, lazy):
    other = np.abs(np.sin(np.arange(200.0))) / 10
    other[:30], other[50] = np.nan, 7
    ds = xr.Dataset(
        {
            "y": record().where(record().x > record().x[9]),
            "other": ("x", other, {"valid_max": 1, "units": "cm"}),
        }
    )
    ds.y.attrs["units"] = "m"
    with pytest.warns(SpectralWarning) as said:
        (ds.chunk(70) if lazy else ds).spectral.fit_yz("y", **{option: "other"})
    text = " ".join(str(each.message) for each in said)
    assert "'other' is missing at 20 of" in text
    assert "fill value, at 1 of" in text
