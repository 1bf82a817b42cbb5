"""The read of each record for its bounded sample."""

from collections.abc import Sequence

from dask.delayed import Delayed

from xspectral._base.options import Options
from xspectral._base.points import Points
from xspectral._chunked.record import Piece, Survey
from xspectral._chunked.tasks import evaluate, in_threads, reduce
from xspectral._fit.spectrum.problem import Problem
from xspectral._statistics.sample import Sample, draw, merge
from xspectral._statistics.summary import Summary


def sample_of(survey: Survey) -> Sample:
    return samples_of([survey])[0]


def samples_of(surveys: Sequence[Survey]) -> tuple[Sample, ...]:
    return evaluate(*map(_sample, surveys))


def _sample(survey: Survey) -> Sample | Delayed:
    count, landmarks = survey.summary.count, survey.summary.landmarks
    return reduce(draw, merge, [(p.points, p.offset, count, landmarks) for p in survey.pieces])


def in_hand(survey: Survey, sample: Sample) -> Survey:
    """Spare another read where the sample holds the whole record."""
    points, summary = sample.points, survey.summary
    return survey_of(points, summary) if len(points) == summary.count else survey


def survey_of(points: Points, summary: Summary) -> Survey:
    """Return the survey of a whole record that is in memory."""
    return Survey(summary, (Piece(0, summary.count, summary.start, summary.stop, points),))


def problem_of(surveys: Sequence[Survey], samples: Sequence[Sample], options: Options) -> Problem:
    return Problem.of(samples, [survey.summary for survey in surveys], options, in_threads)
