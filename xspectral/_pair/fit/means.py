"""The means of a long record's points on nodes, from sums that add up over its pieces."""

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._model.interface import Estimate
from xspectral._pair.fit.resolutions import Windows


def node_sums(points: Points, estimate: Estimate, series: int, windows: Windows) -> Floats:
    """Return each node's window and number, and its sums of w, w x, w y and w² error variance."""
    window = np.searchsorted(windows.starts, points.x, "right") - 1
    x = points.x - windows.starts[window]
    inside = (window >= 0) & (x < windows.length)
    points, window, x = points[inside], window[inside], x[inside]
    fit, model = estimate.series[series], estimate.residual_model
    y = points.y - estimate.terms(series).design_of(points, fit.centre) @ fit.coefficients
    known = points.known
    weight = 1 / (1 + known / (model.nugget + model.semivariogram(np.array([windows.width]))))
    number = np.floor(x / windows.width)
    return merged(np.array([window, number, weight, weight * x, weight * y, weight**2 * known]))


def merged(*parts: Floats) -> Floats:
    """Add up the neighbouring columns that belong to one node."""
    columns = np.hstack(parts)
    starts = np.flatnonzero(np.diff(columns[:2], prepend=-1).any(axis=0))
    return np.vstack([columns[:2, starts], np.add.reduceat(columns[2:], starts, axis=1)])


def means_of(sums: Floats, windows: Windows) -> list[Points]:
    """Return, for each window, the mean location and mean residual of each node that has points."""
    window, _, weight, x, y, variance = sums
    means = Points(
        windows.starts[window.astype(int)] + x / weight, y / weight, variance / weight**2
    )
    return [means[window == number] for number in range(len(windows.starts))]
