"""The default fit: the loop on each record's sample, and the last reads of a long record."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce as fold
from operator import add

from xspectral._base.options import Options
from xspectral._base.threads import Map
from xspectral._chunked.fitting.samples import in_hand, problem_of
from xspectral._chunked.record import Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._chunked.underlying import underlying_survey
from xspectral._fit.cycles.whitening import Whitened
from xspectral._fit.direction import turned
from xspectral._fit.events.search import SEARCH_MARGIN
from xspectral._fit.every_point import Frame, disturb_pairs, frames_of
from xspectral._fit.loop import Fit, refine
from xspectral._fit.report import report
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.values.reader import Reader
from xspectral._fit.values.underlying import Underlying
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Events
from xspectral._statistics import multiscale
from xspectral._statistics.sample import Sample


def fit_refined(
    surveys: Sequence[Survey], samples: Sequence[Sample], options: Options, map: Map
) -> Estimate:
    """Fit Gaussian readings at points."""
    problem = replace(problem_of(surveys, [own.centred() for own in samples], options), map=map)
    return _fitted(problem, [in_hand(*each) for each in zip(surveys, samples, strict=True)])


def fit_readings(
    surveys: Sequence[Survey],
    samples: Sequence[Sample],
    options: Options,
    map: Map,
    closed_form: Callable[[Sequence[Survey], Options], Estimate],
) -> Estimate:
    """Fit values of any other kind, as readings of the variable that underlies them."""
    surveys = [in_hand(*each) for each in zip(surveys, samples, strict=True)]
    readings = Underlying.first(samples, [survey.summary for survey in surveys], options)
    found = refine(readings.problem(map), readings) if readings.unknown else None
    readings = (found and found[0].readings) or readings
    reader, problem = Reader(readings.values, readings.kind, options.trend), readings.problem(map)

    def underlying() -> list[Survey]:
        readers = [replace(reader, component=c) for c in range(readings.components)]
        return [underlying_survey(survey, own) for own in readers for survey in surveys]

    if options.method != "refined":
        return readings.finished(closed_form(underlying(), options))
    # The points beyond a sample count only if each is a reading by itself.
    whole = underlying() if problem.sampling.sampled and options.pointwise else None
    if whole:
        problem = problem_of(whole, problem.sampling.samples, problem.options)
    return readings.finished(_fitted(problem, whole, found))


def _fitted(
    problem: Problem, surveys: Sequence[Survey] | None, found: tuple[Fit, Whitened] | None = None
) -> Estimate:
    """Run the loop, unless it has `found` the fit, and read any `surveys` that it only sampled."""
    fit, record = found or refine(turned(problem))
    bins = fit.problem.bins
    if surveys and problem.sampling.sampled:
        fit, pairs = _with_every_point(fit, surveys)
        bins = fit.problem.bins_of(pairs)
    return report(fit, record, bins, problem.sampling)


def _with_every_point(fit: Fit, surveys: Sequence[Survey]) -> tuple[Fit, multiscale.Pairs]:
    """Find the spikes and jumps of all the points, and sum the pairs of what they leave."""
    samples, events = fit.parts.sampling.samples, fit.parts.events
    # Most records have no events that matter, and then one read serves for both.
    quiet = not disturb_pairs(events, [len(sample.rows) for sample in samples])
    found, pairs = _read(surveys, frames_of(fit), events=True, pairs=quiet)
    events = [own if s.whole else new for s, own, new in zip(samples, events, found, strict=True)]
    parts = replace(fit.parts, events=events)
    fit = replace(fit, parts=parts, problem=fit.problem.with_points(parts.remainder))
    if not quiet or disturb_pairs(events, [sample.count for sample in samples]):
        pairs = _read(surveys, frames_of(fit), events=False, pairs=True)[1]
    return fit, fold(add, pairs)


def _read(
    surveys: Sequence[Survey], frames: Sequence[Frame], *, events: bool, pairs: bool
) -> tuple[Sequence[Events], list[multiscale.Pairs]]:
    """Return the `events` of each record, or its `pairs`, or both from one read."""
    searches, sums = [], []
    for survey, frame in zip(surveys, frames, strict=True):
        if events:
            sections = [(frame, section) for section in sections_of(survey, SEARCH_MARGIN)]
            searches.append(reduce(Frame.events_in, Events.joined, sections))
        if pairs:
            pieces = [(frame, piece.points, piece.offset) for piece in survey.pieces]
            sums.append(reduce(Frame.pairs_in, multiscale.join, pieces))
    found = evaluate(*searches, *sums)
    return found[: len(searches)], [stretch.pairs for stretch in found[len(searches) :]]
