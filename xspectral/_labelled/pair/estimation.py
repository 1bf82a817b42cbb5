"""Fitting every pair of series, and reporting what went wrong with which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xspectral._chunked.pair.many_pairs import Job, fit_pairs
from xspectral._labelled.estimation.every_series import pool_of, report
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import quoted
from xspectral._labelled.pair.reading import read_pair
from xspectral._labelled.pair.state import FittedPair
from xspectral._labelled.reading.options import Choices, resolve
from xspectral._labelled.reading.records import Request
from xspectral._labelled.reading.selection import Labelled


def estimate(
    objs: Sequence[Labelled], requests: Sequence[Request], choices: Sequence[Choices]
) -> FittedPair:
    paired = read_pair(objs, requests)
    options, records = zip(
        *(resolve(c, p.observations) for c, p in zip(choices, paired, strict=True)), strict=True
    )
    series, pooled = records[0].series, pool_of(records[0], requests[0].pool)
    pools = series.pools(pooled)
    jobs = [
        Job(pool.tolist(), [each.originals[pool] for each in paired], options) for pool in pools
    ]
    if all(len(set(originals)) < len(originals) for originals in jobs[0].originals):
        raise ValueError(
            f"pool={quoted(pooled)} would count the series of both records several times. Pool "
            "only dimensions that one and the same record has."
        )
    outcomes = fit_pairs([record.records for record in records], jobs)

    errors: Any = np.full((2, series.size), None)
    places = np.full(series.size, -1)
    for pool, outcome in zip(pools, outcomes, strict=True):
        errors[:, pool] = outcome.errors
        kept = pool[[not any(pair) for pair in errors[:, pool].T]]
        places[kept] = np.arange(len(kept))
    fits = []
    for k, record in enumerate(records):
        estimates = tuple(each.estimate.records[k] if each.estimate else None for each in outcomes)
        said = [() if each is None else each.notes for each in estimates]
        losses = [each for outcome in outcomes for each in outcome.losses[k]]
        # Where neither record failed throughout, the second still has to say why no pair is left.
        own = errors[k] if k == 0 or places.max() >= 0 else [b or a for a, b in errors.T]
        record = replace(record, series=series)
        notes = report(record, list(own), said, series.without(pooled), losses)
        fits.append(
            Fitted(record.schema, series, pooled, estimates, places, notes, record.released())
        )
    return FittedPair(fits[0], fits[1], tuple(outcome.estimate for outcome in outcomes))
