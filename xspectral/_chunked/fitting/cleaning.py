"""The spikes and jumps of any data under a finished fit, and those data without them."""

from collections.abc import Sequence
from dataclasses import replace

from xspectral._base.threads import serial_blas
from xspectral._chunked.fitting.samples import samples_of
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import apply, evaluate, reduce
from xspectral._chunked.underlying import underlying
from xspectral._fit.events.search import SEARCH_MARGIN, EventSearch
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Events, Jumps
from xspectral._statistics import sample
from xspectral._statistics.screening import screen_data


def cleaned_surveys(estimate: Estimate, sources: Sequence[Source]) -> list[Survey]:
    """Return the records as the estimate's spectrum describes them."""
    surveys = [source.survey for source in sources]
    return [without(events_of(estimate, k, survey), survey) for k, survey in enumerate(surveys)]


def events_of(estimate: Estimate, series: int, survey: Survey) -> Events:
    """Return the fit's own if these are its data. Else search, unless the fit is stationary."""
    fitted = estimate.series[series]
    if estimate.nonstationarity is None:
        return Events()
    if not survey.summary.was_fitted(fitted):
        return _search(estimate, series, survey)
    if fitted.fingerprint is not None:
        return fitted.events
    # An older format has the jumps, and not the spikes.
    return replace(_search(estimate, series, survey), jumps=fitted.events.jumps)


def jumps_of(estimate: Estimate, series: int, source: Source) -> Jumps:
    """Return the fit's own jumps if these are its data, and otherwise search them."""
    estimate, series, source = underlying(estimate, series, source)[0]
    summary, fitted = source.survey.summary, estimate.series[series]
    screen_data(summary)
    if estimate.options.adaptive and summary.was_fitted(fitted):
        return fitted.events.jumps
    return _search(estimate, series, source.survey).jumps


def without(events: Events, survey: Survey) -> Survey:
    """Clean each piece as it is read. The summary stays that of the raw record."""
    if not events:
        return survey
    pieces = (
        replace(piece, points=apply(Events.cleaned, events, piece.points, piece.offset))
        for piece in survey.pieces
    )
    return Survey(survey.summary, tuple(pieces))


@serial_blas()
def _search(estimate: Estimate, series: int, survey: Survey) -> Events:
    search, count = EventSearch.under(estimate, series), survey.summary.count
    if count <= sample.BUDGETS[0]:
        return search.of_whole(samples_of([survey])[0].points, count)
    jobs = [(search, section, Events()) for section in sections_of(survey, SEARCH_MARGIN)]
    return evaluate(reduce(EventSearch.of_section, Events.joined, jobs))[0]
