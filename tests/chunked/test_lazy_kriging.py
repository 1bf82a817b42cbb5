"""Kriging, cross-validation and simulation give the same answer however their input is chunked."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.predict.dense import estimate_of, matern, poisson, source_of
from xspectral._base.options import TrendTerms
from xspectral._chunked import record
from xspectral._chunked.kriging.prediction import krige
from xspectral._chunked.kriging.simulation import simulate
from xspectral._chunked.kriging.validation import cross_validate

ESTIMATE = estimate_of(matern(4, 30, 0.5), TrendTerms(2))
OPERATIONS = {
    "values": lambda source, at: krige(ESTIMATE, 0, source, at),
    "blocks": lambda source, at: krige(ESTIMATE, 0, source, at, block=700.0),
    "slopes": lambda source, at: krige(ESTIMATE, 0, source, at, derivative=1),
    "simulation": lambda source, at: [simulate(ESTIMATE, 0, source, at, size=2, seed=1)],
    "leave-one-out": lambda source, at: cross_validate(ESTIMATE, 0, source),
    "leave-a-gap-out": lambda source, at: cross_validate(ESTIMATE, 0, source, gap=5.0),
}


def falling_record(count):
    x = np.round(poisson(count), 1)[::-1]
    y = np.sin(x / 30) + np.random.default_rng(0).normal(size=count) + 30 * (np.arange(count) == 99)
    y[::97] = np.nan
    return x, y


def refuse_to_compute(*arguments, **options):
    raise AssertionError("Something was computed.")


def assert_same(lazy, expected):
    for found, wanted in zip(dask.compute(*lazy), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("count", [150, 2300])
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_record_of_one_piece_is_not_read_until_the_answer_is(name, count):
    (x, y), at = falling_record(count), np.array([70.0, np.nan, -3.0, 140.0, 70.0])
    with dask.config.set(scheduler=refuse_to_compute):
        source = source_of(da.from_array(x, count // 3), da.from_array(y, count // 4))
        lazy = OPERATIONS[name](source, da.from_array(at, 2))
    assert_same(lazy, OPERATIONS[name](source_of(x, y), at))


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_record_of_many_pieces_gives_the_same_answer(monkeypatch, name):
    count = 5000 if name == "leave-a-gap-out" else 48_000
    x, y = falling_record(count)
    at = np.r_[x[:: count // 8], x[count // 8 - 1 :: count // 8] + 0.01, -50, np.nan]
    expected = OPERATIONS[name](source_of(x, y), at)
    monkeypatch.setattr(record, "PIECE_POINTS", count // 8)
    source = source_of(da.from_array(x, count // 8), da.from_array(y, count // 8))
    assert_same(OPERATIONS[name](source, da.from_array(at, 7)), expected)
    if name == "values":
        assert_same(OPERATIONS[name](source, at), expected)


def test_lazy_targets_and_covariates_of_a_record_in_memory():
    x, at = poisson(100), np.linspace(0, 100, 9)
    estimate, source = estimate_of(matern(), TrendTerms(1, (), 1)), source_of(x, x, None, [x**2])
    lazy = krige(estimate, 0, source, da.from_array(at, 4), covariates=[da.from_array(at**2, 5)])
    assert lazy[0].chunks == ((4, 4, 1),)
    assert_same(lazy, krige(estimate, 0, source, at, covariates=[at**2]))


def test_no_targets_and_chunks_without_a_valid_row():
    x, y = poisson(40), np.where(np.arange(40) < 20, np.nan, 1.0 * np.arange(40) % 7)
    source = source_of(da.from_array(x, 10), da.from_array(y, 10))
    assert krige(ESTIMATE, 0, source, np.empty(0))[0].compute().shape == (0,)
    assert_same(cross_validate(ESTIMATE, 0, source), cross_validate(ESTIMATE, 0, source_of(x, y)))


def test_the_graph_is_linear_in_the_chunks_and_holds_no_data(monkeypatch):
    monkeypatch.setattr(record, "PIECE_POINTS", 30_000)

    def graph(chunks):
        x = da.arange(30_000.0 * chunks, chunks=30_000)
        return dict(krige(ESTIMATE, 0, source_of(x, da.sin(x)), x + 0.5)[0].dask)

    small, large = graph(5), graph(15)
    assert len(large) < 3.3 * len(small)
    assert len(pickle.dumps(large)) < 15 * 30_000
