"""Colours and axis labels that the panels share."""

import textwrap
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes

from xspectral._base.points import Floats
from xspectral._labelled.reading import dates
from xspectral._labelled.reading.axis import Axis
from xspectral._labelled.units import Unit

# These can be told apart with any colour vision, on a light or a dark ground.
MODEL, ACCENT, DATA = "#1f77b4", "#d55e00", "#7f7f7f"
BAND: dict[str, Any] = {"color": MODEL, "alpha": 0.22, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": DATA, "linewidth": 1}


def literal(text: str) -> str:
    """Keep matplotlib from reading the user's text as mathematics."""
    return text.replace("$", r"\$")


def titled(name: str, unit: Unit, width: int = 80) -> str:
    name = textwrap.fill(name, width)
    return literal(f"{name} [{unit.symbol}]" if unit.symbol else name)


def dots(count: int) -> dict[str, Any]:
    """Return a style in which few points stand out, and many make a cloud."""
    size, alpha = (3.2, 0.8) if count < 600 else (2.0, 0.6) if count < 5000 else (1.3, 0.45)
    style = {"marker": "o", "linestyle": "", "markeredgewidth": 0, "rasterized": count > 5000}
    return style | {"markersize": size, "alpha": alpha, "color": DATA}


def along(ax: Axes, axis: Axis, positions: Floats) -> Any:
    """Label the x axis as the record's coordinate, and return `positions` as it draws them."""
    label = axis.label
    if axis.kind != "date":
        ax.set_xlabel(titled(label.long_name, label.unit))
        return positions
    if axis.calendar != dates.STANDARD:  # Matplotlib knows no other calendar.
        origin = axis.variable((), np.zeros(()), "origin").values.item()
        ax.set_xlabel(literal(f"{label.long_name} [{label.unit}s since {origin}, {axis.calendar}]"))
        return positions
    ax.set_xlabel(literal(label.long_name))
    ax.xaxis_date()
    locator = matplotlib.dates.AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return axis.variable("point", positions, label.long_name).values


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=DATA, alpha=0.15, linewidth=0.6)
    ax.set_axisbelow(True)


def finish(ax: Axes, **legend: Any) -> None:
    tidy(ax)
    ax.legend(frameon=False, fontsize="small", **legend)
