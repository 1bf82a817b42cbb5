"""Distances along a track."""

import re

import numpy as np
import pytest
import xarray as xr

from xspectral import SpectralWarning

DEGREE = 111.319490793  # Of longitude on the equator of WGS84, in km.
QUARTER_MERIDIAN = 10001.965729


def track(lon, lat=None, names=("lon", "lat")):
    lat = np.zeros(len(lon)) if lat is None else lat
    return xr.Dataset({names[0]: ("fix", lon), names[1]: ("fix", lat)})


@pytest.mark.parametrize("chunk", [None, 1, 2, 5])
@pytest.mark.parametrize(
    ("lon", "degrees"),
    [
        ([178, 179, -180, -178], [0, 1, 2, 4]),
        ([358, 359, 0, 2], [0, 1, 2, 4]),
        ([np.nan, 0, np.nan, np.nan, 3, np.nan], [np.nan, 0, np.nan, np.nan, 3, np.nan]),
        ([5, 5, 5, 6, 5], [0, 0, 0, 1, 2]),
    ],
)
def test_distance_on_the_equator(lon, degrees, chunk):
    ds = track(lon).chunk(chunk) if chunk else track(lon)
    distance = ds.spectral.along_track().coords["distance"]
    assert (distance.chunks is None) == (chunk is None)
    np.testing.assert_allclose(distance, DEGREE * np.array(degrees))
    assert distance.attrs["units"] == "km"
    assert "distance" not in ds.coords


def test_the_earth_is_an_ellipsoid():
    distance = track([10, 10], [0, 90], ("Longitude", "LATITUDE")).spectral.along_track().distance
    np.testing.assert_allclose(distance[-1], QUARTER_MERIDIAN)


def test_positions_are_found_by_attribute_or_given_by_name():
    ds = track([0, 1], names=("a", "b"))
    with pytest.raises(ValueError, match=r"No longitude.*'a', 'b'.*lon="):
        ds.spectral.along_track()
    named = ds.spectral.along_track("a", "b")
    ds.a.attrs["units"], ds.b.attrs["standard_name"] = "degrees_east", "latitude"
    values = xr.DataArray([1, 2], {"a": ds.a, "b": ds.b}, "fix")
    np.testing.assert_array_equal(values.spectral.along_track().distance, named.distance)
    with pytest.raises(ValueError, match=r"Several.*'a', 'c'"):
        ds.assign(c=ds.a).spectral.along_track()


@pytest.mark.parametrize("lazy", [False, True])
def test_each_of_several_tracks_starts_at_zero(lazy):
    ds = xr.concat([track([0, 1, 2]), track([7, 9, 11])], "ship", data_vars="all").transpose()
    distance = (ds.chunk(1) if lazy else ds).spectral.along_track().distance
    np.testing.assert_allclose(distance, DEGREE * np.array([[0, 1, 2], [0, 2, 4]]))


def test_quantities_in_radians_give_a_quantity():
    import pint_xarray  # noqa: F401

    ds = track(np.radians([0, 1])).pint.quantify(lon="rad", lat="rad")
    np.testing.assert_allclose(ds.spectral.along_track().distance.data.m_as("km"), [0, DEGREE])


def test_impossible_positions_are_refused():
    with pytest.raises(ValueError, match=r"'lat'.*out of range"):
        track([0, 1], [0, -9999]).spectral.along_track()


def test_the_rows_of_a_grid_are_tracks():
    grid = xr.DataArray(np.zeros((2, 3)), {"lat": [0.0, 60.0], "lon": [0.0, 0.1, 0.2]})
    rows = grid.spectral.along_track(dim="lon")["distance"]
    np.testing.assert_allclose(rows.isel(lon=-1), [22.264, 11.160], atol=1e-3)
    np.testing.assert_array_equal(grid.isel(lat=1).spectral.along_track()["distance"], rows[1])
    with pytest.raises(ValueError, match="`dim=`"):
        grid.spectral.along_track()


def voyage(step, count=4000):
    """Return a gently bending course with fixes `step` metres apart, and its true length."""
    heading = 0.6 + 0.5 * np.sin(np.arange(count) / 300)
    lon, lat = (np.cumsum(step / 111e3 * part(heading)) for part in (np.sin, np.cos))
    return lon + 150, lat + 40, track(lon + 150, lat + 40).spectral.along_track().distance.values


def spoiled(fault):
    step = {"jitter": 10, "large jitter": 1, "rounded": 4, "float32": 0.5}[fault]
    *angles, truth = voyage(step)
    noise = np.random.default_rng(0).normal(0, 3 / 111e3, np.shape(angles))
    stored = {"rounded": np.round(angles, 4), "float32": np.float32(angles)}
    return track(*stored.get(fault, angles + noise)), truth


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fault", ["jitter", "large jitter", "rounded", "float32"])
def test_a_stretched_distance_is_pointed_out_with_its_cure(fault, lazy):
    ds, truth = spoiled(fault)
    given = ds.chunk(2000) if lazy else ds
    with pytest.warns(SpectralWarning, match="jitter") as said:
        assert given.spectral.along_track().distance.values[-1] > 1.03 * truth[-1]
    window = int(re.search(r"window=(\d+)", str(said[0].message))[1])
    cured = given.spectral.along_track(window=window).distance
    np.testing.assert_allclose(cured, truth, atol=0.01 * truth[-1])
    np.testing.assert_array_equal(cured, ds.chunk(37).spectral.along_track(window=window).distance)


@pytest.mark.filterwarnings("error")
def test_real_turns_are_no_jitter():
    rng = np.random.default_rng(0)
    rows = np.arange(2000)
    survey = 1e-3 * np.abs(rows % 40 - 20), 2e-3 * (rows // 20)
    for lon, lat in (survey, rng.normal(0, 1e-3, (2, 2000)).cumsum(1), voyage(10)[:2]):
        track(lon, lat).spectral.along_track()


def test_a_window_keeps_gaps_and_rows_without_a_fix():
    lon = np.array([0, 1, 2, np.nan, 4, 40, 41, 42])
    distance = track(lon).spectral.along_track(window=2).distance
    np.testing.assert_allclose(distance, DEGREE * lon)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_track_of_a_ragged_array_starts_at_zero(lazy):
    ds = track([0.0, 50, 1, 52, 2]).assign(
        ship=("fix", [0, 1, 0, 1, 0], {"instance_dimension": "id"})
    )
    distance = (ds.chunk(2) if lazy else ds).spectral.along_track().distance
    np.testing.assert_allclose(distance, DEGREE * np.array([0, 0, 1, 2, 2]))
