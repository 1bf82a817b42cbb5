"""The last reads of a long record: its spikes and jumps, and the pairs of what is left."""

from collections.abc import Sequence
from functools import reduce as fold
from operator import add

from xspectral._chunked.record import Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._fit.events.events import SEARCH_MARGIN
from xspectral._fit.every_point import Frame
from xspectral._model.nonstationarity import Events
from xspectral._statistics import multiscale


def read(
    surveys: Sequence[Survey], frames: Sequence[Frame], events: bool, pairs: bool
) -> tuple[Sequence[Events], multiscale.Pairs | None]:
    """Return the `events` of each record, or the `pairs` of all, or both from one read."""
    searches, sums = [], []
    for survey, frame in zip(surveys, frames, strict=True):
        if events:
            sections = [(frame, section) for section in sections_of(survey, SEARCH_MARGIN)]
            searches.append(reduce(Frame.events_in, Events.joined, sections))
        if pairs:
            pieces = [(frame, piece.points, piece.offset) for piece in survey.pieces]
            sums.append(reduce(Frame.pairs_in, multiscale.join, pieces))
    found = evaluate(*searches, *sums)
    stretches = found[len(searches) :]
    return found[: len(searches)], fold(add, (each.pairs for each in stretches)) if pairs else None
