"""The default fit of records that may be uneven.

A smooth spectrum comes first. If the records are even under it, nothing more is done. Otherwise
spikes and jumps are taken out and it is fitted again, until no more are found. Only then are lines
sought, and last the law of the local scales.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.options import Options
from xspectral._base.points import Floats
from xspectral._chunked.fitting.cleaning import (
    Cleaned,
    features_of,
    fitted_background,
    with_better_sizes,
    without,
)
from xspectral._chunked.fitting.samples import problem_of, samples_and_steps, samples_of
from xspectral._chunked.record import Survey
from xspectral._estimators.adaptive import cleaning
from xspectral._estimators.adaptive.cleaning import Background
from xspectral._estimators.adaptive.evenness import is_extreme, looks_even, may_jump, stretches_of
from xspectral._estimators.adaptive.localise import without_spikes
from xspectral._estimators.adaptive.scale_law import fit_scale_law
from xspectral._estimators.adaptive.typical import better_walk, typical_model
from xspectral._estimators.adaptive.windows import Residuals
from xspectral._estimators.refinement.guess import first_guess
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb
from xspectral._estimators.trend import least_squares
from xspectral._model.interface import Estimate
from xspectral._model.refined import RefinedModel
from xspectral._model.unevenness import Unevenness

_ROUNDS = 4
_SETTLED, _NEARBY = 0.03, 0.6  # Changes below which no new fit is needed, and no new first guess.
_DIGITS = 1e11  # The greatest range, in usual changes, from which a spike can be subtracted.
_CAUTION = 100  # Makes a false alarm of outliers that much rarer, since it may cost a read.
_COMPARED = 2**10  # Points that choose the model to search by.
_JUDGED, _JUDGED_RUN = 2**12, 256  # Points that choose the law of the scales.


@dataclass(frozen=True, eq=False)
class Smooth:
    """The fit without lines, and the records that it was fitted to."""

    records: Sequence[Cleaned]
    problem: Problem
    optimum: Optimum
    unevenness: Unevenness | None = None
    """None if the records passed as even."""

    @cached_property
    def model(self) -> RefinedModel:
        covariance = self.optimum.state.covariance
        model = self.problem.model_of(covariance)
        given = self.problem.options.nugget is not None
        return model if given else replace(model, nugget=covariance.nugget * self.problem.scale**2)

    @cached_property
    def backgrounds(self) -> list[Background]:
        model, terms, found = self.model, self.problem.options.trend, []
        for record in self.records:
            centre = record.survey.summary.centre
            coefficients = least_squares(terms, record.sample.points, centre)
            found.append(Background(model, terms, centre, coefficients))
        return found


def fit_smooth(surveys: Sequence[Survey], options: Options) -> Smooth:
    """Fit a spectrum without lines, to the records without their spikes and jumps."""
    if not options.adaptive:
        return _climb(list(map(Cleaned, surveys, samples_of(surveys))), options)
    samples, steps = samples_and_steps(surveys)
    raw = list(map(Cleaned, surveys, samples))
    smooth = _climb(raw, options)
    outlying = _has_outliers(smooth, steps)
    if (not outlying and _looks_even(smooth)) or any(map(_is_dwarfed, raw)):
        return smooth
    unevenness = Unevenness(min(cleaning.resolution_of(sample.points) for sample in samples))
    # Each round reads a record that its sample cannot hold. Such a record gets one, if it needs it.
    for done in range(outlying if smooth.problem.sampled else _ROUNDS):
        records, unevenness = _clean(raw, smooth, unevenness)
        change = _change(records, smooth.records)
        # Heavy tails leave no sharp line between spikes and noise, so patience runs out.
        # The first fit counts as noise the spikes that it left out by itself.
        if change < _SETTLED * 4**done and not smooth.problem.spike_variance:
            smooth = replace(smooth, records=records)
            break
        smooth = _climb(records, options, smooth, warm=change < _NEARBY)
    return replace(smooth, unevenness=unevenness)


def with_unevenness(estimate: Estimate, smooth: Smooth) -> Estimate:
    """Add the jumps, the spikes and the law of the local scales to a fit of the cleaned records."""
    if smooth.unevenness is None:
        return estimate
    records, free = smooth.records, estimate.options.nugget is None
    model, typical = cast(RefinedModel, estimate.model), None
    if free and not len(model.tones):
        typical = typical_model(smooth.problem, smooth.optimum, model)
    backgrounds = [fitted_background(estimate, series) for series in range(len(records))]
    backgrounds = [replace(each, model=typical or each.model) for each in backgrounds]
    chosen = stretches_of([record.sample for record in records], _JUDGED, _JUDGED_RUN)
    resolution = smooth.unevenness.resolution
    stretches = [_stretch(records[k], backgrounds[k], rows, resolution) for k, rows in chosen]
    law = fit_scale_law(stretches, free)
    sizes = np.concatenate([record.spikes.sizes for record in records])
    if law is None and not len(sizes) and not any(record.jumps for record in records):
        return estimate
    unevenness = replace(
        smooth.unevenness,
        spike_share=len(sizes) / sum(record.sample.count for record in records),
        spike_variance=float(np.mean(sizes**2)) if len(sizes) else 0.0,
        scales=law,
        typical=typical if law else None,
    )
    fits = (
        replace(s, jumps=r.jumps or None) for s, r in zip(estimate.series, records, strict=True)
    )
    diagnostics = {**estimate.diagnostics, "spike_count": float(len(sizes))}
    return replace(estimate, series=tuple(fits), diagnostics=diagnostics, unevenness=unevenness)


def _climb(
    records: Sequence[Cleaned], options: Options, last: Smooth | None = None, *, warm: bool = False
) -> Smooth:
    problem = problem_of([r.survey for r in records], [r.sample for r in records], options)
    stand_ins = [r.spikes.at(r.sample.levels[0].index).rows for r in records]
    problem = replace(problem, cleaned=last is not None, stand_ins=stand_ins)
    state = first_guess(problem)
    if last is not None and warm:
        before = last.optimum.state.prior
        prior = replace(state.prior, log_knee=before.log_knee, bend=before.bend)
        state = state.at(problem.covariance_of(last.model).parameters, prior)
    return Smooth(records, problem, climb(problem, problem.blocks, state))


def _clean(
    raw: Sequence[Cleaned], smooth: Smooth, known: Unevenness
) -> tuple[list[Cleaned], Unevenness]:
    """Search the raw records afresh, under the latest fit."""
    # In a rounded record most errors are zero, and say nothing of which model is better.
    stretches = (
        [] if known.resolution else _residuals(raw, smooth.backgrounds, _COMPARED, _JUDGED_RUN)
    )
    walk = better_walk(smooth.model, stretches, smooth.problem.typical_step) if stretches else None
    unevenness = replace(known, walk=walk)
    features = features_of(raw, smooth.backgrounds, unevenness)
    nature, records = cleaning.nature_of(f for part in features for f in part), []
    for record, background, part in zip(raw, smooth.backgrounds, features, strict=True):
        jumps = cleaning.jumps_among(part, nature, record.sample.count)
        found = without(record, cleaning.spikes_among(part, nature), jumps)
        if np.ptp(found.sample.points.y) <= np.ptp(record.sample.points.y) / _DIGITS:
            found = without(record, record.spikes, jumps)  # The spikes are all that it holds.
        records.append(with_better_sizes(record, found, background))
    return records, replace(unevenness, excursions=nature)


def _residuals(
    records: Sequence[Cleaned], backgrounds: Sequence[Background], most: int, run: int
) -> list[Residuals]:
    """Return those of about `most` points, in runs."""
    samples = [record.sample for record in records]
    chosen = stretches_of(samples, most, run)
    return [backgrounds[k].residuals(samples[k].points[rows]) for k, rows in chosen]


def _is_dwarfed(record: Cleaned) -> bool:
    """Tell whether a fill value, say, leaves too few digits for the rest. Screening warns of it."""
    summary, changes = record.survey.summary, np.abs(np.diff(record.sample.points.y[:_JUDGED]))
    usual = np.median(changes[changes > 0]) if changes.any() else np.inf
    return bool(summary.highest.value - summary.lowest.value > _DIGITS * usual)


def _has_outliers(smooth: Smooth, steps: Sequence[Floats | None]) -> bool:
    """Test all that the fit has seen, and the largest steps of what it has not."""
    if any(len(spikes.rows) for spikes in smooth.problem.spikes):
        return True
    total = sum(sample.count for sample in smooth.problem.samples)
    scores = [np.abs(smooth.optimum.score.error).max()]
    for pairs, background in zip(steps, smooth.backgrounds, strict=True):
        scores += [] if pairs is None else [_highest_step(background, pairs)]
    return is_extreme(max(scores), _CAUTION * total)


def _looks_even(smooth: Smooth) -> bool:
    errors, depth = smooth.optimum.score.error, smooth.problem.blocks.nodes.depth
    if not looks_even(errors[(depth <= 0) & (errors != 0)]):
        return False
    each = zip(smooth.backgrounds, smooth.problem.samples, strict=True)
    return not any(may_jump(b.residuals(sample.points)) for b, sample in each)


def _highest_step(background: Background, pairs: Floats) -> float:
    """Return the largest change between neighbours, in the model's standard deviations."""
    x, y, known = pairs[1:].transpose(1, 2, 0)
    terms, model = background.terms, background.model
    if terms.covariates:  # A change may be theirs.
        return 0.0
    y = y - [terms.design(end, None, background.centre) @ background.coefficients for end in x]
    variance = 2 * (model.semivariogram(x[1] - x[0]) + model.nugget) + known.sum(axis=0)
    return float(np.max(np.abs(y[1] - y[0]) / np.sqrt(variance + np.finfo(float).tiny)))


def _change(new: Sequence[Cleaned], old: Sequence[Cleaned]) -> float:
    """Return the greatest share of a record's variation, at any lag, that has changed."""
    shares = [0.0]
    for first, second in zip(new, old, strict=True):
        for after, before in zip(first.sample.levels, second.sample.levels, strict=True):
            steps = np.diff(before.columns[1])
            moved = np.diff(after.columns[1]) - steps
            shares.append(float(moved @ moved) / max(float(steps @ steps), 1e-300))
        # On a smooth record a jump's error can be far below a step, and still bend the spectrum.
        new_jumps, old_jumps = first.jumps, second.jumps
        _, now, then = np.intersect1d(new_jumps.after, old_jumps.after, return_indices=True)
        scores = (new_jumps.size[now] - old_jumps.size[then]) / new_jumps.error[now]
        shares.append(float(scores @ scores) / first.sample.count)
    return max(shares)


def _stretch(
    record: Cleaned, background: Background, rows: slice, resolution: float
) -> tuple[Residuals, Floats]:
    """Return some of the cleaned sample's points, and the noise of those that are to be ignored."""
    spikes = record.spikes.at(record.sample.levels[0].index[rows])
    data = background.residuals(record.sample.points[rows])
    return without_spikes(data, spikes._replace(sizes=0 * spikes.sizes), resolution)
