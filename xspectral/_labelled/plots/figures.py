"""Figures that hold one panel, or the three of the overview."""

from typing import Any

import numpy as np

from xspectral._labelled.estimation.state import Fitted

try:
    import matplotlib.pyplot as plt
except ImportError:
    raise ImportError("Plots need matplotlib: pip install matplotlib") from None

from xspectral._labelled.plots import panels, spectrogram, spectrum
from xspectral._labelled.plots.decomposition import decomposition
from xspectral._labelled.plots.style import literal
from xspectral._labelled.plots.view import choose

__all__ = ["decomposition", "overview", "single"]

_PANELS: dict[str, Any] = {
    "spectrum": (spectrum.spectrum, (6.4, 4.6)),
    "spectrogram": (spectrogram.spectrogram, (9.0, 4.2)),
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
