"""The read of each record for its bounded sample."""

from collections.abc import Sequence

from xspectral._base.options import Options
from xspectral._chunked.record import Survey
from xspectral._chunked.tasks import evaluate, in_threads, reduce
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.statistics.sample import Sample, draw, merge


def sample_of(survey: Survey) -> Sample:
    return samples_of([survey])[0]


def samples_of(surveys: Sequence[Survey]) -> tuple[Sample, ...]:
    return evaluate(
        *(
            reduce(draw, merge, [(p.points, p.offset, survey.summary.count) for p in survey.pieces])
            for survey in surveys
        )
    )


def problem_of(surveys: Sequence[Survey], samples: Sequence[Sample], options: Options) -> Problem:
    return Problem(samples, [survey.summary for survey in surveys], options, in_threads)
