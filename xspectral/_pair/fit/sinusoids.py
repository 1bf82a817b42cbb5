"""Sinusoids that both records have. They are terms of each trend, and give the link their phase."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._linear.trend import estimate_trend
from xspectral._model.bands import SPACING
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._pair.model import Complexes, CrossModel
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


class MatchedSinusoids(NamedTuple):
    """Those of each record. The first `shared` of them are the same cycles."""

    records: tuple[list[Sinusoid], list[Sinusoid]]
    shared: int


def loosened(single: Estimate, other: Estimate) -> Estimate:
    """Turn into lines the sinusoids that stand on a line of either record.

    The coherence of a wandering cycle is as narrow as it is, and the bands could not follow that.
    """
    model = _refined(single)
    free, lines = len(model.weights), list(model.without_sinusoids.lines.copy())
    known = list(_refined(other).without_sinusoids.lines)
    kept = []
    beside = 2 * np.pi * _BESIDE / _span(single)
    for sinusoid in _sinusoids_of(single):
        place = round(free - 1 + np.log(sinusoid.omega / model.cutoff) / SPACING)
        near = np.clip(place + np.arange(-1, 2), 1, free - 1)
        own, theirs = (
            [line for line in each if abs(line[1] - sinusoid.omega) < 2 * line[2] + beside]
            for each in (lines, known)
        )
        under = model.weights[near].sum() + sum(line[0] for line in own)
        if sinusoid.variance > _DOMINANT * under or not (own or theirs):
            kept.append(sinusoid)
        elif own:
            share = sinusoid.variance / (sinusoid.variance + own[0][0])
            apart = sinusoid.omega - own[0][1]
            own[0][:3] += sinusoid.variance, share * apart, share * (1 - share) * abs(apart) * 2
        else:
            omega = sinusoid.omega
            lines.append(np.array([sinusoid.variance, omega, _WIDTH * omega, 1 / omega]))
    if len(kept) == len(model.sinusoids):
        return single
    uncertainty = np.zeros((free + 1 + 4 * len(lines), 0))
    model = replace(model.background, lines=np.array(lines), uncertainty=uncertainty)
    return with_sinusoids(replace(single, model=model), kept)


def match_sinusoids(
    singles: Sequence[Estimate], samples: Sequence[Sequence[Sample]]
) -> MatchedSinusoids:
    """Pair the sinusoids of two fits.

    Each record is also tried at the frequencies of the other's.
    """
    first, second = map(_sinusoids_of, singles)
    spans = [_span(single) for single in singles]
    pairs = []
    for sinusoid in list(first):
        apart = [abs(other.omega - sinusoid.omega) for other in second]
        if apart:
            other = second[np.argmin(apart)]
            error = np.sqrt(3) * np.hypot(sinusoid.error / spans[0], other.error / spans[1])
            if min(apart) < max(_SAME * error, 1 / min(spans)):
                pairs.append((first.pop(first.index(sinusoid)), second.pop(second.index(other))))
    in_second = _tried(singles[1], samples[1], first)
    in_first = _tried(singles[0], samples[0], second)
    pairs += [(own, new) for own, new in zip(first, in_second, strict=True) if new]
    pairs += [(new, own) for own, new in zip(second, in_first, strict=True) if new]
    first, second = (
        [pair[k] for pair in pairs] + [own for own, new in zip(*lone, strict=True) if not new]
        for k, lone in enumerate([(first, in_second), (second, in_first)])
    )
    return MatchedSinusoids((first, second), len(pairs))


def with_sinusoids(single: Estimate, sinusoids: Sequence[Sinusoid]) -> Estimate:
    """Return the estimate with these sinusoids for its own. Its trends are left to the caller."""
    omega, variance, error = np.reshape(sinusoids, (-1, 3)).T
    return replace(
        single,
        model=_refined(single).without_sinusoids.with_sinusoids(
            omega, variance, error, _span(single)
        ),
    )


def link_sinusoids(
    records: Sequence[Estimate], cross: CrossModel, partners: Sequence[int], shared: int
) -> tuple[list[Estimate], CrossModel]:
    """Add the shared sinusoids to the link, with the phases of their coefficients.

    The errors of each record's sinusoids are the last columns of its own `uncertainty`. In the
    result, all three have the same columns.
    """
    models = [_refined(record) for record in records]
    counts = [len(model.sinusoids) for model in models]
    common = cross.uncertainty.shape[1]
    width = common + sum(counts) + shared
    given = [*(model.uncertainty for model in models), cross.uncertainty]
    roots = [np.zeros((len(each), width)) for each in given]
    for root, each, start in zip(roots, given, (0, counts[0], 0), strict=True):
        own = each[:, common:]
        root[:, :common] = each[:, :common]
        root[:, common + start :][:, : own.shape[1]] = own

    lines = [model.lines.copy() for model in models]
    first, second = (each[len(each) - n :][:shared] for each, n in zip(lines, counts, strict=True))
    # One shape for both makes the gain at a sinusoid the ratio of its amplitudes.
    first[:, 2:] = second[:, 2:] = (first if _span(records[0]) < _span(records[1]) else second)[
        :, 2:
    ]
    mean = (first + second) / 2
    weights = np.sqrt(first[:, 0] * second[:, 0]) * _coherency(records, partners, shared)
    weights *= np.exp(1j * mean[:, 1] * cross.delay)

    amplitudes = [
        root[len(root) - 4 * n :: 4][:shared] / 2 for root, n in zip(roots, counts, strict=False)
    ]
    # A sinusoid's phase is as uncertain as its log amplitude, and owes nothing to the delay.
    phase = np.outer(mean[:, 1], roots[2][-1])
    phase[:, width - shared :] += np.diag(np.linalg.norm(sum(amplitudes), axis=1))
    errors = weights[:, None] * (sum(amplitudes) + 1j * phase)
    real, imaginary, delay = np.split(roots[2], [len(cross.weights), -1])
    mean[:, 0] = 1.0
    cross = replace(
        cross,
        weights=np.vstack([cross.weights, np.column_stack([weights.real, weights.imag])]),
        lines=np.vstack([cross.lines, mean]),
        uncertainty=np.vstack([real, errors.real, imaginary, errors.imag, delay]),
        detunings=(first[:, 1] - second[:, 1]) / 2,
    )
    parts = zip(records, models, lines, roots, strict=False)
    return [replace(r, model=replace(m, lines=k, uncertainty=u)) for r, m, k, u in parts], cross


def _coherency(records: Sequence[Estimate], partners: Sequence[int], shared: int) -> Complexes:
    """Return that of each shared sinusoid over the pairs of series. For one pair, it is a phase."""
    amplitudes = np.zeros((2, len(partners), shared), complex)
    for number, partner in enumerate(partners):
        fits = records[0].series[partner], records[1].series[number]
        middle = (max(fit.start for fit in fits) + min(fit.stop for fit in fits)) / 2
        for k, (record, fit) in enumerate(zip(records, fits, strict=True)):
            own = fit.coefficients[record.terms(0).sinusoid_columns].reshape(-1, 2) @ [1, -1j]
            turn = np.exp(1j * _refined(record).sinusoids[:, 1] * (middle - fit.centre))
            amplitudes[k, number] = (own * turn)[:shared]
    size = np.linalg.norm(amplitudes, axis=1).prod(axis=0)
    return (amplitudes[0].conj() * amplitudes[1]).sum(axis=0) / size


def _tried(
    single: Estimate, samples: Sequence[Sample], offered: list[Sinusoid]
) -> list[Sinusoid | None]:
    """Return what a record has at each offered frequency, where that is more than chance gives."""
    if not offered:
        return []
    from scipy.special import chdtri

    model, terms = _refined(single).without_sinusoids, single.terms(0)
    vague = [(2 * np.pi / sinusoid.omega, model.variance + model.nugget) for sinusoid in offered]
    terms = replace(terms, sinusoids=(*terms.sinusoids, *vague))
    columns = np.arange(len(terms))[terms.sinusoid_columns].reshape(-1, 2)[-len(offered) :]
    squares, variance = np.zeros((2, len(offered)))
    for sample, fit in zip(samples, single.series, strict=True):
        coefficients, covariance = estimate_trend(model, terms, sample, fit.centre)
        for k, pair in enumerate(columns):
            own = coefficients[pair]
            squares[k] += own @ np.linalg.solve(covariance[np.ix_(pair, pair)], own)
            variance[k] += own @ own / (2 * len(samples))
    # Within a cycle in the record of a sinusoid of its own, the two cannot be told apart.
    apart = np.abs(np.subtract.outer([t.omega for t in offered], _refined(single).sinusoids[:, 1]))
    found = squares > chdtri(2 * len(samples), _FALSE_ALARM / len(offered))
    found &= (apart * _span(single) > 2 * np.pi).all(axis=1)
    return [
        Sinusoid(sinusoid.omega, variance[k], 2 / np.sqrt(squares[k])) if found[k] else None
        for k, sinusoid in enumerate(offered)
    ]


def _sinusoids_of(single: Estimate) -> list[Sinusoid]:
    model = _refined(single)
    rows: Floats = model.uncertainty[len(model.uncertainty) - 4 * len(model.sinusoids) :: 4]
    errors = np.linalg.norm(rows, axis=1)
    variance, omega = model.sinusoids[:, :2].T.tolist()
    return list(map(Sinusoid, omega, variance, errors.tolist()))


def _refined(estimate: Estimate) -> RefinedModel:
    assert isinstance(estimate.model, RefinedModel)
    return estimate.model


def _span(estimate: Estimate) -> float:
    return max(series.stop - series.start for series in estimate.series)


def less_sinusoids(points: Points, estimate: Estimate, series: int) -> Points:
    terms, fitted = estimate.terms(series), estimate.series[series]
    design = terms.design_of(points, fitted.centre)[:, terms.sinusoid_columns]
    return replace(points, y=points.y - design @ fitted.coefficients[terms.sinusoid_columns])
