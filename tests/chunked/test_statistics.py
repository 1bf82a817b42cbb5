import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr

import xspectral
from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.options import Options, TrendTerms
from xspectral._chunked import record as record_module
from xspectral._chunked.fitting import statistics
from xspectral._chunked.fitting.statistics import pair_sums, variogram
from xspectral._chunked.record import Record, Source


def source(x, y, chunk=None):
    columns = [dask.array.from_array(c, chunk) if chunk else c for c in (x, y)]
    return Source(Record(*columns))


def awkward_record(size=150):
    """Unsorted, with repeated locations, a dense cluster and a gap."""
    random = np.random.default_rng(0)
    parts = [random.uniform(0, 30, size // 3), random.normal(12, 0.1, size // 3)]
    x = np.concatenate([*parts, random.integers(70, 90, size // 3)])
    return random.permutation(x), 5 + random.normal(size=len(x))


def labelled():
    x, y = awkward_record()
    return xr.DataArray(y, {"x": x})


def all_pair_sums(x, y, step):
    nodes = np.rint((x - x.min()) / step).astype(int)
    lags = nodes[:, None] - nodes
    return np.bincount(lags[lags >= 0], np.outer(y, y)[lags >= 0]), np.bincount(lags[lags >= 0])


def all_pair_variogram(x, y, edges, estimator="classical"):
    i, j = np.triu_indices(len(x), 1)
    lags, differences = np.abs(x[i] - x[j]), np.abs(y[i] - y[j])
    counts = np.histogram(lags, edges)[0]

    def mean(values):
        bins = np.minimum(np.digitize(lags, edges), len(edges) - (lags <= edges[-1]))
        return np.bincount(bins, values, len(edges) + 1)[1:-1] / np.where(counts, counts, np.nan)

    if estimator == "classical":
        return mean(lags), mean(differences**2) / 2, counts
    return mean(lags), mean(differences**0.5) ** 4 / (2 * (0.457 + 0.494 / counts)), counts


@pytest.fixture(params=[(None, 2**20), (None, 1), (1, 4), (37, 40)], ids=str)
def chunk(request, monkeypatch):
    chunk, piece = request.param
    monkeypatch.setattr(record_module, "PIECE_POINTS", piece)
    return chunk


@pytest.mark.parametrize(("cutoff", "max_lag"), [(0.9, None), (7.3, None), (7.3, 3.0), (7.3, 0.1)])
def test_pair_sums_match_all_pairs(chunk, cutoff, max_lag):
    x, y = awkward_record()
    found = pair_sums(source(x, y, chunk), Options(cutoff=cutoff, max_lag=max_lag))
    sums, counts = all_pair_sums(x, y - y.mean(), np.pi / cutoff)
    kept = slice(None if max_lag is None else int(max_lag * cutoff / np.pi) + 1)
    np.testing.assert_array_equal(found.counts, counts[kept])
    np.testing.assert_allclose(found.sums, sums[kept], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(found.lag, np.arange(len(counts))[kept] * np.pi / cutoff)


@pytest.mark.parametrize("max_lag", [1.0, 7.0, 40.0])
def test_pair_sums_cross_blocks_of_nodes_and_gaps(max_lag):
    x, y = awkward_record(300)
    options = Options(cutoff=2.9, max_lag=max_lag, trend=TrendTerms(0))
    found, expected = pair_sums(source(x, y), options), all_pair_sums(x, y, np.pi / 2.9)
    np.testing.assert_allclose(found[1:], np.array(expected)[:, : len(found.lag)], atol=1e-8)


@pytest.mark.parametrize("estimator", ["classical", "cressie-hawkins"])
@pytest.mark.parametrize("edges", [[0, 0.5, 2, 5], [0.05, 1], [1e-4, 1e-3, 0.1, 45, 200]])
def test_variogram_matches_all_pairs(chunk, edges, estimator):
    x, y = awkward_record()
    found = variogram(source(x, y, chunk), bins=edges, estimator=estimator)
    lag, semivariance, counts = all_pair_variogram(x, y, np.array(edges), estimator)
    np.testing.assert_array_equal(found.counts, counts)
    np.testing.assert_allclose(found.semivariance, semivariance, rtol=1e-10)
    np.testing.assert_allclose(found.lag, lag, rtol=1e-10)


def test_dense_clusters_at_very_different_levels_lose_no_precision():
    random = np.random.default_rng(1)
    x = np.concatenate([random.random(900), 50 + random.random(900)])
    y = 1e6 * (x > 10) + np.sin(x) + 1e-3 * random.normal(size=len(x))
    found = variogram(source(x, y), max_lag=0.6, bins=6)
    np.testing.assert_allclose(found[1:4], all_pair_variogram(x, y, found.edges), rtol=1e-10)


def test_a_cluster_of_half_a_million_points_has_all_its_pairs_counted():
    random = np.random.default_rng(2)
    x, y = random.random(500_000), random.normal(size=500_000)
    found = variogram(source(x, y), max_lag=1.0, bins=4)
    assert found.counts.sum() == len(x) * (len(x) - 1) // 2
    mean = np.average(found.semivariance, weights=found.counts)
    assert mean == pytest.approx(y.var(ddof=1), rel=1e-9)


@pytest.mark.parametrize(("offset", "unit"), [(0, 0.1), (5e6, 0.1), (-7.3, 1 / 3), (0, 1e-12)])
def test_ties_on_a_regular_grid_ignore_offset_and_unit(offset, unit):
    x, y = np.arange(200.0), np.random.default_rng(3).normal(size=200)
    plain, moved = source(x, y), source(offset + unit * x, y)
    for max_lag, bins in [(20, 20), (150, 3)]:
        found = variogram(moved, max_lag=max_lag * unit, bins=bins)
        expected = all_pair_variogram(x, y, np.linspace(0, max_lag, bins + 1))
        np.testing.assert_allclose(found[2:4], expected[1:], rtol=1e-10)
    np.testing.assert_array_equal(variogram(moved).counts, 200 - np.arange(1, 21))
    halved = pair_sums(moved, Options(cutoff=np.pi / (2 * unit)))
    np.testing.assert_allclose(halved[1:], pair_sums(plain, Options(cutoff=np.pi / 2))[1:])


@pytest.mark.parametrize("far", [-1e9, 1e12])
def test_a_far_off_point_costs_no_memory_and_leaves_the_grid_alone(far):
    x, y = np.arange(500.0), np.random.default_rng(4).normal(size=501)
    near = pair_sums(source(x, y[:-1]), Options(trend=TrendTerms(0)))
    tracemalloc.start()
    found = pair_sums(source(np.append(x, far), y), Options(trend=TrendTerms(0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert found.lag[1] == 1
    np.testing.assert_allclose(found.sums[1:500], near.sums[1:], atol=1e-10)
    assert not found.sums[500:].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 0}, "whole number"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 10**10}, "1,000,000"),
        ({"bins": [0, 2, 1]}, "rise"),
        ({"bins": [-1, 2]}, "from zero"),
        ({"bins": [0, np.inf]}, "finite"),
        ({"bins": [0, 1], "max_lag": 3}, "Leave max_lag out"),
        ({"max_lag": -1}, "above 0"),
        ({"estimator": "robust"}, "cressie-hawkins"),
    ],
)
def test_bad_variogram_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        xspectral.empirical_variogram(labelled(), **arguments)


def test_only_chunked_records_have_a_limit_on_their_lags(monkeypatch):
    monkeypatch.setattr(statistics, "SORT_LIMIT", 50)
    x, y = awkward_record()
    assert variogram(source(x, y), max_lag=100).counts.sum() == 150 * 149 // 2
    with pytest.raises(ValueError, match="more than 50 points"):
        variogram(source(x, y, 40), max_lag=100)


def test_what_cannot_be_computed_is_refused():
    x, y = awkward_record()
    with pytest.raises(ValueError, match="The limit is 4096"):
        pair_sums(source(x, y), Options(cutoff=1e12))
    with pytest.raises(ValueError, match="4,194,304 lags"):
        pair_sums(source(np.append(x[1:], 1e9), y), Options(max_lag=1e9))
    with pytest.raises(DataError, match="far-off"):
        pair_sums(source(np.append(x[1:], -1e30), y), Options())
    with pytest.raises(ValueError, match="'zero', 'constant'"):
        xspectral.pair_sums(labelled(), trend="linear")
    with pytest.raises(EmptySeriesError, match="too few"):
        variogram(source(x[:1], y[:1]))
