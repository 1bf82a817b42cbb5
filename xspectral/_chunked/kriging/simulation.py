"""Simulation of the fitted process at any targets."""

from collections.abc import Sequence

import numpy as np

from xspectral._base.points import Points
from xspectral._chunked.arrays import require_room
from xspectral._chunked.kriging.sections import Cover, cover
from xspectral._chunked.kriging.targets import answer, check_targets, extent_of
from xspectral._chunked.record import Column, Source
from xspectral._linear.section import Section
from xspectral._linear.system import EXACT_POINTS
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Jumps
from xspectral._predict.kriging.predictor import Predictor
from xspectral._predict.kriging.supports import Values
from xspectral._predict.kriging.trend import Trend
from xspectral._predict.simulation.field import Field
from xspectral._predict.simulation.realisations import Conditional, Unconditional


def simulate(
    estimate: Estimate,
    series: int,
    source: Source | None,
    at: Column,
    *,
    size: int,
    seed: int | tuple[int, ...],
    covariates: Sequence[Column] = (),
    include_nugget: bool = False,
    max_gap: float | None = None,
    detailed: bool = False,
) -> Column:
    """Return (size, targets) realisations given `source`, or about the fitted trend without one.

    Each value depends on the seed, the number of its realisation and its target, and no more.
    """
    model = estimate.residual_model
    fitted, terms = estimate.series[series], estimate.terms(series)
    check_targets(at, size)
    points = 1 if source is None else min(len(source.record.x), EXACT_POINTS)
    require_room(size * points, "The realisations at the data", "Ask for a smaller `size`.")
    field = Field.of(model, fitted.start, size, seed)
    asked = Values(model), terms, include_nugget, max_gap, estimate.expected_spikes
    if source is not None:
        given = Conditional(*asked, field=field, detailed=detailed)
        parts = cover(given.solve, estimate, series, source, extent=extent_of(at))
        return answer(given, parts, at, covariates)
    if max_gap is not None:
        raise ValueError("`max_gap` is a gap in the data, so it needs `conditional=True`.")
    free, known = Unconditional(*asked, field=field, detailed=detailed), np.zeros((len(terms), 0))
    trend = Trend(fitted.centre, fitted.coefficients[:, None], known, jumps=fitted.jumps or Jumps())
    nothing = Predictor(trend, Section(Points(np.empty(0), np.empty(0)), total=0))
    return answer(free, Cover(trend, [nothing], np.empty(0)), at, covariates)
