"""The joint fit of two records whose sinusoids are gone, and its result in their own units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.spectrum.scoring import Ascent, maximise
from xspectral._fit.spectrum.search import discounted
from xspectral._linear.blocks import PREDICTED, Blocks
from xspectral._model.nonstationarity import Events
from xspectral._pair.estimate import PairEstimate
from xspectral._pair.fit.covariance import PairCovariance
from xspectral._pair.fit.delay import Scan
from xspectral._pair.fit.guess import Offers, unrelated
from xspectral._pair.fit.problem import PairProblem, sampling_rate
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
_STAGE = 64  # Blocks of each level, on which the search of a long pair starts.
_TOLERANCE = 0.15  # The coherence is approached from below, so a looser one would bias it low.
_NEEDED = 5.0  # The log-likelihood that a line must add to the record that it is offered to.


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


def link(problem: PairProblem) -> Link:
    """Fit records that are held whole. Delays are tried up to half their overlap."""
    (state, offers), found, delays = unrelated(problem), problem.scan(), [0.0]
    if found.p_value < SIGNIFICANT:
        state = replace(state, link=replace(state.link, radian=found.radian))
        delays = [found.delay, 0.0] if found.delay and found.p_value > _DECISIVE else [found.delay]
    starts = (replace(state, covariance=replace(state.covariance, delay=d)) for d in delays)
    # At face value, heavy tails would slow the search and leave the priors too loose.
    blocks = [
        discounted(record.blocks, record.likelihood(record.blocks).score(own).error)
        for record, own in zip(problem.records, problem.alone, strict=True)
    ]
    optima = (_search(problem, blocks, start, offers) for start in starts)
    best = max(optima, key=lambda o: o.score.value - o.scored.penalty)
    # Near a coherence of one, the likelihood is flat in ζ at the optimum and steep below it. So
    # the errors are taken where they matter, one of them lower.
    state, gradient = best.state, best.score.gradient
    rough = np.linalg.norm(state.uncertainty(gradient, best.information)[state.slots.zeta], axis=1)
    lower = state.covariance.pulled_back(np.hypot(*rough.reshape(2, -1)) / np.sqrt(2))
    # They take the information of more blocks, and the whole of the discount.
    sampled = [replace(each, weight=each.weight**2).sampled(8, root=1.0) for each in blocks]
    information = problem.likelihood(sampled, lower.delay, PREDICTED // 2).information(lower)
    return Link(state, state.uncertainty(gradient, information), found, best.converged, lower)


def _search(
    problem: PairProblem, blocks: Sequence[Blocks], state: PairState, offers: Offers
) -> Ascent[PairState]:
    """Find the optimum, and take back each offered line that adds little to the likelihood."""
    excess = np.bincount(blocks[1].depth + 1).max() / _STAGE
    some = blocks if excess < 2 else [each.thinned(_STAGE) for each in blocks]
    optimum = _climb(problem, some, state, _TOLERANCE)
    state = optimum.state
    for line, record in offers:
        score = problem.likelihood(some, state.covariance.delay).score
        without = state.unshared(line, record, problem.span)
        if score(without.covariance).value > score(state.covariance).value - _NEEDED:
            state = without
    if some is not blocks:
        # Only the stage's sampling noise is left to remove, and a step or two do that.
        return _climb(problem, blocks, state, 2 * excess)
    return optimum if state is optimum.state else _climb(problem, blocks, state, _TOLERANCE)


def _climb(
    problem: PairProblem, blocks: Sequence[Blocks], state: PairState, tolerance: float
) -> Ascent[PairState]:
    """Maximise the likelihood of these blocks. More in the sample would seldom save a step."""
    few = [blocks[0].sampled(8, root=1.0), blocks[1].sampled(4, root=0.5)]
    sampled = problem.likelihood(few, state.covariance.delay, PREDICTED // 4)
    return maximise(state, problem.likelihood(blocks, state.covariance.delay), sampled, tolerance)


def features_are_signal(variants: Sequence[PairProblem]) -> int:
    """Choose among a cleaned pair, which is first, and others that keep their spikes and jumps.

    A storm or a cliff stands out of one record as a blunder does. What tells them apart is that
    the other record follows it, so that the relation is plainly stronger with it than without.
    Doubtful ones need only as much more as their own odds.
    """
    chances, singles = [problem.scan().log_chance for problem in variants], variants[0].singles
    events = Events.joined(*(series.events for single in singles for series in single.series))
    doubts = np.append(1 - events.spikes.chance, events.jumps.p_value)
    least = min(chances[0], np.log(SIGNIFICANT))
    margin = (1 - _PLAINLY[0]) * least + _PLAINLY[1]
    chances[0] = least - min(margin, -np.log(np.maximum(doubts, 1e-300)).sum())
    return int(np.argmin(chances))


def in_own_units(problem: PairProblem, found: Link) -> PairEstimate:
    """Return the pair without its sinusoids. The trends are still those of the single fits."""
    state, cutoff, records = found.state, problem.cutoff, []
    for k, (record, single) in enumerate(zip(problem.records, problem.singles, strict=True)):
        own, root = state.records[k], found.uncertainty[state.slots.records[k]]
        model, errors = record.model_of(own.covariance, root), np.linalg.norm(root, axis=1)
        diagnostics = {
            **single.diagnostics,
            "smoothing": float(own.prior.roughness**-2),
            "decay_rate_error": float(errors[own.prior.slots.decay_rate]),
            "nugget_error": float(errors[own.prior.slots.nugget] * record.scale**2),
        }
        records.append(replace(single, model=model, diagnostics=diagnostics))

    covariance = state.covariance.made_valid()
    root = found.doubted.jacobian @ found.uncertainty
    # Means over intervals have lost a part of each band and line.
    first, second = (
        np.append(own.band_gains[: state.slots.bands], own.gains(covariance.lines[:, 1]))
        for own in (record.basis for record in covariance.records)
    )
    scales = problem.records[0].scale * problem.records[1].scale / np.sqrt(first * second)
    root[:-1] *= np.tile(scales, 2)[:, None]
    root[-1] /= cutoff
    lines = covariance.lines * [1, cutoff, cutoff, 1 / cutoff]
    weights, delay = (scales * covariance.weights).T, covariance.delay / cutoff
    # A delay that was held could be any of those that were tried.
    anywhere = problem.overlap / 2 / np.sqrt(3) / cutoff
    diagnostics = {
        "delay_error": float(np.linalg.norm(root[-1]) if state.link.radian else anywhere),
        "p_value": found.scan.p_value,
        "converged": float(found.converged),
    }
    cross = CrossModel(cutoff, weights, lines, delay, root)
    return PairEstimate(records[0], records[1], cross, diagnostics)
