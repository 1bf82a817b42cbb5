"""Fitting every series of labelled input, and reporting what went wrong with which."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.errors import DataError, EmptySeriesError
from xspectral._base.options import Options
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting.fit import fit
from xspectral._chunked.record import Source
from xspectral._estimators.statistics.screening import screen
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import grouped, listed, quoted, warn
from xspectral._labelled.reading.layout import Layout
from xspectral._labelled.reading.options import Choices, resolve
from xspectral._labelled.reading.records import Observations, Request, read
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.selection import Labelled
from xspectral._model.interface import Estimate


class _Outcome(NamedTuple):
    estimate: Estimate | None
    errors: list[DataError | None]
    """For each series of the pool, why it was left out."""


def estimate(obj: Labelled, request: Request, choices: Choices) -> Fitted:
    observations = read(obj, request, keep=True)
    series, schema = observations.series, observations.schema
    if unknown := [dim for dim in request.pool if dim not in series.dims]:
        raise ValueError(
            f"pool={quoted(unknown)} is not a dimension of the series. "
            f"They lie along: {quoted(series.dims)}."
        )
    options, pools = resolve(choices, schema), series.pools(request.pool)
    outcomes = for_each_pool(
        _fit_pool, observations.records, pools.tolist(), [options] * len(pools)
    )

    errors: list[DataError | None] = [None] * series.size
    places = np.full(series.size, -1)
    for pool, outcome in zip(pools, outcomes, strict=True):
        kept = pool[[error is None for error in outcome.errors]]
        places[kept] = np.arange(len(kept))
        for number, error in zip(pool, outcome.errors, strict=True):
            errors[number] = error
    estimates = tuple(outcome.estimate for outcome in outcomes)
    said = [() if each is None else each.notes for each in estimates]
    notes = report(observations, errors, said, series.without(request.pool))
    return Fitted(schema, series, request.pool, estimates, places, notes, observations.released())


def pooled_dims(pool: Any) -> tuple[Hashable, ...]:
    if isinstance(pool, str) or not isinstance(pool, Iterable):
        return () if pool is None else (pool,)
    return tuple(dict.fromkeys(pool))


def report(
    observations: Observations,
    errors: Sequence[DataError | None],
    notes: Sequence[Sequence[str]],
    noted: Layout,
) -> tuple[str, ...]:
    """Raise if the input is unusable; else warn of empty series and of notes, and return those.

    There is an error, or None, for each series, and there are notes for each entry of `noted`.
    """
    schema, sentences = observations.schema, []
    if any(errors):
        names = observations.series.names()
        failed = [(name, error) for name, error in zip(names, errors, strict=True) if error]
        fatal = [pair for pair in failed if not isinstance(pair[1], EmptySeriesError)]
        name, error = (fatal or failed)[0]
        if fatal or len(failed) == len(errors):
            raise ValueError(schema.explain(error, name))
        sentences.append(
            f"{len(failed):,} of {len(errors):,} series gave NaN: "
            f"{listed([name for name, _ in failed])}. {schema.explain(error, name)}"
        )
    sentences += worded(schema, notes, noted)
    for sentence in sentences:
        warn(sentence)
    return tuple(sentences)


def worded(schema: Schema, notes: Sequence[Sequence[str]], noted: Layout) -> list[str]:
    """Say each kind of note once, and name the entries of `noted` that have it."""
    sentences = []
    named = zip(noted.names(), notes, strict=True) if any(notes) else ()
    for names, note in grouped((name, note) for name, own in named for note in own):
        where = f" ({listed(names, most=5)})" if noted.dims else ""
        first = f" For {names[0]}:" if len(names) > 1 and noted.dims else ""
        sentences.append(f"{schema.values.name!r}{where}:{first} {note}")
    return sentences


def _screened(source: Source, options: Options) -> DataError | None:
    try:
        screen(source.survey.summary, options)
    except DataError as error:
        return error.with_traceback(None)
    return None


def _fit_pool(sources: list[Source], options: Options) -> _Outcome:
    errors = [_screened(source, options) if len(sources) > 1 else None for source in sources]
    usable = [source for source, error in zip(sources, errors, strict=True) if error is None]
    try:
        return _Outcome(fit(usable, options) if usable else None, errors)
    except DataError as failure:
        return _Outcome(None, [error or failure.with_traceback(None) for error in errors])
