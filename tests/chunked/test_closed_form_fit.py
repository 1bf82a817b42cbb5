from collections import Counter

import dask.array
import numpy as np
import pytest
from scipy.special import zeta

from xspectral._base.errors import EmptySeriesError
from xspectral._base.options import Options, TrendTerms
from xspectral._chunked import record as record_module
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.record import Record, Source

OMEGA = np.linspace(0, 6, 61)


def exponential_process(x, seed=0, scale=1.0):
    y = np.random.default_rng(seed).normal(size=len(x))
    for i, kept in enumerate(np.exp(-np.diff(x) / scale), start=1):
        y[i] = kept * y[i - 1] + np.sqrt(1 - kept**2) * y[i]
    return y


def poisson_record(size, seed=0, scale=1.0):
    x = np.sort(np.random.default_rng([seed, 1]).uniform(0, size, size))
    return x, exponential_process(x, seed, scale)


def closed_form(*columns, **options):
    return fit([Source(Record(*columns))], Options(**{"method": "closed_form", **options}))


def pairs_by_hand(x, y, cutoff):
    nodes = np.rint((x - x.min()) * cutoff / np.pi).astype(int)
    lags = nodes[:, None] - nodes
    return np.bincount(lags[lags >= 0], np.outer(y, y)[lags >= 0]), np.bincount(lags[lags >= 0])


def spectrum_by_hand(sums, counts, cutoff, smoothing, rate=None):
    k, u = np.arange(len(sums)), OMEGA / cutoff
    c = sums / (counts + 2 * (k * np.pi) ** 2 * smoothing)

    def spline(u):
        return (2 * np.cos(np.pi * np.outer(u, k)) @ c - c[0]) / (2 * cutoff)

    def aliases(u):
        return 2**-rate * (zeta(rate, 1 + u / 2) + zeta(rate, 1 - u / 2))

    if rate is None:
        return np.where(u <= 1, np.maximum(spline(u), 0), 0)
    scale = spline(1) / (1 + aliases(1))
    band = np.maximum(spline(u) - scale * aliases(np.minimum(u, 1)), 0)
    return np.where(u <= 1, band, scale * np.maximum(u, 1) ** -rate)


@pytest.mark.parametrize("rate", [1.05, 2.0, 2.95, None])
@pytest.mark.parametrize("smoothing", [0.05, 4.0])
def test_the_spectrum_is_the_papers(rate, smoothing):
    x, y = poisson_record(400, seed=2)
    method = "closed_form" if rate else "hhc"
    found = closed_form(x, y, method=method, cutoff=2.75, smoothing=smoothing, decay_rate=rate)
    expected = spectrum_by_hand(*pairs_by_hand(x, y - y.mean(), 2.75), 2.75, smoothing, rate)
    np.testing.assert_allclose(found.model.spectrum(OMEGA), expected, atol=1e-11)


def test_noise_leaves_only_the_products_of_points_with_themselves():
    x, y = poisson_record(400, seed=2)
    errors = np.linspace(0, 0.04, 400)
    options = {"cutoff": 2.75, "smoothing": 4.0, "decay_rate": 2.0, "nugget": 0.03}
    model = closed_form(x, y, errors, **options).model
    sums, counts = pairs_by_hand(x, y - y.mean(), 2.75)
    sums[0] -= 400 * 0.03 + errors.sum()
    np.testing.assert_allclose(
        model.spectrum(OMEGA), spectrum_by_hand(sums, counts, 2.75, 4.0, 2.0)
    )
    assert model.nugget == 0.03


def test_pooled_records_add_their_pairs_about_their_own_means():
    records = [poisson_record(200, seed) for seed in range(3)]
    sources = [Source(Record(x + 7.7 * i, y + 9 * i)) for i, (x, y) in enumerate(records)]
    found = fit(sources, Options("closed_form", cutoff=2.75, smoothing=4.0, decay_rate=2.0))
    total = np.zeros((2, 200))
    for x, y in records:
        pairs = np.array(pairs_by_hand(x, y - y.mean(), 2.75))
        total[:, : pairs.shape[1]] += pairs
    np.testing.assert_allclose(
        found.model.spectrum(OMEGA), spectrum_by_hand(*total, 2.75, 4.0, 2.0)
    )


def test_the_trend_is_subtracted():
    x, y = poisson_record(400)
    flat, tilted = (closed_form(x, v, trend=TrendTerms(2)).model for v in (y, y + 3 * x))
    np.testing.assert_allclose(tilted.spectrum(OMEGA), flat.spectrum(OMEGA), rtol=1e-7)


def test_the_smoothing_minimises_its_criterion():
    x, y = poisson_record(600, scale=3.0)
    sums, counts = np.array(pairs_by_hand(x, y - y.mean(), np.pi))[:, 1:]
    k = np.flatnonzero(counts) + 1
    candidates = np.geomspace(1e-2, 1e3, 2000)
    a = counts[k - 1] / (counts[k - 1] + 2 * (k * np.pi) ** 2 * candidates[:, None])
    scores = (1 - a) ** 2 @ (sums[k - 1] ** 2 / counts[k - 1]) / (1 - 1.4 * a.mean(axis=1)) ** 2
    found = closed_form(x, y, cutoff=np.pi).diagnostics["smoothing"]
    assert found == pytest.approx(candidates[scores.argmin()], rel=0.01)


def locations(sampling):
    random, regular = np.random.default_rng(5), np.arange(6000.0)
    return {
        "regular": regular,
        "nearly regular": regular + random.uniform(-0.05, 0.05, 6000),
        "jittered": regular + random.uniform(-0.45, 0.45, 6000),
        "thinned": regular[random.random(6000) < 0.7],
        "poisson": random.uniform(0, 6000, 6000),
        "clustered": np.repeat(random.uniform(0, 1e6, 60), 100) + random.normal(0, 5, 6000),
        "repeated": np.repeat(regular[:2000], 3),
    }[sampling]


@pytest.mark.parametrize(
    "sampling",
    ["regular", "nearly regular", "jittered", "thinned", "poisson", "clustered", "repeated"],
)
def test_the_default_lags_find_the_decay_rate(sampling):
    x = np.sort(locations(sampling))
    found = closed_form(x, exponential_process(x, scale=30.0))
    assert found.model.decay_rate == pytest.approx(2, abs=0.13)
    assert found.diagnostics["decay_rate_in_range"]


@pytest.mark.parametrize("max_lag", [None, 6.0])
@pytest.mark.parametrize("known_as", ["nugget", "error"])
def test_known_noise_does_not_read_as_roughness(known_as, max_lag):
    x = np.arange(20000.0)
    y = exponential_process(x, scale=50.0) + 0.2 * np.random.default_rng(9).normal(size=len(x))
    assert closed_form(x, y, max_lag=max_lag).model.decay_rate < 1.7
    errors, nugget = (None, 0.04) if known_as == "nugget" else (np.full(len(x), 0.04), None)
    found = closed_form(x, y, errors, nugget=nugget, max_lag=max_lag)
    assert found.model.decay_rate == pytest.approx(2, abs=0.1)


def test_max_lag_chooses_the_lags_of_the_regression():
    x = np.arange(500.0)
    y = exponential_process(x, scale=5.0)
    logs = [np.log(np.mean((y[lag:] - y[:-lag]) ** 2)) for lag in (1, 2, 3)]
    slope = np.polyfit(np.log([1, 2, 3]), logs, 1)[0]
    assert closed_form(x, y, max_lag=3.0).model.decay_rate == pytest.approx(1 + slope)
    with pytest.raises(EmptySeriesError, match="Raise max_lag"):
        closed_form(x, y, max_lag=1.5)


def test_broken_assumptions_are_flagged_and_noted():
    x, y = poisson_record(2000)
    assert closed_form(x, y).notes == ()

    zigzag = closed_form(np.arange(2000.0), (-1.0) ** np.arange(2000) + y)
    assert zigzag.diagnostics["variogram_slope"] < 0 == zigzag.diagnostics["decay_rate_in_range"]
    assert zigzag.model.decay_rate == 1.01
    assert "not inside (0, 2)" in zigzag.notes[0]

    smooth = closed_form(x, np.sin(x / 9), nugget=0.1, smoothing=0.1)
    assert smooth.diagnostics["tail_scale_positive"] == smooth.model.tail_scale == 0
    assert smooth.diagnostics["clipped_fraction"] > 0.5
    assert any("not positive" in note for note in smooth.notes)
    assert any("clipped" in note for note in smooth.notes)

    with pytest.raises(EmptySeriesError, match="no variance left"):
        closed_form(x, y, nugget=100.0)


def test_only_a_cross_validated_smoothing_is_raised_to_keep_the_tail():
    x, y = poisson_record(250, seed=3, scale=5.0)
    chosen = closed_form(x, y, method="hhc").diagnostics["smoothing"]
    given, raised = closed_form(x, y, smoothing=chosen), closed_form(x, y)
    assert (
        given.diagnostics["tail_scale_positive"] == raised.diagnostics["tail_scale_positive"] == 0
    )
    assert given.model.tail_scale == 0 < raised.model.tail_scale
    assert any("smoothing was raised" in note for note in raised.notes)
    assert closed_form(x, y, smoothing=raised.diagnostics["smoothing"]).model.tail_scale == (
        raised.model.tail_scale
    )


@pytest.mark.parametrize("max_lag", [None, 2.0])
@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
@pytest.mark.parametrize(("chunk", "piece"), [(None, 1), (1, 3), (17, 40)])
def test_chunks_and_order_change_nothing(chunk, piece, order, max_lag, monkeypatch):
    x, y = poisson_record(90)
    columns = [np.round(x, 1), y, np.linspace(0, 0.01, 90)]
    expected = closed_form(*columns, max_lag=max_lag)
    monkeypatch.setattr(record_module, "PIECE_POINTS", piece)
    shuffle = np.random.default_rng(0).permutation(90)
    index = {"rising": slice(None), "falling": slice(None, None, -1), "shuffled": shuffle}[order]
    columns = [dask.array.from_array(c[index], chunk) if chunk else c[index] for c in columns]
    found = closed_form(*columns, max_lag=max_lag)
    assert found.diagnostics == pytest.approx(expected.diagnostics, rel=1e-9)
    np.testing.assert_allclose(found.model.spectrum(OMEGA), expected.model.spectrum(OMEGA), 1e-9)


@pytest.mark.parametrize("sampling", ["thinned", "poisson"])
@pytest.mark.parametrize(("unit", "factor"), [(0.1, 1e-12), (1000.0, -1e12)])
def test_offsets_and_units_only_rescale(sampling, unit, factor):
    x = np.sort(locations(sampling))
    y = exponential_process(x, scale=2.0)
    plain, moved = closed_form(x, y).model, closed_form(5e6 + unit * x, factor * (y + 300)).model
    rescaled = moved.spectrum(OMEGA / unit) / (unit * factor**2)
    np.testing.assert_allclose(rescaled, plain.spectrum(OMEGA), rtol=1e-5)


def test_each_chunk_is_read_twice(monkeypatch):
    monkeypatch.setattr(record_module, "PIECE_POINTS", 50)
    reads = Counter()

    def counted(block, name):
        reads[name, block[0]] += 1
        return block

    x, y = (
        dask.array.from_array(column, 40).map_blocks(counted, name, meta=column[:0])
        for name, column in zip("xy", poisson_record(400), strict=True)
    )
    closed_form(x, y)
    assert list(reads.values()) == [2] * 20


@pytest.mark.parametrize("far", [-1e9, 1e13])
def test_a_far_off_point_hardly_changes_the_fit(far):
    x, y = poisson_record(1000)
    near, found = closed_form(x, y).model, closed_form(np.append(x, far), np.append(y, 0)).model
    assert found.cutoff == pytest.approx(near.cutoff, rel=1e-12)
    assert found.decay_rate == pytest.approx(near.decay_rate, abs=1e-9)
    assert found.variance == pytest.approx(near.variance, rel=0.1)


def test_bands_and_slope_errors_cover_the_truth():
    omega, within = np.linspace(0.05, 6, 40), np.geomspace(0.3, 2, 256)
    truth, slope = 1 / (np.pi * (1 + omega**2)), np.polyfit(np.log(within), -np.log1p(within**2), 1)
    covered, widths, scores = [], [], []
    for seed in range(20):
        model = closed_form(*poisson_record(2000, seed)).model
        low, high = model.spectrum_quantiles(omega, np.array([0.025, 0.975]))
        covered.append((low <= truth) & (truth <= high))
        widths.append(high[0] - low[0])
        found, error = model.slope(0.3, 2)
        scores.append((found - slope[0]) / error)
    assert np.mean(covered) > 0.92
    assert np.median(widths) < 0.7 * truth[0]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.3
