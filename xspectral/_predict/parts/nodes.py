"""Where a kriged record is read in order to integrate it."""

from collections.abc import Sequence

import numpy as np

from xspectral._base.points import Flags, Floats
from xspectral._model.interface import Model, lines_of
from xspectral._predict.kriging.supports import GAUSS

_FIRST = 8.0  # In inverse cutoffs. Over a shorter step, the kriged curve is about a cubic.
_GROWTH = 1.6
_LINE_RADIANS = 2.0
LINE_LIFE = 5.0
"""Over its half-width: how far a line goes on into a gap."""


def quadrature(
    model: Model, x: Floats, grids: Sequence[tuple[Floats, float]], low: float, high: float
) -> tuple[Floats, Floats]:
    """Return rising nodes from `low` to `high`, and their weights.

    The curve may have a kink at each of the data's locations `x`, so those bound the panels, as do
    the nodes of some `grids`, each given with its step.
    In a gap, panels grow with the distance from the data.
    """
    x = x[max(np.searchsorted(x, low, "right") - 1, 0) : np.searchsorted(x, high) + 1]
    ends = np.concatenate([[2 * min(low, x[0]) - x[0]], x, [2 * max(high, x[-1]) - x[-1]]])
    halves = np.diff(ends) / 2
    offsets = _offsets(model, float(halves.max()))
    counts = np.searchsorted(offsets, halves / _GROWTH**0.5)
    gap = np.repeat(np.arange(len(counts)), counts)
    inside = offsets[np.arange(len(gap)) - np.repeat(np.cumsum(counts) - counts, counts)]
    graded = (ends[gap] + inside)[gap > 0], (ends[gap + 1] - inside)[gap < len(x)]
    needed = [own[in_long_steps(x, own, step)] for own, step in grids]
    edges = np.concatenate([[low, high], x, *graded, *needed])
    edges = np.sort(edges[(edges >= low) & (edges <= high)], kind="stable")
    widths = np.diff(edges)
    edges, widths = edges[:-1][widths > 0], widths[widths > 0]
    return (edges[:, None] + widths[:, None] * GAUSS).ravel(), np.repeat(widths / 2, 2)


def in_long_steps(x: Floats, nodes: Floats, step: float) -> Flags:
    """Say which nodes of a grid matter: those where the data leave longer steps than its own."""
    return np.diff(x, prepend=-np.inf, append=np.inf)[np.searchsorted(x, nodes)] > step


def _offsets(model: Model, most: float) -> Floats:
    """Return the distances from a gap's end at which panels meet."""
    first = _FIRST / model.cutoff
    count = np.log(max(most / first, 1)) / np.log(_GROWTH)
    offsets, start = [first * _GROWTH ** np.arange(count + 1)], 0.0
    for _, omega, width, core in sorted(lines_of(model).tolist(), key=lambda line: -line[1]):
        life = min(LINE_LIFE / width + np.sqrt(core / width), most)
        offsets.append(np.arange(start, life, _LINE_RADIANS / omega)[1:])
        start = max(start, life)
    return np.unique(np.concatenate(offsets))
