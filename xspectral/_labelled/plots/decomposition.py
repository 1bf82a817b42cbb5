"""The record above its components, one panel each."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from xspectral._chunked.arrays import computed
from xspectral._chunked.excerpts import excerpt
from xspectral._chunked.kriging.parts import decomposed
from xspectral._chunked.underlying import underlying
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.plots.style import BAND, MODEL, along, dots, literal, tidy, titled
from xspectral._labelled.plots.view import MOST_POINTS, View, choose
from xspectral._labelled.results.parts import read_separate, require_additive
from xspectral._predict.parts.components import NAMES


def decomposition(fitted: Fitted, separate: Any, series: Any, data: Any, ax: Any) -> Any:
    require_additive(fitted, "decompose")
    view, wanted = choose(fitted, series, data), read_separate(fitted, separate)
    with fitted.schema.explaining():
        at, covariates = view.along_record()
        options: dict[str, Any] = {"separate": tuple(wanted.values()), "levels": (0.025, 0.975)}
        rows = computed(
            *decomposed(*view.member, view.source, at, covariates=covariates, **options)
        )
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
    _data(view, axes[0])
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
    title = titled(label.long_name, label.unit, width=80) + f", {literal(view.name)}" * bool(
        view.name
    )
    axes[0].set_title(f"{title}, and its components with 95% intervals", loc="left")
    return axes[0].figure


def _data(view: View, ax: Any) -> None:
    survey = underlying(*view.member, view.source)[0][2].survey
    points = excerpt(survey, -(-survey.summary.count // MOST_POINTS), MOST_POINTS)
    points = points[view.readings.side == 0]
    ax.plot(along(ax, view.fitted.schema.axis, points.x), points.y, **dots(len(points)))
    ax.set_ylabel("data")
