"""One function over many series, with one task for a batch of them.

A batch is loaded whole inside its task. A series that is alone, or too long for that, is handed
to the function as it is, and so is worked on out of core.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.delayed import delayed
from dask.system import CPU_COUNT

from xspectral._base.errors import EmptySeriesError
from xspectral._base.points import Integers
from xspectral._base.threads import serial_blas
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.record import Record, Source
from xspectral._chunked.table import Table
from xspectral._chunked.tasks import apply, each, evaluate, in_turn, is_watched, listed, on_one_core

BATCH_POINTS = 2**20
"""The most points that one task loads."""
_BATCHES_PER_CORE = 4
_WATCHED_BATCHES = 100  # In memory, small batches cost little, and move a progress bar smoothly.
_MOST_SERIES = 64
_WAVE = 32  # Batches. Their results meet on one worker, whose memory must not grow with the cube.


@dataclass(frozen=True, eq=False)
class Records:
    """A table whose columns are those of a `Record`."""

    table: Table
    x_precision: float = 0.0
    _sources: dict[int, Source] = field(default_factory=dict, init=False)

    def source(self, series: int) -> Source:
        """Return the same `Source` each time, so that a series is surveyed only once."""
        if series not in self._sources:
            x, y, error_variance, *covariates = self.table.series(series)
            record = Record(x, y, error_variance, tuple(covariates), self.x_precision)
            self._sources[series] = Source(record)
        return self._sources[series]


class Call(NamedTuple):
    """The work on one series."""

    arguments: tuple[Any, ...] | None
    """The function's first. None gives NaN without a call."""
    shapes: Sequence[tuple[int, ...]]
    """Of the arrays that it returns, or those with a leading axis of one added."""


def for_each_pool[Result](
    function: Callable[[list[Source], Any], Result],
    records: Records,
    pools: Sequence[Sequence[int]],
    arguments: Sequence[Any],
) -> list[Result]:
    """Compute `function(sources, argument)` for each pool of series, and its own argument."""
    lengths = [sum(map(records.table.length, pool)) for pool in pools]
    if max(lengths) > BATCH_POINTS or (len(pools) == 1 and len(pools[0]) == 1):
        sources = [[records.source(series) for series in pool] for pool in pools]
        calls = list(zip(sources, arguments, strict=True))
        # The reads of one long or chunked pool tell more of its progress than a single step would.
        has_reads = records.table.lazy or max(lengths) > BATCH_POINTS
        return [function(*calls[0])] if len(calls) == 1 and has_reads else in_turn(function, calls)
    jobs = []
    for batch in _batches(lengths, records.table.lazy):
        part, numbers = _part(records, [series for pool in pools[batch] for series in pool])
        renumbered = np.split(np.array(numbers), np.cumsum(list(map(len, pools[batch])))[:-1])
        jobs.append((function, part, renumbered, arguments[batch]))
    if len(jobs) == 1 and not records.table.lazy:
        return in_turn(_run_pools, jobs)[0]
    run = partial(on_one_core, _run_pools) if len(jobs) > 1 else _run_pools
    size = max(_WAVE, _BATCHES_PER_CORE * CPU_COUNT) if records.table.lazy else len(jobs)
    results = []
    for start in range(0, len(jobs), size):
        results += evaluate(each(run, jobs[start : start + size]))[0]
    return [result for batch in results for result in batch]


def for_each_series(
    function: Callable[..., Sequence[Any]],
    records: Records | None,
    targets: Table | None,
    calls: Sequence[Call],
) -> list[Any]:
    """Return the float arrays of `function(*arguments, source, *targets)` for all series.

    They are joined along the first axis, and are lazy if any input is.
    """
    tables = [table for table in (records.table if records else None, targets) if table]
    series = range(len(calls))
    lengths = [sum(t.length(k) for t in tables) + math.prod(calls[k].shapes[0]) for k in series]
    if len(calls) == 1 or max(lengths) > BATCH_POINTS:
        return _run_series(function, calls, records, series, targets, series, alone=len(calls) == 1)
    lazy = any(table.lazy for table in tables)
    jobs: list[tuple[Any, ...]] = [
        (
            function,
            calls[batch],
            # In memory, the fit's own sources are used, which remember what was found in them.
            *(_part(records, series[batch]) if lazy else (records, series[batch])),
            *_table_part(targets, series[batch]),
        )
        for batch in _batches(lengths, lazy)
    ]
    if not lazy:
        return _join(each(_run_batch, jobs))
    return _join([_arrays(apply(_run_batch, *job), job[1]) for job in jobs])


def _batches(lengths: Sequence[int], lazy: bool) -> list[slice]:
    count = max(_BATCHES_PER_CORE * CPU_COUNT, _WATCHED_BATCHES * (is_watched() and not lazy))
    most = min(math.ceil(len(lengths) / count), _MOST_SERIES)
    starts, points = [0], 0
    for index, length in enumerate(lengths):
        if index - starts[-1] == most or points + length > BATCH_POINTS:
            starts.append(index)
            points = 0
        points += length
    return list(map(slice, starts, [*starts[1:], len(lengths)]))


def _part(records: Records | None, series: Sequence[int]) -> tuple[Any, Sequence[int]]:
    if records is None:
        return None, series
    table, numbers = _table_part(records.table, series)
    return apply(Records, table, records.x_precision), numbers


def _table_part(table: Table | None, series: Sequence[int]) -> tuple[Any, Sequence[int]]:
    """Return a table of `series` for one task to load, and their numbers in it."""
    if table is None:
        return None, series
    part, numbers = table.part(series)
    # An optimised graph would give each batch its own read of a chunk that several share.
    blocks = [
        column.rechunk(-1).to_delayed(optimize_graph=False)[0, 0] if is_lazy(column) else column
        for column in part.columns
    ]
    return apply(Table, apply(listed, *blocks), part.groups), numbers


@serial_blas()  # Once for the batch: setting the limit anew would take a millisecond a series.
def _run_pools(
    function: Callable[..., Any], records: Records, pools: list[Integers], arguments: Sequence[Any]
) -> list[Any]:
    sources = (list(map(records.source, pool.tolist())) for pool in pools)
    return list(map(function, sources, arguments))


def _run_series(
    function: Callable[..., Sequence[Any]],
    calls: Sequence[Call],
    records: Records | None,
    numbers: Sequence[int],
    targets: Table | None,
    target_numbers: Sequence[int],
    alone: bool = False,
) -> list[Any]:
    """An empty series gives NaN, but is an error if it is `alone`."""
    lazy = (records and records.table.lazy) or (targets and targets.lazy)
    full: Any = dask.array.full if lazy else np.full

    def run(call: Call, number: int, target_number: int) -> list[Any]:
        if call.arguments is not None and 0 not in call.shapes[0]:
            source = records.source(number) if records else None
            places = targets.series(target_number) if targets else ()
            with nullcontext() if alone else suppress(EmptySeriesError):
                return list(map(_shaped, function(*call.arguments, source, *places), call.shapes))
        return [full(shape, np.nan) for shape in call.shapes]

    return _join(map(run, calls, numbers, target_numbers))


@serial_blas()
def _run_batch(*job: Any) -> list[Any]:
    return _run_series(*job)


def _shaped(array: Any, shape: tuple[int, ...]) -> Any:
    array = array.astype(float) if is_lazy(array) else np.asarray(array, float)
    return array if array.shape == shape else array[None]


def _arrays(task: Any, calls: Sequence[Call]) -> list[dask.array.Array]:
    """Turn one task's list of joined arrays into a lazy array for each."""
    outputs = zip(*(call.shapes for call in calls), strict=True)
    joined = [(sum(shape[0] for shape in shapes), *shapes[0][1:]) for shapes in outputs]
    task = delayed(task)
    return [dask.array.from_delayed(task[k], shape, float) for k, shape in enumerate(joined)]


def _join(results: Any) -> list[Any]:
    outputs = zip(*results, strict=True)
    return [parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in outputs]
