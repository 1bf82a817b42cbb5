"""Figures that hold one panel, the three of the overview, or the components of the record."""

from functools import partial
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
except ImportError:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from None

from xspectral._chunked.arrays import computed
from xspectral._chunked.fitting.samples import excerpt
from xspectral._chunked.kriging.parts import decomposed
from xspectral._chunked.underlying import underlying
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.plots import panels, spectrum
from xspectral._labelled.plots.style import BAND, MODEL, along, dots, literal, tidy, titled
from xspectral._labelled.plots.view import MOST_POINTS, choose
from xspectral._labelled.results.prediction import read_separate, require_additive
from xspectral._predict.parts.components import NAMES

_PANELS: dict[str, Any] = {
    "spectrum": (spectrum.spectrum, (6.4, 4.6)),
    "spectrogram": (spectrum.spectrogram, (9.0, 4.2)),
    "variogram": (panels.variogram, (6.0, 4.0)),
    "kriging": (panels.kriging, (9.0, 3.6)),
    "local_scales": (panels.local_scales, (9.0, 3.6)),
    "cross_validation": (panels.cross_validation, (9.0, 3.6)),
}


def single(name: str, fitted: Fitted, series: Any, data: Any, ax: Any, **options: Any) -> Any:
    view, (draw, size) = choose(fitted, series, data), _PANELS[name]
    if ax is None:
        figure, ax = plt.subplots(figsize=size, layout="constrained")
        if view.name:
            figure.suptitle(literal(view.name))
    with fitted.schema.explaining():
        draw(view, ax, **options)
    return ax


def overview(fitted: Fitted, series: Any, data: Any, ax: Any) -> Any:
    view = choose(fitted, series, data)
    names = ["spectrum", "variogram"] + ["kriging"] * (view.data is not None)
    if ax is None:
        mosaic: Any = [names[:2]] + [["kriging", "kriging"]] * (len(names) - 2)
        size, heights = (10, 1.2 + 3 * len(mosaic)), [4, 3][: len(mosaic)]
        figure, named = plt.subplot_mosaic(
            mosaic, figsize=size, layout="constrained", width_ratios=[4, 3], height_ratios=heights
        )
        figure.suptitle(
            literal(", ".join(filter(None, [fitted.schema.values.long_name, view.name])))
        )
        axes = [named[name] for name in names]
    else:
        axes = list(np.ravel(ax))
    with fitted.schema.explaining():
        for name, panel in zip(names, axes, strict=False):
            _PANELS[name][0](view, panel)
    return axes[0].figure


def decomposition(fitted: Fitted, separate: Any, series: Any, data: Any, ax: Any) -> Any:
    """Draw the record above its components, one panel each."""
    require_additive(fitted, "decompose")
    view, wanted = choose(fitted, series, data), read_separate(fitted, separate)
    with fitted.schema.explaining():
        at, covariates = view.along_record()
        solve = partial(decomposed, separate=tuple(wanted.values()), levels=(0.025, 0.975))
        rows = computed(*solve(*view.member, view.source, at, covariates=covariates))
    # A component that the record does not have gets no panel.
    each = zip([*NAMES, *wanted], np.reshape(rows, (-1, 4, len(at))), strict=True)
    shown = {name: own for name, own in each if np.nan_to_num(own).any()}
    shown["signal"] = shown.pop("signal")
    if ax is None:
        size = 9, 1.2 + 1.3 * (1 + len(shown))
        ax = plt.subplots(1 + len(shown), sharex=True, figsize=size, layout="constrained")[1]
    axes, label = list(np.ravel(ax)), fitted.schema.underlying
    if len(axes) <= len(shown):
        raise ValueError(
            f"`ax` must hold {1 + len(shown)} Axes, for the data and {', '.join(shown)}."
        )
    survey = underlying(*view.member, view.source)[0][2].survey
    points = excerpt(survey, -(-survey.summary.count // MOST_POINTS), MOST_POINTS)
    points = points[view.readings.side == 0]
    axes[0].plot(along(axes[0], fitted.schema.axis, points.x), points.y, **dots(len(points)))
    axes[0].set_ylabel("data")
    x = along(axes[0], fitted.schema.axis, at)
    axes[0].plot(x, sum(own[0] for own in shown.values()), color=MODEL, linewidth=0.7)
    for panel, (name, (mean, _, low, high)) in zip(axes[1:], shown.items(), strict=False):
        panel.plot(along(panel, fitted.schema.axis, at), mean, color=MODEL, linewidth=1)
        panel.fill_between(x, low, high, **BAND)
        panel.set_ylabel(literal(name))
    for panel in axes[: 1 + len(shown)]:
        panel.margins(x=0.01)
        tidy(panel)
        panel.label_outer()
    title = ", ".join(filter(None, [titled(label.long_name, label.unit), literal(view.name)]))
    axes[0].set_title(f"{title}, and its components with 95% intervals", loc="left")
    return axes[0].figure
