"""Sinusoids that both records have. They are terms of each trend, and give the link their phase."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Points
from xspectral._linear.trend import estimate_trend
from xspectral._model.bands import SPACING
from xspectral._model.interface import Estimate
from xspectral._pair.estimate import PairEstimate, model_of
from xspectral._pair.model import Complexes
from xspectral._statistics.sample import Sample

_FALSE_ALARM = 0.002  # That a record is given any sinusoid that only the other has.
_SAME = 4.0  # Standard errors, within which two frequencies are one.
# A sinusoid may be only the top of a wandering cycle if it is at most so many times the variance
# under it. As a line it is then judged again, but slowly.
_DOMINANT = 10.0
_BESIDE = 5.0  # Cycles in the record. Within this of a line, a sinusoid may be a part of it.
_WIDTH = 0.04  # Where a new line's relative width starts from.


class Sinusoid(NamedTuple):
    omega: float
    variance: float
    error: float
    """Of the log variance."""


def loosened(single: Estimate, other: Estimate) -> Estimate:
    """Turn into lines the sinusoids that stand on a line of either record.

    The coherence of a wandering cycle is as narrow as it is, and the bands could not follow that.
    """
    model, kept = model_of(single).without_sinusoids, []
    free, lines = len(model.weights), list(model.lines.copy())
    beside = 2 * np.pi * _BESIDE / _span(single)
    for sinusoid in _sinusoids_of(single):
        omega, variance, _ = sinusoid
        own, theirs = (
            [line for line in each if abs(line[1] - omega) < 2 * line[2] + beside]
            for each in (lines, model_of(other).without_sinusoids.lines)
        )
        place = round(free - 1 + np.log(omega / model.cutoff) / SPACING)
        bands = model.weights[np.clip(place + np.arange(-1, 2), 1, free - 1)]
        if variance > _DOMINANT * (bands.sum() + sum(line[0] for line in own)) or not own + theirs:
            kept.append(sinusoid)
        elif own:
            share, apart = variance / (variance + own[0][0]), omega - own[0][1]
            own[0][:3] += variance, share * apart, share * (1 - share) * abs(apart) * 2
        else:
            lines.append(np.array([variance, omega, _WIDTH * omega, 1 / omega]))
    if len(kept) == len(model_of(single).sinusoids):
        return single
    uncertainty = np.pad(model.uncertainty, [(0, 4 * (len(lines) - len(model.lines))), (0, 0)])
    model = replace(model, lines=np.array(lines), uncertainty=uncertainty)
    return replaced(replace(single, model=model), kept)


def matched(
    singles: Sequence[Estimate], samples: Sequence[Sequence[Sample]]
) -> tuple[list[list[Sinusoid]], int]:
    """Return the sinusoids of each fit, and how many of the first are the same cycles.

    Each record is also tried at the frequencies of the other's.
    """
    (first, second), spans, pairs = map(_sinusoids_of, singles), list(map(_span, singles)), []
    for own in list(first):
        if other := min(second, key=lambda each: abs(each.omega - own.omega), default=None):
            error = np.sqrt(3) * np.hypot(own.error / spans[0], other.error / spans[1])
            if abs(other.omega - own.omega) < max(_SAME * error, 1 / min(spans)):
                pairs.append((first.pop(first.index(own)), second.pop(second.index(other))))
    pairs += _tried(singles[1], samples[1], first)
    pairs += [pair[::-1] for pair in _tried(singles[0], samples[0], second)]
    shared = [[pair[k] for pair in pairs] for k in range(2)]
    each = zip(shared, (first, second), strict=True)
    return [both + [one for one in lone if one not in both] for both, lone in each], len(pairs)


def replaced(single: Estimate, sinusoids: Sequence[Sinusoid]) -> Estimate:
    """Return the estimate with these sinusoids for its own. Its trends are left to the caller."""
    omega, variance, error = np.reshape(sinusoids, (-1, 3)).T
    model = model_of(single).without_sinusoids
    return replace(single, model=model.with_sinusoids(omega, variance, error, _span(single)))


def linked(pair: PairEstimate, partners: Sequence[int], shared: int) -> PairEstimate:
    """Add the shared sinusoids to the link, with the phases of their coefficients.

    The errors of each record's sinusoids are the last columns of its own `uncertainty`. In the
    result, all three have the same columns.
    """
    from scipy.linalg import block_diag

    records, cross, models = pair.records, pair.cross, list(map(model_of, pair.records))
    counts, (rows, common) = [len(model.sinusoids) for model in models], cross.uncertainty.shape
    given = [*(model.uncertainty for model in models), cross.uncertainty]
    own = block_diag(given[0][:, common:], given[1][:, common:], np.zeros((rows, shared)))
    stacked = np.hstack([np.vstack([each[:, :common] for each in given]), own])
    roots = np.split(stacked, [len(given[0]), -rows])

    lines = [model.lines.copy() for model in models]
    first, second = (each[len(each) - n :][:shared] for each, n in zip(lines, counts, strict=True))
    # One shape for both makes the gain at a sinusoid the ratio of its amplitudes.
    wider = first if _span(records[0]) < _span(records[1]) else second
    first[:, 2:] = second[:, 2:] = wider[:, 2:]
    mean = (first + second) / 2
    weights = np.sqrt(first[:, 0] * second[:, 0]) * _coherency(records, partners, shared)
    weights *= np.exp(1j * mean[:, 1] * cross.delay)

    by_size = sum(roots[k][len(roots[k]) - 4 * counts[k] :: 4][:shared] for k in range(2)) / 2
    # A sinusoid's phase is as uncertain as its log amplitude, and owes nothing to the delay.
    by_phase = np.outer(mean[:, 1], roots[2][-1])
    by_phase[:, common + sum(counts) :] += np.diag(np.linalg.norm(by_size, axis=1))
    errors = weights[:, None] * (by_size + 1j * by_phase)
    real, imaginary, delay = np.split(roots[2], [len(cross.weights), -1])
    mean[:, 0] = 1.0
    cross = replace(
        cross,
        weights=np.vstack([cross.weights, np.column_stack([weights.real, weights.imag])]),
        lines=np.vstack([cross.lines, mean]),
        uncertainty=np.vstack([real, errors.real, imaginary, errors.imag, delay]),
        detunings=(first[:, 1] - second[:, 1]) / 2,
    )
    one, other = (
        replace(records[k], model=replace(models[k], lines=lines[k], uncertainty=roots[k]))
        for k in range(2)
    )
    return PairEstimate(one, other, cross, pair.diagnostics)


def _coherency(records: Sequence[Estimate], partners: Sequence[int], shared: int) -> Complexes:
    """Return that of each shared sinusoid over the pairs of series. For one pair, it is a phase."""
    amplitudes = np.zeros((2, len(partners), shared), complex)
    for number, partner in enumerate(partners):
        fits = records[0].series[partner], records[1].series[number]
        middle = (max(fit.start for fit in fits) + min(fit.stop for fit in fits)) / 2
        for k, (record, fit) in enumerate(zip(records, fits, strict=True)):
            own = fit.coefficients[record.terms(0).sinusoid_columns].reshape(-1, 2) @ [1, -1j]
            turn = np.exp(1j * model_of(record).sinusoids[:, 1] * (middle - fit.centre))
            amplitudes[k, number] = (own * turn)[:shared]
    size = np.linalg.norm(amplitudes, axis=1).prod(axis=0)
    return (amplitudes[0].conj() * amplitudes[1]).sum(axis=0) / size


def _tried(
    single: Estimate, samples: Sequence[Sample], offered: list[Sinusoid]
) -> list[tuple[Sinusoid, Sinusoid]]:
    """Pair each offered sinusoid with what a record has there, if that is more than chance."""
    if not offered:
        return []
    from scipy.special import chdtri

    model, terms = model_of(single).without_sinusoids, single.terms(0)
    vague = [(2 * np.pi / sinusoid.omega, model.variance + model.nugget) for sinusoid in offered]
    terms = replace(terms, sinusoids=(*terms.sinusoids, *vague))
    columns = np.arange(len(terms))[terms.sinusoid_columns].reshape(-1, 2)[-len(offered) :]
    squares, variance = np.zeros((2, len(offered)))
    for sample, fit in zip(samples, single.series, strict=True):
        coefficients, covariance = estimate_trend(model, terms, sample, fit.centre)
        for k, pair in enumerate(columns):
            wave = coefficients[pair]
            squares[k] += wave @ np.linalg.solve(covariance[np.ix_(pair, pair)], wave)
            variance[k] += wave @ wave / (2 * len(samples))
    # Within a cycle in the record of a sinusoid of its own, the two cannot be told apart.
    apart = np.abs(np.subtract.outer([t.omega for t in offered], model_of(single).sinusoids[:, 1]))
    found = squares > chdtri(2 * len(samples), _FALSE_ALARM / len(offered))
    found &= (apart * _span(single) > 2 * np.pi).all(axis=1)
    own = map(Sinusoid, [each.omega for each in offered], variance, 2 / np.sqrt(squares))
    return list(compress(zip(offered, own, strict=True), found))


def _sinusoids_of(single: Estimate) -> list[Sinusoid]:
    model = model_of(single)
    rows = model.uncertainty[len(model.without_sinusoids.uncertainty) :: 4]
    errors = np.linalg.norm(rows, axis=1)
    variance, omega = model.sinusoids[:, :2].T.tolist()
    return list(map(Sinusoid, omega, variance, errors.tolist()))


def _span(estimate: Estimate) -> float:
    return max(series.stop - series.start for series in estimate.series)


def removed(points: Points, estimate: Estimate, series: int) -> Points:
    terms, fitted = estimate.terms(series), estimate.series[series]
    design = terms.design_of(points, fitted.centre)[:, terms.sinusoid_columns]
    return replace(points, y=points.y - design @ fitted.coefficients[terms.sinusoid_columns])
