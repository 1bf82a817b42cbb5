"""Loops over lanes, compiled and as plain Python, against NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xspectral._base import elementary, lanes
from xspectral._base.lanes import WIDTH, in_lanes
from xspectral._linear import cholesky as linear

RNG = np.random.default_rng(0)


def arithmetic(first, second, out):
    a, b, found = in_lanes(first), in_lanes(second), in_lanes(out)
    for i in range(len(a)):
        kept = a[i]
        kept += 1
        found[0, i] = -a[i] * b[i] - 2 / kept + abs(b[i]) * 0.5
        found[1, i] = lanes.where(a[i] < b[i], lanes.larger(a[i], 0.0), lanes.smaller(0.1, b[i]))
        found[2, i] = lanes.sqrt(abs(a[i])) + lanes.floor(b[i]) + lanes.numbers()
        exponent, rest = lanes.split(abs(a[i]))
        found[3, i], found[4, i] = rest, rest * lanes.power_of_two(exponent)
        found[5, i] = lanes.spread(lanes.total(a[i]))


def gather_and_scatter(table, rows, out):
    for i in range(len(rows)):
        row = in_lanes(rows)[i]
        lanes.add_to_rows(out, row, lanes.rows_at(table, 4 - row))


BOTH_WAYS = pytest.mark.parametrize("prepare", [numba.njit, lambda f: f], ids=["compiled", "plain"])


@BOTH_WAYS
def test_arithmetic_is_that_of_each_number(prepare):
    (a, b), found = 30 * RNG.normal(size=(2, 5, WIDTH)), np.empty((6, 5, WIDTH))
    prepare(arithmetic)(a, b, found)
    assert_allclose(found[0], -a * b - 2 / (a + 1) + np.abs(b) / 2)
    assert_array_equal(found[1], np.where(a < b, np.maximum(a, 0), np.minimum(b, 0.1)))
    assert_allclose(found[2], np.abs(a) ** 0.5 + np.floor(b) + np.arange(WIDTH))
    assert ((found[3] >= 1) & (found[3] < 2)).all()
    assert_array_equal(found[4], np.abs(a))
    assert_allclose(found[5], a.sum(axis=1, keepdims=True) + 0 * a)


@BOTH_WAYS
def test_each_lane_reads_and_adds_to_its_own_row(prepare):
    table, rows = RNG.normal(size=(5, WIDTH)), RNG.integers(0, 5, (3, WIDTH))
    prepare(gather_and_scatter)(table, rows.astype(float), found := np.zeros(table.shape))
    assert_allclose(found, table[::-1] * np.bincount(rows.ravel(), minlength=5)[:, None])


def test_elementary_functions_are_exact_to_rounding():
    @numba.njit
    def both(values, out):
        given, found = in_lanes(values), in_lanes(out)
        for i in range(len(given)):
            found[0, i] = elementary.exp(given[i])
            found[1, i] = elementary.log(found[0, i])

    values, found = np.linspace(-700, 700, 500 * WIDTH), np.empty((2, 500, WIDTH))
    both(values, found)
    assert_allclose(found[0].ravel(), np.exp(values), rtol=1e-12)
    assert_allclose(found[1], np.log(found[0]), rtol=1e-14, atol=1e-15)
    for angles in (values[:9].reshape(3, 3), values / 100, values[:0]):
        assert_allclose(elementary.waves(angles), np.exp(1j * angles), atol=1e-12)


@pytest.mark.parametrize("count", [1, 8, 13])
def test_grouping_is_undone(count):
    items = RNG.normal(size=(count, 3, 2))
    assert_array_equal(lanes.ungrouped(lanes.grouped(items))[:count], items)


@pytest.mark.parametrize("size", [4, 20])
def test_whitening_gives_the_inverse_of_choleskys_factor(size):
    roots = RNG.normal(size=(WIDTH, size, 2 * size))
    matrices = roots @ roots.transpose(0, 2, 1)
    (found,), floors = lanes.grouped(np.eye(size)[None]), np.full((size, WIDTH), 1e-9)
    linear.whiten(lanes.grouped(matrices)[0], floors, found, lanes.empty(4, 4))
    assert_allclose(found.T, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)
