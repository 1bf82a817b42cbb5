"""The plots of the spectrum and of the spectrogram."""

from dataclasses import replace
from math import tau
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

from xspectral._base.points import Floats
from xspectral._chunked.fitting import cycles
from xspectral._fit.cycles.peaks import LISTED, Density, Findings
from xspectral._labelled.plots.style import ACCENT, BAND, DATA, GUIDE, MODEL, along, finish, titled
from xspectral._labelled.plots.view import View
from xspectral._labelled.results.curves import default_omega
from xspectral._labelled.results.peaks import read_windows
from xspectral._labelled.results.summary import MOST_LISTED
from xspectral._model.refined import RefinedModel

MOST_TESTED = 50_000
_MOST_OTHERS = 60
_COLUMNS = 2000
_UNDER_LEGEND = 3  # Decades under a flat spectrum, which keep the legend clear of the periodogram.
_DECADES = 4  # Of colour, down from the highest power. More would flatten the peaks.


def spectrum(view: View, ax: Axes) -> None:
    model, fit, lag = view.model, view.member.fit, view.fitted.schema.axis.lag_unit
    omega = default_omega([view.member.estimate])
    frequency, power = omega / tau, 2 * tau * model.spectrum(omega)
    band = 2 * tau * model.spectrum_quantiles(omega, np.array([0.025, 0.975]))
    # White noise spreads its variance evenly up to the Nyquist frequency of the mean step.
    floor = 2 * model.nugget * (fit.stop - fit.start) / fit.count
    ax.set(xscale="log", yscale="log", xlim=frequency[[0, -1]])
    _other_spectra(view, ax, omega)
    ax.plot(frequency, power, color=MODEL, label="fit", zorder=3)
    ax.fill_between(frequency, *band, **BAND, label="95% band")
    ax.axvline(model.cutoff / tau, **GUIDE, linestyle="--", label="cutoff")
    low, high = _power_limits(power, floor)
    if floor > low:
        ax.axhline(floor, **GUIDE, linestyle=":", label="noise floor")
    evidence = _evidence(view)
    if evidence is not None and len(evidence.density.omega) > 1:
        _periodogram(ax, evidence.density)
        high = max(high, 3 * 2 * tau * evidence.density.power.max())
        low = min(low, np.min(power + floor) / 10**_UNDER_LEGEND)
    ax.set_ylim(low, high)
    _mark_peaks(ax, *_peaks(view, evidence))
    ax.set_xlabel(titled("frequency", lag**-1))
    ax.set_ylabel(titled("power spectral density", view.fitted.density_unit))
    periods = ax.secondary_xaxis("top", functions=(_reciprocal, _reciprocal))
    periods.set_xlabel(titled("period", lag))
    if frequency[0] > 1e-5 and frequency[-1] < 1e4:
        periods.xaxis.set_major_formatter("{x:g}")
    finish(ax, loc="lower left", ncols=2, columnspacing=1.0, handlelength=1.5)


def _other_spectra(view: View, ax: Axes, omega: Floats) -> None:
    others = [each for each in view.fitted.successes if each is not view.member.estimate]
    for number, other in enumerate(others[:: len(others) // _MOST_OTHERS + 1]):
        power = 2 * tau * other.model.spectrum(omega)
        label = None if number else "other series"
        ax.plot(omega / tau, power, color=DATA, alpha=0.25, linewidth=0.6, label=label)


def _power_limits(power: Floats, floor: float) -> tuple[float, float]:
    """Frame the spectrum itself, and not a band or a tail that falls far below the noise."""
    positive = power[power > 0] if (power > 0).any() else np.ones(1)
    low = max(positive.min(), min(floor, positive.max()) / 1e3, positive.max() / 1e16)
    margin = max((positive.max() / low) ** 0.1, 5)
    return low / margin, positive.max() * margin


def _mark_peaks(ax: Axes, omega: Floats, heights: Floats, label: str) -> None:
    if not len(omega):
        return
    frequency, power = omega / tau, 2 * tau * heights
    ax.plot(frequency, power, linestyle="", marker=7, color=ACCENT, ms=5, label=label)
    named: list[float] = []
    text: dict[str, Any] = {"color": ACCENT, "fontsize": "small", "ha": "center"}
    spacing = np.log(np.divide(*ax.get_xlim()[::-1])) / 18
    for at, height in zip(frequency, power, strict=True):
        if len(named) < MOST_LISTED and all(abs(np.log(at / n)) > spacing for n in named):
            named.append(at)
            ax.annotate(f"{1 / at:.4g}", (at, height), (0, 8), textcoords="offset points", **text)


def _reciprocal(values: Any) -> Any:
    return 1 / np.maximum(values, 1e-300)


def _evidence(view: View) -> Findings | None:
    """Search the record, where that is quick and all of the model's data are at hand."""
    estimate = view.member.estimate
    if view.data is None or len(estimate.series) > 1 or view.member.fit.count > MOST_TESTED:
        return None
    refined = isinstance(view.model, RefinedModel)
    return cycles.find_peaks(estimate, [view.data], (0, None)) if refined else None


def _periodogram(ax: Axes, density: Density) -> None:
    frequency, power, threshold = density.omega / tau, *(2 * tau * v for v in density[1:])
    # Where ordinates crowd, the highest and lowest of each few draw the same picture.
    columns = np.log(frequency / frequency[0]) / np.log(frequency[-1] / frequency[0] + 1e-9)
    starts = np.flatnonzero(np.diff(np.floor(_COLUMNS * columns), prepend=-1))
    ends = np.column_stack([f.reduceat(power, starts) for f in (np.minimum, np.maximum)])
    style: dict[str, Any] = {"color": DATA, "alpha": 0.7, "linewidth": 0.8, "zorder": 1}
    ax.plot(np.repeat(frequency[starts], 2), ends.ravel(), **style, label="periodogram")
    style |= {"color": ACCENT, "linestyle": "-."}
    ax.plot(frequency[starts], threshold[starts], **style, label="5% threshold")


def _peaks(view: View, evidence: Findings | None) -> tuple[Floats, Floats, str]:
    """Return ω and height of the peaks to mark, strongest first, and what to call them."""
    model = view.model
    if evidence is not None and len(evidence.density.omega):
        omega = evidence.peaks.omega[evidence.peaks.p_value < LISTED]
        height = np.maximum(np.interp(omega, *evidence.density[:2]), model.spectrum(omega))
        return omega, height, "peaks (p < 0.05)"
    lines = model.lines if isinstance(model, RefinedModel) else np.empty((0, 4))
    omega = lines[np.argsort(-lines[:, 0]), 1]
    return omega, model.spectrum(omega), "fitted peaks"


def spectrogram(view: View, ax: Axes, window: Any, frequency: Any) -> None:
    estimate = replace(view.member.estimate, series=(view.member.fit,))
    axis = view.fitted.schema.axis
    windows = read_windows(view.fitted, [estimate], window, frequency)
    windows = windows._replace(frequency=np.unique(windows.frequency))
    (power,) = windows.power(estimate, [view.source])
    shown = power[power > 0] if (power > 0).any() else np.ones(1)
    norm = LogNorm(max(np.quantile(shown, 0.25), shown.max() / 10**_DECADES), shown.max())
    places = along(ax, axis, windows.centres)
    mesh = ax.pcolormesh(
        places, 1 / windows.frequency, power.T, norm=norm, cmap="magma", rasterized=True
    )
    ax.set(
        yscale="log", ylim=1 / windows.frequency[[-1, 0]], ylabel=titled("period", axis.lag_unit)
    )
    short, long = ax.get_ylim()
    if short > 1e-4 and long < 1e5:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if long < 1e3 * short else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}" if long < 3 * short else "")
    label = titled("power spectral density", view.fitted.density_unit)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="min", pad=0.02)
