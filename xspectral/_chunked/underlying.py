"""A record of any kind of value, as a record of the Gaussian variable that underlies it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dask.delayed import Delayed

from xspectral._base.points import Points
from xspectral._chunked.record import Source, Survey
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import apply, each, evaluate
from xspectral._fit.values.reader import Reader
from xspectral._linear.section import Section
from xspectral._model.interface import Estimate
from xspectral._statistics.summary import merge, summarise

Series = tuple[Estimate, int, Source]
"""An estimate, the place of a series in it, and the data of that series."""


@dataclass(frozen=True, eq=False)
class UnderlyingSource(Source):
    """Its `record` is still the one that was measured. Its points keep the order of that."""

    measured: Source
    reader: Reader

    @cached_property
    def survey(self) -> Survey:
        whole: Any = None if self.record.lazy else self.points()
        return underlying_survey(self.measured.survey, self.reader, whole)

    def points(self) -> Points | Delayed:
        return self._whole

    @cached_property
    def _whole(self) -> Points | Delayed:
        return apply(Reader.read, self.reader, apply(Section.whole, self.measured.points()))


def underlying_survey(measured: Survey, reader: Reader, whole: Points | None = None) -> Survey:
    """Read a record once more, unless all of its readings are at hand."""
    pieces = measured.pieces
    parts: list[Points | Delayed]
    if whole is not None or not pieces:
        parts = [whole[p.offset : p.offset + p.count] for p in pieces if whole]
    else:
        parts = [apply(Reader.read, reader, own) for own in sections_of(measured, reader.margin)]
    summary = merge(evaluate(each(summarise, [(part,) for part in parts]))[0])
    pieces = tuple(replace(piece, points=part) for piece, part in zip(pieces, parts, strict=True))
    return Survey(replace(summary, x_precision=measured.summary.x_precision), pieces)


def underlying(estimate: Estimate, series: int, source: Source) -> list[Series]:
    """Return a series as the spectrum describes it: one record, or two for directions."""
    if estimate.values is None:
        return [(estimate, series, source)]
    if (kept := source.found.get("underlying")) and kept[0] is estimate and kept[1] == series:
        return kept[2]
    reader, fit, parts = Reader.under(estimate, series), estimate.series[series], list[Series]()
    for component, own in enumerate(fit.components):
        read = UnderlyingSource(source.record, source, replace(reader, component=component))
        parts.append((estimate.of_underlying([own]), 0, read))
    source.found["underlying"] = estimate, series, parts
    return parts


def underlying_pool(estimate: Estimate, sources: Sequence[Source]) -> tuple[Estimate, list[Source]]:
    """Do the same for all the series of an estimate, component by component."""
    if estimate.values is None:
        return estimate, list(sources)
    by_series = (underlying(estimate, k, source) for k, source in enumerate(sources))
    parts = [part for component in zip(*by_series, strict=True) for part in component]
    return estimate.of_underlying([own.series[0] for own, _, _ in parts]), [s for *_, s in parts]


def offset_errors(estimate: Estimate, series: int, source: Source) -> list[Series]:
    """Return records that krige to what each error of the offsets adds to a prediction."""
    if estimate.values is None or estimate.values.instruments is None:
        return []
    reader = Reader.under(estimate, series)
    even = replace(estimate.of_underlying([estimate.series[series]]), nonstationarity=None)
    errors = range(estimate.values.instruments.offset_root.shape[1])
    readers = (replace(reader, offset_error=k) for k in errors)
    return [(even, 0, UnderlyingSource(source.record, source, own)) for own in readers]
