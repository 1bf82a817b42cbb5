"""The plot of the spectrogram."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

from xspectral._labelled.plots.style import along, titled
from xspectral._labelled.plots.view import View
from xspectral._labelled.results.periodograms import read_windows

_DECADES = 4  # Of colour, down from the highest power. More would flatten the peaks.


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
