"""The fits of many pairs of series, in batches, with the series that had to be left out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.options import Options
from xspectral._base.points import Integers
from xspectral._chunked.batches import BATCH_POINTS, Records, for_each_pool
from xspectral._chunked.fitting.fit import ensemble_records, fit, refusal
from xspectral._chunked.pair.fit import fit_pair
from xspectral._chunked.record import Losses, Source
from xspectral._chunked.table import Table, indices, selection
from xspectral._pair.estimate import PairEstimate
from xspectral._statistics.summary import Summary

_FEWEST_IN_COMMON = 8  # Points of each record, as for a single fit.


class Job(NamedTuple):
    """Pairs of series that share a cross-spectrum."""

    series: list[int]
    originals: Sequence[Integers]
    """For each record, a number for each series that is equal where the series is the same."""
    options: Sequence[Options]


class PairOutcome(NamedTuple):
    """Errors and losses have a row for each record."""

    estimate: PairEstimate | None
    errors: list[list[DataError | None]]
    losses: list[list[Losses | None]]


def fit_pairs(records: Sequence[Records], jobs: Sequence[Job]) -> list[PairOutcome]:
    """Fit each job. Many short ones are loaded a batch at a time, as single fits are."""
    longest = max(sum(r.table.length(k) for r in records for k in job.series) for job in jobs)
    unlike = len(records[0].table.columns) != len(records[1].table.columns)
    if longest > BATCH_POINTS or unlike or len(jobs[0].series) == len(jobs) == 1:
        return [_fit([r.source(k) for r in records for k in job.series], job) for job in jobs]
    groups = len(records[0].table.groups)
    pools = [
        [k + (k // groups + side) * groups for side in range(2) for k in job.series] for job in jobs
    ]
    return for_each_pool(_fit, _side_by_side(*records), pools, jobs)


def _side_by_side(first: Records, second: Records) -> Records:
    """Return one table, in each row of which the second's groups follow the first's."""
    widths = first.table.columns[0].shape[1], second.table.columns[0].shape[1]
    columns: list[Any] = []
    for parts in zip(first.table.columns, second.table.columns, strict=True):
        rows = max((len(part) for part in parts if part is not None), default=0)
        each = zip(parts, widths, strict=True)
        filled = [np.broadcast_to(0.0 if p is None else p, (rows, width)) for p, width in each]
        columns.append(np.hstack(filled) if rows else None)
    moved = (selection(indices(group) + widths[0]) for group in second.table.groups)
    table = Table(tuple(columns), (*first.table.groups, *moved))
    return Records(table, max(first.x_precision, second.x_precision))


def _fit(sources: list[Source], job: Job) -> PairOutcome:
    """Fit the sources of the first record, which are followed by as many of the second."""
    count = len(job.series)
    records = sources[:count], sources[count:]
    errors = [
        [refusal(source, options) for source in record]
        for record, options in zip(records, job.options, strict=True)
    ]
    for k in range(count):
        if not (errors[0][k] or errors[1][k]):
            errors[1][k] = _lack_of_overlap(*(record[k].survey.summary for record in records))
    kept = [k for k in range(count) if not (errors[0][k] or errors[1][k])]
    distinct, places = [], []
    for record, originals in zip(records, job.originals, strict=True):
        unique = {originals[k]: record[k] for k in kept}
        numbers = {original: number for number, original in enumerate(unique)}
        distinct.append(list(unique.values()))
        places.append([numbers[originals[k]] for k in kept])
    singles = []
    for record, options, own in zip(distinct if kept else (), job.options, errors, strict=False):
        try:
            singles.append(fit(record, replace(options, ensemble=ensemble_records(record))))
        except DataError as failure:
            own[:] = [error or failure.with_traceback(None) for error in own]
    estimate = fit_pair(distinct, places, singles) if len(singles) == 2 else None
    losses = [[source.losses for source in record] for record in records]
    return PairOutcome(estimate, errors, losses)


def _lack_of_overlap(first: Summary, second: Summary) -> DataError | None:
    """Refuse series that have too little in common. Their points count as evenly spread."""
    common = min(first.stop, second.stop) - max(first.start, second.start)
    fewest = min(each.count * common / (each.stop - each.start) for each in (first, second))
    if fewest >= _FEWEST_IN_COMMON:
        return None
    how = "does not overlap" if common <= 0 else "overlaps too little with"
    return EmptySeriesError(
        f"{how} the first record: in the unit of lags it runs from {second.start:.6g} to "
        f"{second.stop:.6g}, and the first from {first.start:.6g} to {first.stop:.6g}. Each needs "
        f"{_FEWEST_IN_COMMON} points in the stretch that both cover. Check that their coordinates "
        "have the same origin, and that their units are given."
    )
