"""Fitting every series of labelled input, and reporting what went wrong with which."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from xspectral._base.errors import ConstantSeriesError, DataError, EmptySeriesError
from xspectral._base.options import Options
from xspectral._base.points import Flags
from xspectral._chunked.batches import for_each_pool
from xspectral._chunked.fitting.fit import ensemble_records, fit, refusal
from xspectral._chunked.record import Losses, Source
from xspectral._fit.constant import constant_estimate
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import listed, quoted, warn
from xspectral._labelled.reading.dimensions import Dimensions
from xspectral._labelled.reading.options import resolve
from xspectral._labelled.reading.records import Observations, read
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.schema import Schema
from xspectral._labelled.reading.selection import Labelled
from xspectral._model.interface import Estimate, ValueModel


def estimate(obj: Labelled, request: Request) -> Fitted:
    options, observations = resolve(request, read(obj, request, keep=True))
    series, pooled = observations.series, pool_of(observations, request.pool)
    pools = series.pools(pooled)
    work = partial(_fit_pool, series.size > 1 and not pooled and options.method == "refined")
    outcomes = for_each_pool(work, observations.records, pools.tolist(), [options] * len(pools))
    estimates, of_pools, losses = zip(*outcomes, strict=True)
    errors: Any = np.full(series.size, None)
    errors[pools] = of_pools
    kept = ~errors.astype(bool)
    if any(estimates):  # In a pool, a constant series has no part in the model, but gives no NaN.
        errors[[isinstance(error, ConstantSeriesError) for error in errors]] = None
    return reported(observations, pooled, estimates, kept, errors, losses)


def reported(
    observations: Observations,
    pooled: tuple[Hashable, ...],
    estimates: tuple[Estimate | None, ...],
    kept: Flags,
    errors: Sequence[DataError | None],
    losses: Sequence[Sequence[Losses | None]],
) -> Fitted:
    """Return the fit of a record, and `report` on it. There are losses for each pool."""
    schema, series = observations.schema, observations.series
    said = [() if each is None else (*each.notes, *_extremes(schema, each)) for each in estimates]
    notes = report(observations, errors, said, series.without(pooled), list(chain(*losses)))
    return Fitted(schema, series, pooled, estimates, kept, notes, observations.released())


def _extremes(schema: Schema, estimate: Estimate) -> Iterator[str]:
    """Name the greatest and the least value, if they were taken for spikes."""
    for place, *values in estimate.set_aside:
        value, expected = (estimate.values or ValueModel()).transform.inverse(np.array(values))
        size = f"{value:.4g} {schema.values.unit.symbol}".rstrip()
        yield (
            f"The {'greatest' if value > expected else 'least'} value, {size} at "
            f"{schema.axis.named(place)}, was set aside as a spike: its neighbours suggest "
            f"{expected:.4g}. If it is real, pass `adaptive=False` to keep it, and `nugget=0` too "
            "for kriging to pass through it."
        )


def pool_of(observations: Observations, pool: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Check the pooled dimensions. Those of `by` may go by its own words, such as "time.month"."""
    dims = observations.series.dims
    aliases: dict[Hashable, str] = {key.source: key.name for key in observations.schema.keys}
    pool = [dim if dim in dims else aliases.get(dim, dim) for dim in pool]
    if unknown := [dim for dim in pool if dim not in dims]:
        raise ValueError(
            f"pool={quoted(unknown)} is not a dimension of the series. "
            f"They lie along: {quoted(dims)}."
        )
    return tuple(dict.fromkeys(pool))


def report(
    observations: Observations,
    errors: Sequence[DataError | None],
    notes: Sequence[Sequence[str]],
    noted: Dimensions,
    losses: Sequence[Losses | None] = (),
) -> tuple[str, ...]:
    """Raise if the input is unusable; else warn of empty series and of notes, and return those.

    There is an error, or None, for each series, and there are notes for each entry of `noted`.
    """
    schema, sentences = observations.schema, _dropped(observations.schema, losses)
    if any(errors):
        names = observations.series.names()
        failed = [(name, error) for name, error in zip(names, errors, strict=True) if error]
        fatal = [pair for pair in failed if not isinstance(pair[1], EmptySeriesError)]
        name, error = (fatal or failed)[0]
        if fatal or len(failed) == len(errors):
            raise ValueError(" ".join([schema.explain(error, name), *sentences]))
        sentences.append(
            f"{len(failed):,} of {len(errors):,} series gave NaN: "
            f"{listed([name for name, _ in failed])}. {schema.explain(error, name)}"
        )
    sentences += worded(schema, notes, noted)
    for sentence in sentences:
        warn(sentence)
    return tuple(sentences)


def worded(schema: Schema, notes: Sequence[Sequence[str]], noted: Dimensions) -> list[str]:
    """Say each kind of note once, and name the entries of `noted` that have it."""
    sentences, kinds = [], dict[str, tuple[list[str], str]]()
    for name, own in zip(noted.names(), notes, strict=True) if any(notes) else ():
        for note in own:  # Those that differ only in numbers are of one kind.
            kind = re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", note)
            kinds.setdefault(kind, ([], note))[0].append(name)
    for names, note in kinds.values():
        where = f" ({listed(names, most=5)})" if noted.dims else ""
        first = f" For {names[0]}:" if len(names) > 1 and noted.dims else ""
        sentences.append(f"{schema.values.name!r}{where}:{first} {note}")
    return sentences


def _dropped(schema: Schema, losses: Sequence[Losses | None]) -> list[str]:
    """Count, over all series, the points that were lost though they had a value."""
    if not any(losses):
        return []
    columns: list[tuple[str, Any]] = [
        ("The coordinate ", schema.axis.label.name),
        ("", schema.values.name),
        ("The standard error ", schema.error),
        *(("The covariate ", label.name) for label in schema.covariates),
    ]
    block = schema.block if isinstance(schema.block, str) else schema.block and "block"
    further = [
        ("The flag ", schema.censored),
        ("The instrument ", schema.instrument and schema.instrument.name),
        ("The interval ", block),
    ]
    columns += [(role, name) for role, name in further if name]
    totals = np.sum([each for each in losses if each], axis=0).T
    sentences = []
    for (role, name), (invalid, missing) in dict(zip(columns, totals, strict=True)).items():
        if invalid:
            sentences.append(
                f"{role}{name!r} is outside its valid_range, valid_min or valid_max, or is its "
                f"fill value, at {invalid:,} of the points, which are taken as missing. If the "
                "attribute no longer holds, as after arithmetic, delete it."
            )
        if missing:
            sentences.append(
                f"{role}{name!r} is missing at {missing:,} of the points that have a value of "
                f"{schema.values.name!r}, so they were left out. Fill it in to keep them."
            )
    return sentences


def _fit_pool(constants: bool, sources: list[Source], options: Options) -> tuple[Any, ...]:
    """Return the estimate, why each series was left out, and the losses of each.

    With `constants`, a constant series gets a model of no variance and is no error.
    """
    errors = [refusal(source, options) if len(sources) > 1 else None for source in sources]
    usable = [source for source, error in zip(sources, errors, strict=True) if error is None]
    options = replace(options, ensemble=ensemble_records(usable))
    try:
        estimate = fit(usable, options) if usable else None
    except DataError as failure:
        estimate, errors = None, [error or failure.with_traceback(None) for error in errors]
    if constants and isinstance(errors[0], ConstantSeriesError):
        estimate, errors = constant_estimate(sources[0].survey.summary, options), [None]
    return estimate, errors, [source.losses for source in sources]
