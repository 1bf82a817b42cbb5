"""Kriging of the second of two records from both, at any targets."""

from bisect import bisect
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from xspectral._chunked.kriging.measured import as_measured
from xspectral._chunked.kriging.prediction import question_of
from xspectral._chunked.kriging.sections import Cover, cover
from xspectral._chunked.kriging.targets import answer, extent_of
from xspectral._chunked.record import Column, Source
from xspectral._chunked.tasks import apply
from xspectral._chunked.underlying import underlying
from xspectral._model.interface import Estimate
from xspectral._pair.cokriging.predictor import Cokriging, together
from xspectral._pair.cokriging.supports import WithFirst
from xspectral._pair.estimate import PairEstimate
from xspectral._predict.kriging.predictor import Question
from xspectral._predict.kriging.supports import Values


def cokrige(
    pair: PairEstimate, series: int, sources: tuple[Source, Source], at: Column, **options: Any
) -> tuple[Column, ...]:
    """As `measured.krige`."""
    first, second = (
        underlying(*each)[0] for each in zip(pair.records, [series] * 2, sources, strict=True)
    )
    both = (
        replace(pair, first=first[0], second=second[0]),
        (first[1], second[1]),
        (first[2], second[2]),
    )
    return tuple(
        as_measured((pair.second, series, sources[1]), [partial(_cokrige, *both)], at, **options)
    )


def _cokrige(
    pair: PairEstimate,
    places: tuple[int, int],
    sources: tuple[Source, Source],
    at: Column,
    **options: Any,
) -> Column:
    """Each record is prepared as it would be alone."""
    single, widths = question_of(pair.second, places[1], at, **options)
    question = Cokriging(
        **vars(single), pair=pair, with_first=WithFirst(pair.cross.without_sinusoids)
    )
    delay, (low, high) = pair.cross.delay, extent_of(at, question.radius)
    first, second = (
        cover(_alone(record, series).solve, record, series, source, extent=(low - d, high - d))
        for record, series, source, d in zip(
            pair.records, places, sources, (delay, 0.0), strict=True
        )
    )
    borders = np.union1d(first.borders + delay, second.borders)
    predictors = [
        apply(
            together,
            first.predictors[bisect(first.borders + delay, start)],
            second.predictors[bisect(second.borders, start)],
            start,
            stop,
        )
        for start, stop in pairwise([-np.inf, *borders.tolist(), np.inf])
    ]
    return answer(question, Cover(second.trend, predictors, borders), at, (), widths)


def _alone(estimate: Estimate, series: int) -> Question:
    return Question(Values(estimate.residual_model), estimate.terms(series))
