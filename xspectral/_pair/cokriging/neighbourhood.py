"""The points of both records that a target is predicted from.

Each record is cut at fixed counts of points from its start. A tile lies between consecutive cuts
of either, so its neighbourhood depends on neither chunks nor targets.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.neighbourhood import REACH
from xspectral._linear.section import Section
from xspectral._model.interface import Model

_TILE = 128
_HALOS = 16 * 2 ** np.arange(5)  # Points beyond a tile. Noisy records need more, at a cubic cost.
_ABOVE_NOISE = 8.0  # The semivariogram across a halo, in nuggets, beyond which little is averaged.
_RINGS = np.unique(np.geomspace(1, REACH / 2, 32).astype(int))  # Ever sparser points beyond that.
_PARTNERS = np.arange(-2, 2)  # Of each point of the other record's least halo.


def halo_of(model: Model) -> int:
    lags = _HALOS * np.pi / model.cutoff
    return int(
        _HALOS[:-1][model.semivariogram(lags)[:-1] > _ABOVE_NOISE * model.nugget].min(
            initial=_HALOS[-1]
        )
    )


def tiles(
    sections: Sequence[Section], shifts: Sequence[float], halos: Sequence[int], at: Floats
) -> Iterator[tuple[slice, list[Integers]]]:
    """Yield runs of the rising targets, with the points of each record that serve them.

    A record's `shift` takes a target to the place that matters in it.
    """
    places = [section.points.x - shift for section, shift in zip(sections, shifts, strict=True)]
    offsets = np.array([[section.offset] for section in sections])
    numbers = (np.array([np.searchsorted(x, at, "right") for x in places]) + offsets) // _TILE
    edges = [0, *(np.flatnonzero(np.diff(numbers).any(axis=0)) + 1), len(at)]
    for start, stop in pairwise(edges):
        # The points just before the tile in each record, and those that end it.
        before = numbers[:, start] * _TILE - offsets[:, 0] - 1
        low = max(x[k] if k >= 0 else -np.inf for x, k in zip(places, before, strict=True))
        high = min(
            x[k] if k < len(x) else np.inf for x, k in zip(places, before + _TILE, strict=True)
        )
        inside = [np.searchsorted(x, [low, high], "right") for x in places]
        chosen = []
        for x, own, halo, other, theirs in zip(
            places, inside, halos, places[::-1], inside[::-1], strict=True
        ):
            near = np.arange(own[0] - halo, own[1] + halo)
            # What a point of the other record adds is how far it departs from this one there.
            least = np.arange(_HALOS[0])
            beside = np.append(theirs[0] - 1 - least, theirs[1] + least).clip(0, len(other) - 1)
            partners = np.searchsorted(x, other[beside])[:, None] + _PARTNERS
            rows = np.unique([*near, *(near[0] - _RINGS), *(near[-1] + _RINGS), *partners.flat])
            chosen.append(
                rows[(rows >= max(own[0] - REACH, 0)) & (rows < min(own[1] + REACH, len(x)))]
            )
        yield slice(start, stop), chosen
