"""The joint fit of two records whose sinusoids are gone, and its result in their own units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.search import discounted
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Events
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.delay import Scan
from xspectral._pair.fit.guess import unrelated
from xspectral._pair.fit.problem import PairProblem, sampling_rate
from xspectral._pair.fit.search import climb, information_at
from xspectral._pair.fit.state import PairState
from xspectral._pair.model import CrossModel
from xspectral._statistics.summary import Summary

SIGNIFICANT = 0.05
"""Above this p-value the delay is held: the scan's best would only lend chance a coherence."""
# Above this p-value a start from no delay is tried too, for twice the time. A narrow cycle fits
# many delays almost equally, and the scan may have chosen a far one.
_DECISIVE = 1e-4
# A factor on the log p-value, and a margin. Less would keep more blunders that chance favours.
_PLAINLY = 1.15, 2.0
_MUCH_DENSER = 0.45  # In log rate. The time is in proportion to the points that are not given.


class Link(NamedTuple):
    """A joint fit in the units of its `PairProblem`."""

    state: PairState
    uncertainty: Floats
    scan: Scan
    converged: bool
    doubted: PairCovariance
    """Where the `uncertainty` was found."""


def second_is_given(records: Sequence[Sequence[Summary]]) -> bool:
    """Choose which record the other is conditioned on, whatever their order and units.

    It is one that several series share; or else one that is much denser, whose points surround the
    other's; or else the one with the heavier tails, which a regressor may have without harm.
    """
    keys = []
    for summaries in records:
        rate = sampling_rate(summaries)
        extreme = sum((s.highest.value - s.lowest.value) ** 2 / s.variance for s in summaries)
        keys.append(np.log([1 / len(summaries), rate, extreme, rate]))
    more = keys[1] - keys[0]
    return bool(next(iter(more[np.abs(more) > [0, _MUCH_DENSER, 1e-6, 1e-6]]), 0) > 0)


def link(problem: PairProblem, singles: Sequence[Estimate]) -> Link:
    """Fit records that are held whole. Delays are tried up to half their overlap."""
    state = unrelated(problem, singles)
    found, delays = problem.scan(state.covariance.records), [0.0]
    if found.p_value < SIGNIFICANT:
        state = replace(state, link=replace(state.link, radian=found.radian))
        delays = [found.delay, 0.0] if found.delay and found.p_value > _DECISIVE else [found.delay]
    starts = (replace(state, covariance=replace(state.covariance, delay=d)) for d in delays)
    # At face value, heavy tails would slow the search and leave the priors too loose.
    blocks = [
        discounted(record.blocks, record.likelihood(record.blocks).score(own).error)
        for record, own in zip(problem.records, state.covariance.records, strict=True)
    ]
    optima = (climb(problem, blocks, start) for start in starts)
    best = max(optima, key=lambda o: o.score.value - o.scored.penalty)
    state, score, information, converged = best.state, best.score, best.information, best.converged
    # Near a coherence of one, the likelihood is flat in ζ at the optimum and steep below it. So
    # the errors are taken where they matter, one of them lower.
    rough = state.uncertainty(score.gradient, information)[state.slots.zeta]
    errors = np.hypot(*np.linalg.norm(rough, axis=1).reshape(2, -1))
    lower = state.covariance.pulled_back(errors / np.sqrt(2))
    uncertainty = state.uncertainty(score.gradient, information_at(problem, blocks, lower))
    return Link(state, uncertainty, found, converged, lower)


def features_are_signal(variants: Sequence[PairProblem], singles: Sequence[Estimate]) -> int:
    """Choose among a cleaned pair, which is first, and others that keep their spikes and jumps.

    A storm or a cliff stands out of one record as a blunder does. What tells them apart is that
    the other record follows it, so that the relation is plainly stronger with it than without.
    Doubtful ones need only as much more as their own odds.
    """
    chances = []
    for problem in variants:
        covariances = unrelated(problem, singles).covariance.records
        chances.append(problem.scan(covariances).log_chance)
    events = Events.joined(*(series.events for single in singles for series in single.series))
    doubts = np.append(1 - events.spikes.chance, events.jumps.p_value)
    least = min(chances[0], np.log(SIGNIFICANT))
    margin = (1 - _PLAINLY[0]) * least + _PLAINLY[1]
    chances[0] = least - min(margin, -np.log(np.maximum(doubts, 1e-300)).sum())
    return int(np.argmin(chances))


def in_own_units(
    problem: PairProblem, found: Link, singles: Sequence[Estimate]
) -> tuple[list[Estimate], CrossModel, dict[str, float]]:
    """Return each record's estimate without sinusoids or trends, the link, and its diagnostics."""
    state, cutoff, records = found.state, problem.cutoff, []
    for record, own, rows, single in zip(
        problem.records, state.records, state.slots.records, singles, strict=True
    ):
        root = found.uncertainty[rows]
        model, errors = record.model_of(own.covariance, root), np.linalg.norm(root, axis=1)
        diagnostics = {
            **single.diagnostics,
            "smoothing": float(own.prior.roughness**-2),
            "decay_rate_error": float(errors[own.prior.slots.decay_rate]),
            "nugget_error": float(errors[own.prior.slots.nugget] * record.scale**2),
        }
        records.append(replace(single, model=model, diagnostics=diagnostics))

    covariance = state.covariance.made_valid()
    scale = problem.records[0].scale * problem.records[1].scale
    root = found.doubted.jacobian @ found.uncertainty
    # Means over intervals have lost a part of each band and line.
    gains = [
        np.append(
            own.basis.band_gains[: state.slots.bands], own.basis.gains(covariance.lines[:, 1])
        )
        for own in covariance.records
    ]
    scales = scale / np.sqrt(gains[0] * gains[1])
    root[:-1] *= np.tile(scales, 2)[:, None]
    root[-1] /= cutoff
    lines = covariance.lines * [1, cutoff, cutoff, 1 / cutoff]
    cross = CrossModel(
        cutoff, (scales * covariance.weights).T, lines, covariance.delay / cutoff, root
    )
    # A delay that was held could be any of those that were tried.
    anywhere = found.scan.longest / np.sqrt(3) / cutoff
    diagnostics = {
        "delay_error": float(np.linalg.norm(root[-1]) if state.link.radian else anywhere),
        "p_value": found.scan.p_value,
        "converged": float(found.converged),
    }
    return records, cross, diagnostics
