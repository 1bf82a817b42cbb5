"""The single plots. Each draws one view on one Axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xspectral._base.points import Floats
from xspectral._chunked.excerpts import thinned_and_flagged
from xspectral._chunked.kriging import validation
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
from xspectral._labelled.results.grids import default_omega, reach

_CYCLE = 2 * np.pi
_NORMAL_95 = 1.959964
_MOST_OTHERS, _MOST_NAMED_PEAKS = 60, 5
_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}


def spectrum(view: View, ax: Axes) -> None:
    model, fit, lag = view.model, view.member.fit, view.fitted.schema.axis.lag_unit
    omega = default_omega([view.member.estimate])
    frequency, power = omega / _CYCLE, 2 * _CYCLE * model.spectrum(omega)
    band = 2 * _CYCLE * model.spectrum_quantiles(omega, np.array([0.025, 0.975]))
    # White noise spreads its variance evenly up to the Nyquist frequency of the mean step.
    floor = 2 * model.nugget * (fit.stop - fit.start) / fit.count
    ax.set(xscale="log", yscale="log", xlim=frequency[[0, -1]])
    _other_spectra(view, ax, omega)
    ax.plot(frequency, power, color=MODEL, label="fit", zorder=3)
    ax.fill_between(frequency, *band, **BAND, label="95% band")
    ax.axvline(model.cutoff / _CYCLE, **GUIDE, linestyle="--", label="cutoff")
    low, high = _power_limits(power, floor)
    if floor > low:
        ax.axhline(floor, **GUIDE, linestyle=":", label="noise floor")
    ax.set_ylim(low, high)
    _mark_peaks(view, ax)
    ax.set_xlabel(titled("frequency", lag**-1))
    ax.set_ylabel(titled("power spectral density", view.fitted.density_unit))
    periods = ax.secondary_xaxis("top", functions=(_reciprocal, _reciprocal))
    periods.set_xlabel(titled("period", lag))
    if frequency[0] > 1e-5 and frequency[-1] < 1e4:
        periods.xaxis.set_major_formatter("{x:g}")
    finish(ax, loc="lower left")


def variogram(view: View, ax: Axes) -> None:
    model, longest = view.model, reach(view.member.estimate)
    lags = np.linspace(0, longest, 1000)
    fitted = model.nugget + model.semivariogram(lags)
    ax.plot(lags, fitted, color=MODEL, label="fit")
    if view.data is not None and view.data.survey.summary.locations > 1:
        empirical = view.empirical_variogram(longest)
        sizes = 8 + 22 * np.sqrt(empirical.counts / max(empirical.counts.max(), 1))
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
    schema, points = view.fitted.schema, view.points
    at, mean, variance = view.kriged()
    x, spread = along(ax, schema.axis, at), _NORMAL_95 * np.sqrt(variance)
    label = "data" if len(points) == view.source.survey.summary.count else "data (thinned)"
    ax.plot(along(ax, schema.axis, points.x), points.y, **dots(len(points)), label=label)
    ax.plot(x, mean, color=MODEL, linewidth=1, label="kriged")
    ax.fill_between(x, mean - spread, mean + spread, **BAND, label="95% interval")
    ax.margins(x=0.01)
    ax.set_ylabel(titled(schema.values.long_name, schema.values.unit, width=26))
    finish(ax, ncols=3, markerscale=2, **_ABOVE)


def cross_validation(view: View, ax: Axes) -> None:
    schema = view.fitted.schema
    result = validation.cross_validate(*view.member, view.source)
    columns = [view.source.record.x, result.residual]
    scores = result.rmse, result.coverage, result.skill
    (x, z), (far_x, far_z), (rmse, coverage, skill) = thinned_and_flagged(
        columns, result.outlier, MOST_POINTS, scores
    )
    ax.plot(along(ax, schema.axis, x), z, **dots(len(x)))
    ax.axhspan(-_NORMAL_95, _NORMAL_95, **BAND, label="95% interval")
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


def _other_spectra(view: View, ax: Axes, omega: Floats) -> None:
    others = [each for each in view.fitted.successes if each is not view.member.estimate]
    for number, other in enumerate(others[:: len(others) // _MOST_OTHERS + 1]):
        power = 2 * _CYCLE * other.model.spectrum(omega)
        label = None if number else "other series"
        ax.plot(omega / _CYCLE, power, color=DATA, alpha=0.25, linewidth=0.6, label=label)


def _power_limits(power: Floats, floor: float) -> tuple[float, float]:
    """Frame the spectrum itself, and not a band or a tail that falls far below the noise."""
    positive = power[power > 0] if (power > 0).any() else np.ones(1)
    low = max(positive.min(), min(floor, positive.max()) / 1e3, positive.max() / 1e16)
    margin = max((positive.max() / low) ** 0.1, 5)
    return low / margin, positive.max() * margin


def _mark_peaks(view: View, ax: Axes) -> None:
    omega, label = view.peaks()
    if not len(omega):
        return
    frequency, power = omega / _CYCLE, 2 * _CYCLE * view.model.spectrum(omega)
    ax.plot(frequency, power, linestyle="", marker=7, color=ACCENT, ms=5, label=label)
    named: list[float] = []
    room = np.log(np.divide(*ax.get_xlim()[::-1])) / 18
    for at, height in zip(frequency, power, strict=True):
        if len(named) < _MOST_NAMED_PEAKS and all(abs(np.log(at / n)) > room for n in named):
            named.append(at)
            place: dict[str, Any] = {
                "xytext": (0, 8),
                "textcoords": "offset points",
                "ha": "center",
            }
            ax.annotate(f"{1 / at:.4g}", (at, height), color=ACCENT, fontsize="small", **place)


def _reciprocal(values: Any) -> Any:
    return 1 / np.maximum(values, 1e-300)
