"""The fit of values that are not Gaussian readings at points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from xspectral._base.options import Options
from xspectral._base.threads import Map
from xspectral._chunked.fitting.every_point import read
from xspectral._chunked.fitting.samples import in_hand, problem_of
from xspectral._chunked.record import Survey
from xspectral._chunked.underlying import underlying_survey
from xspectral._fit.fit import refine
from xspectral._fit.values.reader import Reader
from xspectral._fit.values.settle import Underlying, settle
from xspectral._model.interface import Estimate
from xspectral._statistics.sample import Sample


def fit_values(
    surveys: Sequence[Survey],
    samples: Sequence[Sample],
    options: Options,
    map: Map,
    closed_form: Callable[[Sequence[Survey], Options], Estimate],
) -> Estimate:
    """Settle how the values follow from the underlying variable, and fit that as any record.

    Sinusoids, jumps and spikes would bend the first step, so if there are any, both are done again.
    """
    surveys = [in_hand(*each) for each in zip(surveys, samples, strict=True)]
    state = Underlying.first(samples, [survey.summary for survey in surveys], options)
    state = settle(state, map) if state.unknown else state
    if options.method != "refined":
        return state.finished(closed_form(_surveys(state, surveys), options))
    estimate = _refine(state, surveys, map)
    if state.unknown and (cleaned := state.cleaned_by(estimate)).cleaning:
        state = settle(cleaned, map)
        estimate = _refine(state, surveys, map)
    return state.finished(estimate)


def _refine(state: Underlying, surveys: Sequence[Survey], map: Map) -> Estimate:
    """Of a long record, the points beyond the sample count only if each is a reading by itself."""
    problem = state.problem(map)
    if not (problem.sampling.sampled and state.options.pointwise):
        return refine(problem, None)
    surveys = _surveys(state, surveys)
    whole = problem_of(surveys, problem.sampling.samples, problem.options)
    return refine(replace(whole, near=problem.near), partial(read, surveys))


def _surveys(state: Underlying, surveys: Sequence[Survey]) -> list[Survey]:
    reader = Reader(state.values, state.kind, state.options.trend)
    return [
        underlying_survey(survey, replace(reader, component=component))
        for component in range(state.components)
        for survey in surveys
    ]
