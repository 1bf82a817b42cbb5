"""Fitting every pair of series, and reporting what went wrong with which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspectral._chunked.pair.many_pairs import Job, fit_pairs
from xspectral._labelled.estimation.every_series import pool_of, reported
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.messages import quoted
from xspectral._labelled.pair.reading import read_pair
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.reading.options import resolve
from xspectral._labelled.reading.request import Request
from xspectral._labelled.reading.selection import Labelled
from xspectral._pair.estimate import PairEstimate


@dataclass(frozen=True, eq=False)
class FittedPair:
    """Two fits with one axis and the same series, and what links each of their models."""

    first: Fitted
    second: Fitted
    estimates: tuple[PairEstimate | None, ...]
    """One for each entry of either fit's `models`, or None where nothing could be fitted."""

    @property
    def successes(self) -> list[PairEstimate]:
        return [estimate for estimate in self.estimates if estimate is not None]

    @property
    def labels(self) -> tuple[Label, Label]:
        """Those of the two variables that the spectra describe."""
        return self.first.schema.underlying, self.second.schema.underlying

    @property
    def subject(self) -> str:
        return " and ".join(label.long_name for label in self.labels)


def estimate(objs: Sequence[Labelled], requests: Sequence[Request]) -> FittedPair:
    observations, originals = read_pair(objs, requests)
    options, records = zip(*map(resolve, requests, observations), strict=True)
    series, pooled = records[0].series, pool_of(records[0], requests[0].pool)
    pools = series.pools(pooled)
    jobs = [Job(pool.tolist(), [own[pool] for own in originals], options) for pool in pools]
    if all(len(set(own)) < len(own) for own in jobs[0].originals):
        raise ValueError(
            f"pool={quoted(pooled)} would count the series of both records several times. Pool "
            "only dimensions that one and the same record has."
        )
    outcomes = fit_pairs([record.records for record in records], jobs)

    errors: Any = np.full((2, series.size), None)
    for pool, outcome in zip(pools, outcomes, strict=True):
        errors[:, pool] = outcome.errors
    kept, fits = ~errors.astype(bool).any(axis=0), []
    for k, record in enumerate(records):
        estimates = tuple(each.estimate.records[k] if each.estimate else None for each in outcomes)
        losses = [outcome.losses[k] for outcome in outcomes]
        # Where neither record failed throughout, the second still has to say why no pair is left.
        own = errors[k] if k == 0 or kept.any() else [b or a for a, b in errors.T]
        fits.append(reported(replace(record, series=series), pooled, estimates, kept, own, losses))
    return FittedPair(fits[0], fits[1], tuple(outcome.estimate for outcome in outcomes))
