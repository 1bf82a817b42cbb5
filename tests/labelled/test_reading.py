"""Input of every kind gives the clean record's answer, or an error that says what to do."""

import copy
import dataclasses
import inspect
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral
from tests.labelled.records import answers, assert_same, counted, fit, quietly, record
from xspectral._labelled.reading.request import Request

CLEAN = record().round(3)
X, Y = CLEAN.x.values, CLEAN.values


def table(x=X, y=Y, **others):
    columns = {name: ("row", column) for name, column in others.items()}
    return xr.Dataset({"gravity": ("row", y)}, {"x": ("row", x), **columns})


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def masked(lazy):
    y = np.ma.masked_array(np.append(Y, 9e9), np.arange(len(Y) + 1) == len(Y))
    return table(np.append(X, 7.0), dask.array.from_array(y, 70) if lazy else y)


def nullable():
    columns = {"x": [*X, 7.0, None], "gravity": [*Y, None, 1.0]}
    return pd.DataFrame(columns, dtype="Float64").to_xarray().set_coords("x")


SAME = {
    "shuffled": lambda: CLEAN[np.random.default_rng(0).permutation(CLEAN.size)],
    "reversed": lambda: CLEAN[::-1],
    "non-index": table,
    "read-only": lambda: table(read_only(X), read_only(Y)),
    "big-endian": lambda: table(X.astype(">f8"), Y.astype(">f8")),
    "masked": lambda: masked(lazy=False),
    "masked blocks": lambda: masked(lazy=True),
    "nullable": nullable,
    "objects": lambda: table(np.append(X, 7.0), np.array([*Y, None], object)),
    "holes": lambda: table(np.append(X, [np.nan, 7.0]), np.append(Y, [1.0, np.nan])),
    "named as its coordinate": lambda: CLEAN.rename("x"),
    "row numbers": lambda: table().assign_coords(index=("row", np.arange(len(X)))),
}
METHODS = {
    "refined": lambda obj: answers(fit(obj)),
    "closed form": lambda obj: answers(fit(obj, refine=False)),
    "hhc": lambda obj: quietly(obj.spectral.fit_hhc).spectrum([0.1, 1.0]),
    "pair sums": lambda obj: obj.spectral.pair_sums().pair_sum,
    "variogram": lambda obj: obj.spectral.empirical_variogram().semivariance,
    "data": lambda obj: fit(CLEAN, refine=False).krige([3.0, 8.0], data=obj).prediction,
}


@pytest.mark.parametrize("kind", SAME)
@pytest.mark.parametrize("method", METHODS)
def test_awkward_input_gives_the_clean_answer(kind, method):
    obj, expected = SAME[kind](), METHODS[method](CLEAN)
    assert_same(METHODS[method](obj), expected)
    if kind != "nullable":  # xarray cannot chunk pandas' own arrays.
        assert_same(METHODS[method](obj.chunk(70)), expected)


@pytest.mark.parametrize("dtype", ["i2", "u4", "Int64"])
def test_integers_do_not_overflow(dtype):
    x, y = np.round(X * 300), np.round(Y * 3000 + 16000)
    columns = pd.DataFrame({"x": x, "gravity": y}).astype(dtype).to_xarray()
    assert_same(answers(fit(columns, coord="x")), answers(fit(table(x, y))))


BAD = {
    "too few": (table(X[:3], Y[:3]), "'gravity' has too few"),
    "empty": (table(X[:0], Y[:0]), "'gravity' has too few"),
    "constant": (table(y=0 * Y), "'gravity' is constant"),
    "one location": (table(x=0 * X), "'x'.*one location"),
    "infinite": (table(y=np.append(Y[1:], np.inf)), "'gravity' holds infinite.*where"),
    "infinite place": (table(x=np.append(X[1:], np.inf)), "'x'.*infinite"),
    "complex": (table(y=Y + 1j), "'gravity' is complex.*real"),
    "decimal commas": (table(y=np.full(len(X), "1,5")), "'gravity' holds text.*to_numeric"),
    "one word": (table(y=np.array([*Y[1:], "n/a"], object)), "'gravity' holds text.*n/a"),
    "text dates": (table(x=np.full(len(X), "2020-01-03", object)), "'x' holds text.*to_datetime"),
    "no coordinate": (table().drop_vars("x"), "'row' has no coordinate.*assign_coords"),
    "two coordinates": (table(depth=X), "'x', 'depth'.*coord="),
    "two variables": (table().assign(other=("row", Y)), "'gravity', 'other'"),
    "coarse": (table((X + 3e7).astype("f4")), "'x'.*float32"),
    "scalar": (xr.DataArray(1.0, name="gravity"), "'gravity' is one value"),
}


@pytest.mark.parametrize("kind", BAD)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_input_is_named(kind, lazy):
    obj, message = BAD[kind]
    with pytest.raises(ValueError, match=message):
        xspectral.fit_yz(obj.chunk(dict.fromkeys(obj.dims, 70)) if lazy else obj)


@pytest.mark.parametrize("method", ["fit_hhc", "pair_sums", "empirical_variogram", "data"])
@pytest.mark.parametrize("kind", ["infinite", "complex", "decimal commas", "no coordinate"])
def test_every_method_refuses_alike(method, kind):
    obj, message = BAD[kind]
    with pytest.raises(ValueError, match=message):
        METHODS["data"](obj) if method == "data" else getattr(obj.spectral, method)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "gravty"}, "'gravty'.*'gravity'"),
        ({"coord": "depth"}, "'depth'.*'x'"),
        ({"dim": "depth"}, "'depth'.*'row'"),
        ({"by": "line"}, "by='line'"),
        ({"pool": "line"}, "pool='line'"),
        ({"pool": "row"}, "pool=.*no dimension"),
        ({"trend": "cubic"}, "'cubic'.*'linear'"),
        ({"time_unit": "fortnights"}, "'fortnights'.*day"),
        ({"refine": "no"}, "refine='no'"),
        ({"cutoff": -1}, "`cutoff`.*above 0"),
        ({"cutoff": 1e12, "refine": False}, "cutoff"),
        ({"decay_rate": 1}, "`decay_rate`.*above 1"),
        ({"nugget": np.nan}, "`nugget`"),
        ({"smoothing": [1, 2]}, "`smoothing`"),
        ({"periods": [3, 3]}, "`periods`"),
        ({"error": -1}, "`error`"),
        ({"error": np.ones(3)}, "`error`.*one for each"),
        ({"error": -np.ones(len(X))}, "negative standard errors"),
        ({"covariates": ["x", "x"]}, "same name"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        table().spectral.fit_yz(**options)


def test_bare_arrays_are_told_how_to_get_labels():
    with pytest.raises(TypeError, match="DataArray"):
        xspectral.fit_yz(Y)


@pytest.mark.parametrize("method", ["fit_yz", "fit_hhc", "pair_sums", "empirical_variogram"])
@pytest.mark.parametrize("null", [-9999, 9.97e36])
def test_a_null_is_reported_at_the_callers_line(method, null):
    with pytest.warns(xspectral.SpectralWarning) as caught:
        getattr(table(y=np.append(Y[1:], null)).spectral, method)()
    (warning,) = (w for w in caught if "undeclared null" in str(w.message))
    assert "'gravity'" in str(warning.message)
    assert warning.filename == __file__


def test_a_null_in_other_data_is_reported():
    fitted = fit(CLEAN)
    with pytest.warns(xspectral.SpectralWarning, match="undeclared null"):
        fitted.krige(1.0, data=table(y=np.append(Y[1:], -9999)))


def test_columns_may_have_numbers_for_names():
    ds = pd.DataFrame(np.column_stack([X, Y, 2 * Y])).to_xarray()
    field = fit(ds, 1, coord=0).krige([3.0], data=ds)
    assert_same(field.prediction, fit(CLEAN).krige([3.0]).prediction)


def test_errors_come_as_a_name_an_array_or_a_number():
    ds = table().assign(sigma=("row", np.full(len(X), 0.2)))
    expected = answers(fit(ds, error="sigma"))
    for error in (0.2, ds.sigma, ds.sigma.values, list(ds.sigma.values)):
        assert_same(answers(fit(ds, "gravity", error=error)), expected)
    assert not np.allclose(answers(fit(ds, "gravity")), expected)


def test_labelled_errors_are_matched_by_label():
    error = 0.1 + CLEAN.x / 500
    assert_same(answers(fit(CLEAN, error=error[::-1])), answers(fit(CLEAN, error=error.values)))


@pytest.mark.parametrize("label", [table, lambda x, y: xr.DataArray(y, {"x": x})])
def test_a_fit_is_immutable_and_leaves_its_input_alone(label):
    x, y = X.copy(), Y.copy()
    ds = label(x, y)
    before, fitted = ds.copy(deep=True), fit(ds)
    expected = answers(fitted)
    xr.testing.assert_identical(ds, before)
    x[:], y[:] = 0, 0
    for result in (fitted.params, fitted.to_dataset(), fitted.cross_validate().reset_coords()):
        for variable in result.data_vars.values():
            variable.values[...] = 0
    np.testing.assert_array_equal(answers(fitted), expected)
    with pytest.raises(AttributeError):
        fitted.params = None


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda fitted: pickle.loads(pickle.dumps(fitted))]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_can_be_pickled(clone, lazy):
    fitted = fit(table().chunk(70) if lazy else table())
    np.testing.assert_array_equal(answers(clone(fitted)), answers(fitted))


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("x", [X, np.datetime64("2020", "ns") + (X * 1e12).astype("m8[ns]")])
def test_a_fit_reads_each_chunk_at_most_twice(refine, x):
    (lazy_x, x_reads), (lazy_y, y_reads) = counted(x, 50), counted(Y, 50)
    fitted = fit(table(lazy_x, lazy_y), refine=refine)
    assert len(x_reads) == len(y_reads) == 4
    assert max(*x_reads.values(), *y_reads.values()) <= 2
    before = x_reads.total() + y_reads.total()
    field = fitted.krige(x[:5])
    assert field.prediction.chunks is not None
    assert x_reads.total() + y_reads.total() == before


def test_a_coordinate_of_one_value_is_no_candidate():
    assert_same(answers(fit(record().expand_dims(depth=[5.0]))), answers(fit(record())))


def test_the_largest_lag_may_come_first_for_a_data_array():
    variogram = record().spectral.empirical_variogram
    xr.testing.assert_identical(variogram(5.0), variogram(max_lag=5.0))


@pytest.mark.parametrize("option", ["smoothing", "max_lag"])
def test_options_that_the_default_fit_ignores_are_warned_of(option):
    with pytest.warns(xspectral.SpectralWarning, match="refine=False"):
        record().spectral.fit_yz(**{option: 2.0})


@pytest.mark.parametrize("function", [xspectral.fit_yz, xspectral.fit_hhc, xspectral.fit_cross])
def test_every_option_of_a_fit_reaches_its_request(function):
    options = set(inspect.signature(function).parameters)
    options -= {"obj", "first", "second", "data", "refine"}
    assert options <= {field.name for field in dataclasses.fields(Request)}
