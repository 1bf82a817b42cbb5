"""Kriging of the second of two records from both, at any targets."""

from bisect import bisect
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from xspectral._chunked.kriging.measured import as_measured
from xspectral._chunked.kriging.prediction import question_of
from xspectral._chunked.kriging.sections import Cover, Extent, cover
from xspectral._chunked.kriging.targets import answer, extent_of
from xspectral._chunked.record import Column, Source
from xspectral._chunked.tasks import apply
from xspectral._chunked.underlying import Series, underlying
from xspectral._model.interface import Estimate
from xspectral._pair.cokriging import Cokriging, together
from xspectral._pair.estimate import PairEstimate
from xspectral._predict.kriging.predictor import Question
from xspectral._predict.kriging.supports import Values


def cokrige(
    pair: PairEstimate, series: int, sources: tuple[Source, Source], at: Column, **options: Any
) -> tuple[Column, ...]:
    """As `measured.krige`."""
    first = underlying(pair.first, series, sources[0])[0]
    second = underlying(pair.second, series, sources[1])[0]
    kriging = partial(_cokrige, replace(pair, first=first[0], second=second[0]), first, second)
    return tuple(as_measured((pair.second, series, sources[1]), [kriging], at, **options))


def _cokrige(pair: PairEstimate, one: Series, other: Series, at: Column, **options: Any) -> Column:
    single, widths = question_of(pair.second, other[1], at, **options)
    question = Cokriging(**vars(single), pair=pair)
    delay, (low, high) = pair.cross.delay, extent_of(at, question.radius)
    first, second = _alone(*one, (low - delay, high - delay)), _alone(*other, (low, high))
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


def _alone(estimate: Estimate, series: int, source: Source, extent: Extent) -> Cover:
    """Prepare a record as it would be by itself."""
    question = Question(Values(estimate.residual_model), estimate.terms(series))
    return cover(question.solve, estimate, series, source, extent=extent)
