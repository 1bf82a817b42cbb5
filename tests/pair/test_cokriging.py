"""Cokriging against a dense solve of covariances that are read from the fit's curves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.simulated_pairs import delayed, fit
from xspectral._chunked.pair.cokriging import cokrige
from xspectral._chunked.record import Record, Source
from xspectral._pair import cokriging

AT = np.array([-9.0, 3.3, 50.0, 117.7, 199.0, 204.0])


@cache
def fitted():
    records = delayed((150, 60))
    return records, fit(*records, trend=("constant", "linear"), adaptive=False)._fitted.estimates[0]


def with_a_line(pair, decay_rate):
    """Add a shared line, and make the second record smooth enough to have slopes."""
    line = np.array([[0.3, 0.9, 0.03, 2.0]])
    first, second = (replace(r, model=replace(r.model, lines=line)) for r in pair.records)
    second = replace(second, model=replace(second.model, decay_rate=decay_rate))
    weights = np.vstack([pair.cross.weights, [0.1, -0.2]])
    weights[-5:-1] = 0
    return replace(
        pair, first=first, second=second, cross=replace(pair.cross, weights=weights, lines=line)
    )


def dense(pair, records, at, weights):
    """Krige the sums of `weights` times the second record at each row of `at`."""

    def own(record, a, b):
        return record.model.covariance((a[:, None] - b).ravel()).reshape(len(a), len(b))

    (x, u), flat = (record.x.values for record in records), at.ravel()
    noise = [r.model.nugget * np.eye(len(v)) for r, v in zip(pair.records, (x, u), strict=True)]
    between = pair.cross.covariance(u[:, None] - x)
    matrix = np.block(
        [
            [own(pair.first, x, x) + noise[0], between.T],
            [between, own(pair.second, u, u) + noise[1]],
        ]
    )
    design = np.block(
        [[np.ones((len(x), 1)), np.zeros((len(x), 2))], [np.column_stack([0 * u, 1 + 0 * u, u])]]
    )
    system = np.block([[matrix, design], [design.T, np.zeros((3, 3))]])
    sides = [pair.cross.covariance(flat[:, None] - x), own(pair.second, flat, u)]
    sides = weights @ np.column_stack([*sides, 0 * flat, 1 + 0 * flat, flat]).reshape(*at.shape, -1)
    solved = np.linalg.solve(system, sides.T)
    prior = weights @ own(pair.second, at[0], at[0]) @ weights
    return np.concatenate(records) @ solved[:-3], prior - np.sum(sides.T * solved, axis=0)


def sources(records):
    return tuple(Source(Record(record.x.values, record.values)) for record in records)


@pytest.mark.parametrize(
    ("options", "offsets", "weights"),
    [
        ({}, [0], [1]),
        ({"derivative": 1}, [-1e-3, 1e-3], [-500, 500]),
        ({"block": 12.0}, (np.arange(60) - 29.5) / 5, np.full(60, 1 / 60)),
    ],
    ids=["values", "slopes", "means"],
)
def test_a_short_pair_is_kriged_as_by_a_dense_solve(options, offsets, weights):
    records, pair = fitted()
    pair = with_a_line(pair, 6.0)
    expected = dense(pair, records, AT[:, None] + offsets, np.array(weights))
    found = cokrige(pair, 0, sources(records), AT, **options)
    np.testing.assert_allclose(found, expected, rtol=3e-3, atol=1e-3)


def test_tiles_come_close_to_the_exact_answer_whatever_the_chunks(monkeypatch):
    pair, records = fitted()[1], delayed((1500, 400), 1500, seed=1)
    at = np.random.default_rng(0).uniform(-5, 1505, 300)
    exact, variance = cokrige(pair, 0, sources(records), at)
    monkeypatch.setattr(cokriging, "EXACT_POINTS", 0)
    tiled = cokrige(pair, 0, sources(records), at)
    assert np.mean((tiled[0] - exact) ** 2 / variance) < 0.005
    np.testing.assert_allclose(tiled[1], variance, rtol=0.03)

    monkeypatch.setattr("xspectral._chunked.record.PIECE_POINTS", 300)
    monkeypatch.setattr("xspectral._chunked.kriging.sections.EXACT_POINTS", 0)
    whole = cokrige(pair, 0, sources(records), at)
    lazy = tuple(Source(Record(r.x.values, r.chunk(x=170).data)) for r in records)
    np.testing.assert_allclose(np.stack(cokrige(pair, 0, lazy, at)).compute(), whole, atol=1e-9)
