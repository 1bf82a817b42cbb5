import dask.array
import numpy as np
import pytest

from xspectral._base.errors import DataError
from xspectral._base.points import Points
from xspectral._chunked import record as record_module
from xspectral._chunked.record import Record, Source, survey
from xspectral._chunked.tasks import evaluate


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(record_module, "PIECE_POINTS", 8)


def awkward_columns(order):
    """Many ties, one of them longer than a piece, and a run of NaN longer than a chunk."""
    rng = np.random.default_rng(0)
    x = np.sort(np.concatenate([rng.integers(0, 40, 70), np.full(20, 17)])).astype(float)
    y, errors, covariate = rng.normal(size=90), rng.random(90), rng.normal(size=90)
    y[5:20], x[80], errors[70], covariate[75] = np.nan, np.nan, np.nan, np.nan
    index = {"rising": slice(None), "falling": slice(None, None, -1)}.get(
        order, rng.permutation(90)
    )
    return [column[index] for column in (x, y, errors, covariate)]


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
@pytest.mark.parametrize("chunk", [None, 1, 7, 90])
def test_pieces_are_the_sorted_valid_record(order, chunk):
    x, y, errors, covariate = columns = awkward_columns(order)
    expected = np.array(sorted(row for row in zip(*columns, strict=True) if np.isfinite(row).all()))
    if chunk:
        x, y = dask.array.from_array(x, chunk), dask.array.from_array(y, chunk + 4)
    record = Record(x, y, errors, (covariate,))
    found = survey(record)
    whole, *parts = evaluate(Source(record).points(), *(piece.points for piece in found.pieces))

    for points in (whole, Points.concatenate(parts)):
        np.testing.assert_array_equal(points.x, expected[:, 0])
        # The order within a location is shuffled, in a way that the input's order does not change.
        np.testing.assert_array_equal(points.y, Source(Record(*expected.T[:3])).points().y)
        table = np.column_stack([points.x, points.y, points.error_variance, points.covariates])
        np.testing.assert_array_equal(sorted(table.tolist()), expected)
    offset, stop = 0, -np.inf
    for piece, points in zip(found.pieces, parts, strict=True):
        assert (piece.offset, piece.count) == (offset, len(points))
        assert stop < piece.start == points.x[0]
        offset, stop = offset + len(points), points.x[-1]
        assert piece.stop == stop

    summary, locations, values = found.summary, np.unique(expected[:, 0]), np.sort(expected[:, 1])
    assert (summary.count, summary.locations) == (len(expected), len(locations))
    assert summary.average == pytest.approx(values.mean(), rel=1e-12)
    assert summary.variance == pytest.approx(values.var(), rel=1e-12)
    assert summary.error_variance == pytest.approx(expected[:, 2].mean(), rel=1e-12)
    assert summary.lowest == (values[0], 1, values[1])
    assert summary.highest == (values[-1], 1, values[-2])
    assert [gap.width for gap in summary.widest_gaps] == list(np.sort(np.diff(locations))[:-9:-1])


@pytest.mark.parametrize("length", [0, 5])
@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array])
def test_a_record_with_no_valid_point_has_no_piece(length, wrap):
    found = survey(Record(wrap(np.arange(float(length))), wrap(np.full(length, np.nan))))
    assert (found.summary.count, found.pieces) == (0, ())


def test_only_unsorted_chunked_records_have_a_size_limit(monkeypatch):
    monkeypatch.setattr(record_module, "SORT_LIMIT", 20)
    x = np.arange(30.0)
    shuffled = np.random.default_rng(1).permutation(x)
    assert survey(Record(shuffled, x)).summary.count == 30
    assert survey(Record(dask.array.from_array(x[::-1], 4), x)).summary.count == 30
    with pytest.raises(DataError, match="sortby"):
        survey(Record(dask.array.from_array(shuffled, 4), x))


def test_tidy_input_is_not_copied_and_a_source_is_surveyed_once():
    x = np.arange(30.0)
    source = Source(Record(x, np.sin(x)))
    assert all(np.shares_memory(piece.points.x, x) for piece in source.survey.pieces)
    assert source.survey is source.survey
