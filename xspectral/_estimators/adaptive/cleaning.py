"""Finding the spikes and jumps of a section of a record, and taking them out."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.options import TrendTerms
from xspectral._base.points import Floats, Integers, Points
from xspectral._estimators.adaptive.features import (
    HALO,
    TILE,
    Feature,
    Kind,
    find_features,
    p_value,
)
from xspectral._estimators.adaptive.windows import Residuals, innovations
from xspectral._estimators.statistics.sample import STRIDE, Sample, draw, scatter
from xspectral._estimators.trend import estimate_trend
from xspectral._kriging.solvers.measurements import noise_variance
from xspectral._kriging.solvers.section import Section
from xspectral._model.interface import Model
from xspectral._model.unevenness import Excursions, Jumps, Unevenness

SEARCH_MARGIN = 5 * TILE + HALO
"""No feature depends on a point that lies further from it."""
_RECURRING = 3  # The fewest excursions that can be the nature of a record.
_ERRORS = {
    "signal": [Kind.SPIKES],
    "rare": [Kind.SPIKES, Kind.BURST, Kind.BED],
    "errors": [Kind.SPIKES, Kind.BURST, Kind.BED, Kind.ANOMALY],
}
_JOINTLY = 24  # The most jumps whose sizes are estimated together, from the whole record.
_BETTER, _LASTING = 0.8, 4.0  # A ratio of standard errors, and a number of them.
_STAND_IN = 9.0
"""The noise of a spike's replacement, over the variance of predicting it. More would blind the
means of groups that hold it, and less would count its neighbours twice."""


@dataclass(frozen=True)
class Background:
    """All that is expected of a series, against which its features stand out."""

    model: Model
    terms: TrendTerms
    centre: float
    coefficients: Floats
    jumps: Jumps = field(default_factory=Jumps)

    def residuals(self, points: Points) -> Residuals:
        points = replace(points, y=points.y - self.jumps.mean(points.x)) if self.jumps else points
        trend = self.terms.design(points.x, points.covariates, self.centre) @ self.coefficients
        if self.model.nugget < 1e-12 * self.model.variance:
            noise = noise_variance(self.model, points)
        else:  # That would let the scatter of repeats excuse a spike among them.
            known = (
                np.zeros(len(points)) if points.error_variance is None else points.error_variance
            )
            noise = self.model.nugget + known
        return Residuals(self.model.kernel, points.x, points.y - trend, noise)


class Spikes(NamedTuple):
    rows: Integers
    """Rising indices in the record."""
    sizes: Floats
    variances: Floats
    """Of the sizes."""

    def among(self, offset: int, count: int) -> "Spikes":
        """Return those of `count` points that follow `offset` others, indexed from the first."""
        chosen = slice(*np.searchsorted(self.rows, [offset, offset + count]))
        return Spikes(self.rows[chosen] - offset, self.sizes[chosen], self.variances[chosen])

    def at(self, index: Integers) -> "Spikes":
        """Return those among the record's points at `index`, by their place in it."""
        _, rows, chosen = np.intersect1d(index, self.rows, assume_unique=True, return_indices=True)
        return Spikes(rows, self.sizes[chosen], self.variances[chosen])


def search(section: Section, background: Background, unevenness: Unevenness) -> list[Feature]:
    """Return the features that start where the section answers, with their rows in the record."""
    skipped, model = -section.offset % TILE, unevenness.walk or background.model
    data = replace(background, model=model).residuals(section.points[skipped:])
    # What tones leave of a noiseless record is their own error.
    tones = np.abs(background.coefficients[background.terms.tone_columns]).sum()
    resolution = max(unevenness.resolution, 1e-6 * tones)
    spiky = unevenness.excursions == "errors"
    return [
        feature._replace(rows=feature.rows + section.offset + skipped)
        for feature in find_features(data, resolution, section.total, spiky)
        if section.low <= feature.edges[1] < section.high
    ]


def nature_of(features: Iterable[Feature]) -> Excursions:
    """Tell beds and anomalies from bursts of errors, which no single one of them can show.

    They are the signal's own if they recur, and outnumber what can only be errors. Where errors
    far outnumber them, they are errors that happened to take that shape.
    """
    count = Counter(feature.kind for feature in features)
    shaped = count[Kind.BED] + count[Kind.ANOMALY]
    if shaped >= _RECURRING and shaped > count[Kind.SPIKES] + count[Kind.BURST] / 2:
        return "signal"
    return "errors" if count[Kind.SPIKES] + count[Kind.BURST] > 3 * shaped + 1 else "rare"


def spikes_among(features: Sequence[Feature], excursions: Excursions) -> Spikes:
    kinds = _ERRORS[excursions]
    chosen = [feature for feature in features if feature.kind in kinds]
    none = Feature(Kind.SPIKES, np.empty(0, int), np.empty(0), np.empty(0), 0.0, np.empty(0))
    rows, sizes, errors = (
        np.concatenate(c) for c in zip(*(f[1:4] for f in [none, *chosen]), strict=True)
    )
    rows, first = np.unique(rows, return_index=True)
    return Spikes(rows, sizes[first], errors[first] ** 2)


def jumps_among(features: Sequence[Feature], excursions: Excursions, total: int) -> Jumps:
    """A bed that is followed lies between two jumps."""
    rows = []
    for kind, _, sizes, errors, score, edges in features:
        if kind is Kind.JUMP or (kind is Kind.BED and excursions == "signal"):
            rows.append((*edges[:2], sizes.mean(), errors.min(), score))
        if kind is Kind.BED and excursions == "signal":
            rows.append((*edges[2:], -sizes.mean(), errors.min(), score))
    table = np.reshape(rows, (-1, 5))
    before, after, size, error, score = table[np.unique(table[:, 1], return_index=True)[1]].T
    return Jumps(before, after, size, error, p_value(score, total))


def cleaned(points: Points, spikes: Spikes, jumps: Jumps) -> Points:
    """Subtract the jumps, and let what was expected of each spike stand in for it."""
    y = points.y - jumps.mean(points.x)
    y[spikes.rows] -= spikes.sizes
    known = np.zeros(len(y)) if points.error_variance is None else points.error_variance.copy()
    known[spikes.rows] += _STAND_IN * spikes.variances
    return replace(points, y=y, error_variance=known)


def cleaned_sample(sample: Sample, spikes: Spikes, jumps: Jumps) -> Sample:
    """Return what would be drawn from the cleaned record."""
    levels = []
    for depth, level in enumerate(sample.levels):
        found = spikes.at(level.index * STRIDE**depth)
        points = cleaned(Points(*level.columns[:3]), found, jumps)
        columns = np.vstack([points.x, points.y, points.error_variance, level.columns[3:]])  # type: ignore[list-item]
        levels.append(replace(level, columns=columns))
    return replace(sample, levels=tuple(levels))


def resized(background: Background, sample: Sample) -> Jumps:
    """Correct the sizes of a few jumps by generalised least squares on the cleaned record.

    Under noise, that knows them far better than their own windows do.
    """
    jumps, terms, points = background.jumps, background.terms, sample.points
    if not 0 < len(jumps) <= _JOINTLY or len(points) < sample.count:
        return jumps
    steps = points.x[:, None] >= jumps.after
    columns = steps if points.covariates is None else np.hstack([points.covariates, steps])
    terms = replace(terms, covariates=terms.covariates + len(jumps))
    extended = draw(replace(points, covariates=columns.astype(float)), 0, len(points))
    try:
        changes, covariance = estimate_trend(background.model, terms, extended, background.centre)
    except DataError:  # A covariate has the same step, or the record is very short.
        return jumps
    data = replace(background, jumps=Jumps()).residuals(points)
    around = [data[max(k - HALO, 0) : k + HALO] for k in np.searchsorted(points.x, jumps.after)]
    local = [innovations(each, each.noise[None]).squares.mean() for each in around]
    errors = np.sqrt(covariance.diagonal()[-len(jumps) :] * local)
    sizes = jumps.size + changes[-len(jumps) :]
    # A window knows the local scale, so its estimate stands unless this one is clearly better.
    better = errors < _BETTER * jumps.error
    # A step that the record soon takes back is no offset.
    kept = (np.abs(sizes - jumps.size) < np.abs(sizes)) | (np.abs(sizes) > _LASTING * errors)
    if kept.all() and not better.any():
        return jumps
    sizes, errors = np.where(better, [sizes, errors], [jumps.size, jumps.error])
    return Jumps(*np.array([jumps.before, jumps.after, sizes, errors, jumps.p_value])[:, kept])


def resolution_of(points: Points) -> float:
    """Return the step to which the values are rounded, if neighbours are often equal, or zero."""
    changes = np.abs(np.diff(points.y))[np.diff(points.x) > 0]
    changes = changes[scatter(len(changes), 2**16)]
    moved = changes[changes > 0]
    if len(moved) > 0.9 * len(changes) or len(moved) < _RECURRING:
        return 0.0
    return float(np.quantile(moved, 0.2))
