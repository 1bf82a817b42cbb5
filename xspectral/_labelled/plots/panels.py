"""The plots along the coordinate and the lag. Each draws one view on one Axes."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xspectral._base.normal import NORMAL_95
from xspectral._base.points import Floats
from xspectral._chunked.arrays import computed
from xspectral._chunked.fitting.cleaning import events_of, jumps_of
from xspectral._chunked.fitting.samples import thinned_and_flagged
from xspectral._chunked.kriging import measured, prediction, validation
from xspectral._chunked.underlying import underlying
from xspectral._labelled.plots.style import (
    ACCENT,
    BAND,
    DATA,
    GUIDE,
    MODEL,
    along,
    dots,
    finish,
    literal,
    titled,
)
from xspectral._labelled.plots.view import MOST_POINTS, View
from xspectral._labelled.results.curves import reach
from xspectral._model.circle import Circle

_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}


def variogram(view: View, ax: Axes) -> None:
    model, longest = view.model, reach(view.member.estimate)
    lags = np.linspace(0, longest, 1000)
    fitted = model.nugget + model.semivariogram(lags)
    ax.plot(lags, fitted, color=MODEL, label="fit")
    if (empirical := view.empirical_variogram(longest)) is not None:
        sizes = 8 + 22 * np.sqrt(empirical.counts / empirical.counts.max(initial=1))
        ax.scatter(
            empirical.lag, empirical.semivariance, sizes, DATA, lw=0, zorder=3, label="empirical"
        )
    if model.nugget > 0.01 * fitted.max():
        ax.axhline(model.nugget, **GUIDE, linestyle=":", label="nugget")
    ax.set(xlim=(0, 1.02 * longest), ylim=(0, None))
    ax.set_xlabel(titled("lag", view.fitted.schema.axis.lag_unit))
    ax.set_ylabel(titled("semivariance", view.fitted.variance_unit))
    finish(ax, loc="best")


def kriging(view: View, ax: Axes) -> None:
    schema, points, values = view.fitted.schema, view.readings.points, view.member.estimate.values
    at, covariates = view.along_record()
    mean, _, low, high = measured.krige(
        *view.member, view.source, at, covariates=covariates, levels=(0.025, 0.975)
    )
    mean, low, high = computed(mean, low, high)
    x = along(ax, schema.axis, at)
    label = "data" if len(points) == view.source.survey.summary.count else "data (thinned)"
    # All the spikes that are counted are shown, even where the points are thinned.
    estimate, series, source = underlying(*view.member, view.source)[0]
    spikes = events_of(estimate, series, source.survey).spikes.likely
    spikes = replace(spikes, value=values.transform.inverse(spikes.value)) if values else spikes
    flagged, struck = view.readings.flagged, np.isin(points.x, spikes.location)
    if view.fitted.options.kind is None:  # Of several values at a location, only one is the spike.
        struck &= np.isin(points.y, spikes.value)
    rest = points[~struck & (flagged == 0)]
    ax.plot(along(ax, schema.axis, rest.x), rest.y, **dots(len(points)), label=label)
    for side, marker, name in ((-1, "v", "at most"), (1, "^", "at least")):
        if len(bounds := points[flagged == side]):
            style: dict[str, Any] = dots(len(points)) | {"marker": marker, "color": ACCENT}
            ax.plot(along(ax, schema.axis, bounds.x), bounds.y, **style, label=name)
    if values and values.circle:
        _round_the_circle(ax, values.circle, x, mean, low, high)
    else:
        ax.plot(x, mean, color=MODEL, linewidth=1, label="kriged")
        ax.fill_between(x, low, high, **BAND, label="95% interval")
    ax.margins(x=0.01)
    if len(spikes):  # Those beyond the rest stand at the edge, and do not flatten the plot.
        ax.set_ylim(ax.get_ylim())
        places = along(ax, schema.axis, spikes.location)
        heights = np.clip(spikes.value, *ax.get_ylim())
        ax.plot(places, heights, "x", color=ACCENT, ms=4, clip_on=False, label="spikes")
    _mark_jumps(view, ax)
    ax.set_ylabel(titled(schema.measured.long_name, schema.measured.unit, width=26))
    finish(ax, ncols=5, markerscale=1.5, **_ABOVE)


def _round_the_circle(
    ax: Axes, circle: Circle, x: Any, mean: Floats, low: Floats, high: Floats
) -> None:
    """Let the curve and its band leave at one edge, and come back in at the other."""
    mean_on = np.where(np.abs(np.diff(mean, prepend=mean[0])) > circle.turn / 2, np.nan, mean)
    ax.plot(x, mean_on, color=MODEL, linewidth=1, label="kriged")
    for turns, label in ((0, "95% interval"), (-1, None), (1, None)):
        shift = turns * circle.turn + 0 * mean_on
        ax.fill_between(x, low + shift, high + shift, **BAND, label=label)
    ax.set_ylim(circle.start, circle.start + circle.turn)
    ax.set_yticks(circle.start + np.linspace(0, circle.turn, 5))


def _mark_jumps(view: View, ax: Axes) -> None:
    if view.member.estimate.nonstationarity and (
        jumps := jumps_of(*view.member, view.source).likely
    ):
        places = along(ax, view.fitted.schema.axis, (jumps.before + jumps.after) / 2)
        style: dict[str, Any] = {**GUIDE, "linestyle": ":", "transform": ax.get_xaxis_transform()}
        ax.vlines(places, 0, 1, **style, label="jumps")


def local_scales(view: View, ax: Axes) -> None:
    signal, noise = computed(*prediction.local_scales(*view.member, view.source, view.targets))
    x, model = along(ax, view.fitted.schema.axis, view.targets), view.model
    ax.plot(x, signal, color=MODEL, linewidth=1.2, label="signal")
    # The scale of a noise that no step could show would mean nothing.
    step = np.full(1, view.source.survey.summary.step)
    if model.nugget > 1e-4 * model.semivariogram(step)[0]:
        ax.plot(x, noise, color=ACCENT, linewidth=1.2, label="noise")
    _mark_jumps(view, ax)
    ax.set_yscale("log", base=2)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.5), max(high, 2))
    ax.yaxis.set_major_formatter("{x:.3g}")
    ax.margins(x=0.01)
    ax.set_ylabel("standard deviation over the fit's")
    finish(ax, ncols=3, **_ABOVE)


def cross_validation(view: View, ax: Axes) -> None:
    schema = view.fitted.schema
    result = validation.cross_validate(*view.member, view.source)
    columns = [view.source.record.x, result.residual]
    scores = result.rmse, result.coverage, result.skill
    (x, z), (far_x, far_z), (rmse, coverage, skill) = thinned_and_flagged(
        columns, result.outlier, MOST_POINTS, scores
    )
    ax.plot(along(ax, schema.axis, x), z, **dots(len(x)))
    ax.axhspan(-NORMAL_95, NORMAL_95, **BAND, label="95% interval")
    if len(far_x):
        label = f"outliers: {len(far_x):,}"
        ax.plot(along(ax, schema.axis, far_x), far_z, "x", color=ACCENT, ms=5, label=label)
    if np.nanmax(np.abs(far_z), initial=0) > 20:
        ax.set_yscale("symlog", linthresh=4, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.margins(x=0.01)
    ax.set_ylabel("standardised leave-one-out residual")
    error = f"{rmse:.3g} {schema.values.unit.difference.symbol}".strip()
    summary = f"RMSE {error}, coverage {coverage:.0%}, skill {skill:.2f}"
    ax.set_title(literal(summary), loc="left", fontsize="small")
    finish(ax, ncols=2, **_ABOVE)
