"""The search of fitted records for cycles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from xspectral._base.options import Options
from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.samples import problem_of, samples_of
from xspectral._chunked.record import Source
from xspectral._estimators.default_fit import refine
from xspectral._estimators.lines import peaks
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel


@serial_blas()
def find_peaks(estimate: Estimate, sources: Sequence[Source]) -> peaks.Peaks:
    """Search the records for peaks. A closed form lends no smooth background, so one is fitted."""
    model, surveys = estimate.model, [source.survey for source in sources]
    samples = samples_of(surveys)
    if isinstance(model, RefinedModel):
        problem = problem_of(surveys, samples, replace(estimate.options, cutoff=model.cutoff))
    else:
        problem = problem_of(surveys, samples, Options(trend=estimate.options.trend))
        model = cast(RefinedModel, refine(problem).model)
    return peaks.find_peaks(problem, model)
