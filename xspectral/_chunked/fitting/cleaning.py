"""The search of whole records for spikes and jumps, and those records without them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.samples import in_hand, sample_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import apply, each, evaluate
from xspectral._estimators.adaptive import cleaning
from xspectral._estimators.adaptive.cleaning import SEARCH_MARGIN, Background, Spikes
from xspectral._estimators.adaptive.features import Feature
from xspectral._estimators.statistics.sample import Sample
from xspectral._estimators.statistics.screening import screen_data
from xspectral._estimators.statistics.summary import Summary
from xspectral._estimators.trend import least_squares
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._model.unevenness import Jumps, Unevenness


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A record without its spikes and jumps. The survey's summary is still that of the raw one."""

    survey: Survey
    sample: Sample
    spikes: Spikes = field(default_factory=lambda: cleaning.spikes_among([], "rare"))
    jumps: Jumps = field(default_factory=Jumps)


def cleaned_surveys(estimate: Estimate, sources: Sequence[Source]) -> list[Survey]:
    """Return the records as the estimate's spectrum describes them. Even ones cost no read."""
    if estimate.unevenness is None:
        return [source.survey for source in sources]
    return [clean(estimate, k, source.survey).survey for k, source in enumerate(sources)]


@serial_blas()
def jumps_of(estimate: Estimate, series: int, source: Source) -> Jumps:
    """Return the fit's own jumps if these are its data, and otherwise search them."""
    summary, fitted = source.survey.summary, estimate.series[series]
    screen_data(summary)
    if estimate.options.adaptive and was_fitted(fitted, summary):
        return fitted.jumps or Jumps()
    return clean(estimate, series, source.survey).jumps


def clean(estimate: Estimate, series: int, survey: Survey) -> Cleaned:
    """Clean any data under a finished fit."""
    fitted, summary, terms = estimate.series[series], survey.summary, estimate.terms(series)
    unevenness, raw = estimate.unevenness or Unevenness(), Cleaned(survey, sample_of(survey))
    own = estimate.options.adaptive and was_fitted(fitted, summary)
    background = fitted_background(estimate, series)
    if not own:
        enough = summary.count >= len(terms) + 3
        start = (
            least_squares(terms, raw.sample.points, summary.centre)
            if enough
            else np.zeros(len(terms))
        )
        background = Background(estimate.kriging_model, terms, summary.centre, start)
    (features,) = features_of([raw], [background], unevenness)
    nature = unevenness.excursions
    jumps = background.jumps if own else cleaning.jumps_among(features, nature, summary.count)
    found = without(raw, cleaning.spikes_among(features, nature), jumps)
    return found if own else with_better_sizes(raw, found, background)


def fitted_background(estimate: Estimate, series: int) -> Background:
    fit, terms = estimate.series[series], estimate.terms(series)
    jumps = fit.jumps or Jumps()
    return Background(estimate.kriging_model, terms, fit.centre, fit.coefficients, jumps)


def was_fitted(fitted: SeriesFit, summary: Summary) -> bool:
    """Tell whether these are the data that a series was fitted to."""
    span, spread = summary.stop - summary.start, np.sqrt(summary.variance)
    return bool(
        summary.count == fitted.count
        and abs(summary.start - fitted.start) + abs(summary.stop - fitted.stop) <= 1e-12 * span
        and abs(summary.average - fitted.average) <= 1e-12 * (spread + abs(fitted.average))
    )


def features_of(
    records: Sequence[Cleaned], backgrounds: Sequence[Background], unevenness: Unevenness
) -> list[list[Feature]]:
    searches = []
    for record, background in zip(records, backgrounds, strict=True):
        sections = sections_of(in_hand(record.survey, record.sample), SEARCH_MARGIN)
        searches.append(each(cleaning.search, [(s, background, unevenness) for s in sections]))
    return [[feature for part in parts for feature in part] for parts in evaluate(*searches)]


def without(raw: Cleaned, spikes: Spikes, jumps: Jumps) -> Cleaned:
    if not len(spikes.rows) and not len(jumps):
        return raw
    pieces = []
    for piece in in_hand(raw.survey, raw.sample).pieces:
        own = spikes.among(piece.offset, piece.count)
        pieces.append(replace(piece, points=apply(cleaning.cleaned, piece.points, own, jumps)))
    survey = Survey(raw.survey.summary, tuple(pieces))
    return Cleaned(survey, cleaning.cleaned_sample(raw.sample, spikes, jumps), spikes, jumps)


def with_better_sizes(raw: Cleaned, found: Cleaned, background: Background) -> Cleaned:
    jumps = cleaning.resized(replace(background, jumps=found.jumps), found.sample)
    return found if jumps is found.jumps else without(raw, found.spikes, jumps)
