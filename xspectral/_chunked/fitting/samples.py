"""Bounded parts of a record of any size: its sample for a fit, and excerpts to draw."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np

from xspectral._base.options import Options
from xspectral._base.points import Points
from xspectral._chunked.arrays import computed, is_lazy
from xspectral._chunked.record import Piece, Survey
from xspectral._chunked.tasks import each, evaluate, in_threads, reduce
from xspectral._fit.spectrum.problem import Problem
from xspectral._statistics.sample import Sample, draw, merge
from xspectral._statistics.summary import Summary


def samples_of(surveys: Sequence[Survey]) -> tuple[Sample, ...]:
    samples = []
    for survey in surveys:
        count, landmarks = survey.summary.count, survey.summary.landmarks
        jobs = [(piece.points, piece.offset, count, landmarks) for piece in survey.pieces]
        samples.append(reduce(draw, merge, jobs))
    return evaluate(*samples)


def in_hand(survey: Survey, sample: Sample) -> Survey:
    """Spare another read where the sample holds the whole record."""
    points, summary = sample.points, survey.summary
    return survey_of(points, summary) if len(points) == summary.count else survey


def survey_of(points: Points, summary: Summary) -> Survey:
    """Return the survey of a whole record that is in memory."""
    return Survey(summary, (Piece(0, summary.count, summary.start, summary.stop, points),))


def problem_of(surveys: Sequence[Survey], samples: Sequence[Sample], options: Options) -> Problem:
    return Problem.of(samples, [survey.summary for survey in surveys], options, in_threads)


def excerpt(survey: Survey, stride: int, most: int) -> Points:
    """Return every `stride`-th point; if those exceed `most`, the first of them in each piece."""
    share = most / survey.summary.count
    jobs = [
        (piece.points, -piece.offset % stride, stride, int(np.ceil(share * piece.count)))
        for piece in survey.pieces
    ]
    (parts,) = evaluate(each(_thin, jobs))
    return Points.concatenate(parts)


def thinned_and_flagged(columns: list[Any], flags: Any, most: int, also: Any) -> tuple[Any, ...]:
    """Compute about `most` evenly spread rows of the columns, the flagged rows, and `also`."""
    if is_lazy(flags):
        columns = [dask.array.asarray(column).rechunk(flags.chunks) for column in columns]
    stride = max(len(flags) // most, 1)
    return computed([c[::stride] for c in columns], [c[flags] for c in columns], also)


def _thin(points: Points, first: int, stride: int, count: int) -> Points:
    # An index array makes a copy, so that the piece itself can be freed.
    return points[np.arange(first, len(points), stride)[:count]]
