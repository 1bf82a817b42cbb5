"""Cross-validation of a record, row by row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._base.threads import serial_blas
from xspectral._chunked.kriging.sections import Cover, cover
from xspectral._chunked.kriging.targets import blocks_of, joined, route
from xspectral._chunked.record import Column, Record, Source
from xspectral._chunked.sections import sections_of
from xspectral._chunked.tasks import apply, listed, shared
from xspectral._chunked.underlying import underlying
from xspectral._fit.events.search import SEARCH_MARGIN, EventSearch
from xspectral._fit.values.reader import Reader
from xspectral._linear.section import Section
from xspectral._model.interface import Estimate
from xspectral._predict.kriging.predictor import Predictor, Question
from xspectral._predict.kriging.supports import Values
from xspectral._predict.validation.measured import validated
from xspectral._predict.validation.rows import Results, Withheld, validate


class Validation(NamedTuple):
    """Five results for each row of the record, and three scores. Missing rows give NaN or False."""

    prediction: Column
    variance: Column
    """Of the withheld observation, so with its nugget and its known error."""
    residual: Column
    """The value less the prediction, over its standard deviation."""
    outlier: Any
    linear: Column
    """Linear interpolation under the same omission."""
    rmse: Any
    coverage: Any
    """The share of the values that lie inside their 95% interval."""
    skill: Any
    """One less the ratio of the RMSE to linear interpolation's."""


def cross_validate(
    estimate: Estimate, series: int, source: Source, *, gap: float | None = None
) -> Validation:
    """Predict each row without itself, or without all the rows in a `gap` centred on it."""
    slack, tables = 0.51 * (gap or 0.0), []
    for own, place, data in underlying(estimate, series, source):
        search, spikes = EventSearch.under(own, place), own.expected_spikes
        plain = Question(Values(search.model), search.terms)
        parts = cover(plain.solve, own, place, data, slack, margin=SEARCH_MARGIN)
        common = shared(search) if source.record.lazy else search
        tables.append([apply(_tabulate, common, gap, spikes, each) for each in parts.predictors])
    if estimate.values is not None:
        sections = (
            sections_of(source.survey, SEARCH_MARGIN, slack)
            if len(parts.borders)
            else [apply(Section.whole, source.points())]
        )
        reader, each = Reader.under(estimate, series), zip(sections, *tables, strict=True)
        tables = [[apply(_as_measured, reader, s, gap, *own) for s, *own in each]]
    found = Results(*_by_row(tables[0], parts, source.record))
    with np.errstate(divide="ignore", invalid="ignore"):
        known = (~np.isnan(found.error)).sum()
        rmse, baseline = (
            np.sqrt(np.nansum(e**2) / known) for e in (found.error, found.linear_error)
        )
        coverage = (found.inside == 1).sum() / (~np.isnan(found.residual)).sum()
        scores = rmse, coverage, 1 - rmse / baseline
    return Validation(*found[:3], found.outlier == 1, found.linear, *scores)


@serial_blas()
def _tabulate(
    search: EventSearch, gap: float | None, spikes: tuple[float, float], predictor: Predictor
) -> Withheld:
    # A stationary fit has set nothing aside, so its data are searched now.
    outliers = predictor.scales.spikes if predictor.scales else search.outliers(predictor.section)
    return validate(predictor, search.model, search.terms, gap, spikes, outliers)


def _as_measured(
    reader: Reader, section: Section, gap: float | None, *tables: Withheld
) -> Withheld:
    readings = reader.readings(section.points)
    return validated(reader.values, reader.kind, reader.model, readings, section, gap, tables)


def _by_row(tables: Sequence[Any], parts: Cover, record: Record) -> Any:
    """Return the rows of `Results`, in the record's own order and chunks."""
    columns = [column for column in record.columns if column is not None]
    if not record.lazy:
        return _gather(columns, *tables)
    chunks, blocks = blocks_of(columns, len(record.x) or 1)
    routes = route(parts, 0.0, record.x, [block[0] for block in blocks])
    results = [
        apply(_gather, apply(listed, *block), *(tables[number] for number in numbers))
        for block, numbers in zip(blocks, routes, strict=True)
    ]
    return joined(results, len(Results._fields), chunks)


def _gather(columns: list[Any], *tables: Any) -> Floats:
    results = np.full((len(Results._fields), len(columns[0])), np.nan)
    for table in tables:
        rows, found = table.look_up(*columns)
        results[:, rows] = found
    return results
