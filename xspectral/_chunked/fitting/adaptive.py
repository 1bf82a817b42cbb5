"""The default fit of records that may be uneven.

A smooth spectrum comes first. If the records are even under it, nothing more is done. Otherwise
spikes and jumps are taken out and it is fitted again, until no more are found. Only then are lines
sought, and last the law of the local scales.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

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
from xspectral._estimators.adaptive.evenness import is_extreme, looks_even, stretches_of
from xspectral._estimators.adaptive.localise import without_spikes
from xspectral._estimators.adaptive.scale_law import fit_scale_law
from xspectral._estimators.adaptive.windows import Residuals
from xspectral._estimators.refinement.guess import first_guess
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb
from xspectral._estimators.trend import least_squares
from xspectral._model.interface import Estimate, Model
from xspectral._model.unevenness import Unevenness

_ROUNDS = 4
_SETTLED = 0.1  # The change in the number of features below which another round gains nothing.
_CAUTION = 100  # Makes a false alarm of outliers that much rarer, since it may cost a read.
_TESTED, _TESTED_RUN = 2**14, 1024  # Points in the test of evenness.
_JUDGED, _JUDGED_RUN = 2**12, 256  # Points that choose the law of the scales.


@dataclass(frozen=True, eq=False)
class Smooth:
    """The fit without lines, and the records that it was fitted to."""

    records: Sequence[Cleaned]
    problem: Problem
    optimum: Optimum
    unevenness: Unevenness | None = None
    """None if the records passed as even."""

    @property
    def model(self) -> Model:
        covariance = self.optimum.state.covariance
        model = self.problem.model_of(covariance, np.zeros((len(covariance.parameters), 0)))
        return replace(model, nugget=model.nugget - self.problem.spike_variance)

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
    if not outlying and _looks_even(smooth):
        return smooth
    resolution = min(cleaning.resolution_of(sample.points) for sample in samples)
    unevenness = Unevenness(resolution)
    # Each round reads a record that its sample cannot hold. Such a record gets one, if it needs it.
    for _ in range(outlying if smooth.problem.sampled else _ROUNDS):
        backgrounds = smooth.backgrounds
        features = features_of(raw, backgrounds, resolution)
        follows = cleaning.excursions_recur(feature for part in features for feature in part)
        records = []
        for record, background, part in zip(raw, backgrounds, features, strict=True):
            jumps = cleaning.jumps_among(part, follows, record.sample.count)
            found = without(record, cleaning.spikes_among(part, follows), jumps)
            records.append(with_better_sizes(record, found, background))
        unevenness = Unevenness(resolution, follows)
        stale = any(len(spikes.rows) for spikes in smooth.problem.spikes)
        if not stale and _alike(records, smooth.records):
            smooth = replace(smooth, records=records)
            break
        smooth = _climb(records, options, cleaned=True)
    return replace(smooth, unevenness=unevenness)


def with_unevenness(estimate: Estimate, smooth: Smooth) -> Estimate:
    """Add the jumps, the spikes and the law of the local scales to a fit of the cleaned records."""
    if smooth.unevenness is None:
        return estimate
    records, stretches = smooth.records, []
    for series, rows in stretches_of([record.sample for record in records], _JUDGED, _JUDGED_RUN):
        stretches.append(_stretch(records[series], fitted_background(estimate, series), rows))
    law = fit_scale_law(stretches, noise=estimate.options.nugget is None)
    sizes = np.concatenate([record.spikes.sizes for record in records])
    if law is None and not len(sizes) and not any(record.jumps for record in records):
        return estimate
    unevenness = replace(
        smooth.unevenness,
        spike_share=len(sizes) / sum(record.sample.count for record in records),
        spike_variance=float(np.mean(sizes**2)) if len(sizes) else 0.0,
        scales=law,
    )
    fits = (
        replace(s, jumps=r.jumps or None) for s, r in zip(estimate.series, records, strict=True)
    )
    diagnostics = {**estimate.diagnostics, "spike_count": float(len(sizes))}
    return replace(estimate, series=tuple(fits), diagnostics=diagnostics, unevenness=unevenness)


def _climb(records: Sequence[Cleaned], options: Options, *, cleaned: bool = False) -> Smooth:
    problem = problem_of([r.survey for r in records], [r.sample for r in records], options)
    problem = replace(problem, cleaned=cleaned)
    return Smooth(records, problem, climb(problem, problem.blocks, first_guess(problem)))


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
    samples, backgrounds = smooth.problem.samples, smooth.backgrounds
    chosen = stretches_of(samples, _TESTED, _TESTED_RUN)
    return looks_even([backgrounds[k].residuals(samples[k].points[rows]) for k, rows in chosen])


def _highest_step(background: Background, pairs: Floats) -> float:
    """Return the largest change between neighbours, in the model's standard deviations."""
    x, y, known = pairs[1:].transpose(1, 2, 0)
    terms, model = background.terms, background.model
    if terms.covariates:  # A change may be theirs.
        return 0.0
    y = y - [terms.design(end, None, background.centre) @ background.coefficients for end in x]
    variance = 2 * (model.semivariogram(x[1] - x[0]) + model.nugget) + known.sum(axis=0)
    return float(np.max(np.abs(y[1] - y[0]) / np.sqrt(variance + np.finfo(float).tiny)))


def _alike(new: Sequence[Cleaned], old: Sequence[Cleaned]) -> bool:
    """Tell whether the spectrum of the `old` records would also serve for the `new`."""
    changed = 0.0
    for first, second in zip(new, old, strict=True):
        if first.sample is not second.sample:
            points = second.sample.points
            moved = np.diff(first.sample.points.y - points.y)
            changed = max(changed, float(moved @ moved / np.sum(np.diff(points.y) ** 2)))
    return changed < _SETTLED


def _stretch(record: Cleaned, background: Background, rows: slice) -> tuple[Residuals, Floats]:
    """Return some of the cleaned sample's points, and the noise of those that are to be ignored."""
    spikes = record.spikes.at(record.sample.levels[0].index[rows])
    data = background.residuals(record.sample.points[rows])
    return without_spikes(data, spikes._replace(sizes=0 * spikes.sizes))
