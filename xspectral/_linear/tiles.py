"""Tiles: stretches of a record whose targets share one neighbourhood.

Borders fall at fixed counts of points from the record's start, so they depend on neither chunks
nor targets. Around each border, the answers of the two tiles are blended.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._linear.neighbourhood import REACH, Effort, RunMeans
from xspectral._linear.system import ENTRIES, System, factorise_in_order, from_middle
from xspectral._model.interface import Model
from xspectral._model.kernel import Kernel

MARGIN = REACH + 4096
"""No answer depends on a point that lies more than this many points from its target."""
FINE = Effort(size=64, tolerance=1e-3)
"""For means, slopes and withheld points, whose errors the probes only hint at."""


class Stack(NamedTuple):
    """Some tiles whose neighbourhoods have the same size, and are solved together."""

    tiles: Integers
    system: System
    runs: Integers
    """Those of each neighbourhood. Any that are out of reach are replaced by the anchor's."""
    size: int
    """How many of them lie around the core."""


class Tiling(NamedTuple):
    """The size of tiles, in points, and how far their neighbourhoods are enlarged."""

    size: int = 128
    effort: Effort = FINE

    @classmethod
    def for_values(cls, model: Model, heavy_tailed: bool) -> Self:
        """Suit the tiles to the neighbourhood that the model needs amid typical points.

        A large one is shared among more targets. Lines need many distant points, each of which
        adds too little for a small neighbourhood to show it. So do heavy tails.
        """
        index = np.arange(4096.0)
        least = 96 if len(model.kernel.sills) > 1 else 48 if heavy_tailed else 12
        small = cls(max(2 * least, 26), Effort(least, tolerance=0.007))
        x = (index + index**2 * np.sqrt(2) % 1) * np.pi / model.cutoff
        trial = Measurements(x, np.full(len(x), float(model.nugget)), np.empty((0, len(x))))
        runs, edges = RunMeans.of(model.kernel, trial, 0), np.array([2048, 2048 + small.size])
        needed = next(small.stacks(model.kernel, runs, edges, np.ones(1, int))).size
        return cls(min(max(2 * needed, small.size), 256), small.effort._replace(size=needed))

    @property
    def blend(self) -> int:
        """The points on each side of a border over which two tiles are blended."""
        return 2 + self.size // 16

    def edges(self, offset: int, count: int) -> Integers:
        """Return the bounds of the tiles among `count` points that follow `offset` others."""
        return borders_among(offset, count, self.size, self.blend)

    def stacks(
        self, kernel: Kernel, runs: RunMeans, edges: Integers, targets: Integers
    ) -> Iterator[Stack]:
        """Factorise the neighbourhoods of the tiles that have any `targets`, in no fixed order.

        The tiles of a stack have about as many targets each.
        """
        first = runs.holding(np.maximum(edges[:-1] - self.blend, 0))
        stop = runs.holding(np.minimum(edges[1:] + self.blend, runs.bounds[-1]) - 1) + 1
        # Cores are rounded up to a few widths, so that many can be stacked.
        # A tile's kind joins that width with the power of two above its count of targets.
        middles, widths = (first + stop) // 2, (stop - first + 7) // 8 * 8
        kinds = np.frexp(targets)[1] + 1j * widths
        waiting = np.argsort(targets, kind="stable")[np.count_nonzero(targets == 0) :]
        for effort in self.effort.attempts():
            done = np.zeros(len(targets), bool)
            for kind in np.unique(kinds[waiting]):
                alike, width = waiting[kinds[waiting] == kind], int(kind.imag)
                count = width + effort.size
                most = max(ENTRIES // (count * (count + len(runs.data.columns))), 1)
                for tiles in np.split(alike, range(most, len(alike), most)):
                    low = middles[tiles, None] - width // 2
                    around = runs.around(low, low + width, effort.size)
                    chosen = np.hstack([low + from_middle(width), around])
                    stack = _solved(kernel, runs, edges, tiles, chosen, effort)
                    done[stack.tiles] = True
                    if len(stack.tiles):
                        yield stack
            waiting = waiting[~done[waiting]]


def _solved(
    kernel: Kernel,
    runs: RunMeans,
    edges: Integers,
    tiles: Integers,
    chosen: Integers,
    effort: Effort,
) -> Stack:
    """Return those of the tiles for which the `chosen` runs suffice."""
    start, stop = edges[tiles, None], edges[tiles + 1, None]
    present = runs.in_reach(chosen, start, stop)
    chosen = np.where(present, chosen, chosen[:, :1])
    data = runs.means.take(chosen)
    # What stands in for a missing run is too noisy to count.
    data.noise[~present] = 1e30 * kernel.sills.sum()
    system, (probes, gap) = factorise_in_order(kernel, data), _probes(runs.data.x, start, stop)
    good = effort.suffices(system, system.semivariogram(kernel, probes), effort.late, gap)
    return Stack(
        tiles[good], system if good.all() else system.take(good), chosen[good], effort.size
    )


class Shares(NamedTuple):
    """Which of the rising targets each tile serves, and with what weight."""

    starts: Integers
    stops: Integers
    last: Integers
    rising: Floats
    """For each target, the last tile that serves it and its weight. The one before has the rest."""


def share_out(x: Floats, edges: Integers, blend: int, at: Floats) -> Shares:
    """Share rising targets among the tiles."""
    low, high = x[edges[1:-1] - blend], x[edges[1:-1] + blend - 1]
    last = np.searchsorted(low, at, "right")
    rising, blended = np.ones(len(at)), at < np.append(-np.inf, high)[last]
    border = last[blended] - 1
    across = (at[blended] - low[border]) / (high - low)[border]
    rising[blended] = across**2 * (3 - 2 * across)
    starts, stops = np.searchsorted(at, low), np.searchsorted(at, high)
    return Shares(np.append(0, starts), np.append(stops, len(at)), last, rising)


def _probes(x: Floats, start: Integers, stop: Integers) -> tuple[Floats, Floats]:
    """Return where distant points matter most, and the share of each tile that its widest step is.

    The probes lie in that step, at the tile's borders, and beyond an end of the record, which
    counts as a step that is all of its tile. `start` and `stop` have a row for each tile.
    """
    own = x.take(np.minimum(start + np.arange(-1, np.max(stop - start) + 1), stop), mode="clip")
    steps, span = np.diff(own), own[:, -1:] - own[:, :1]
    gap = steps.max(axis=1, keepdims=True)
    # Among steps that differ by rounding alone, the choice must not depend on it.
    widest = np.argmax(steps >= 0.9863 * gap, axis=1, keepdims=True)
    before = np.hstack([start - 1, stop - 1, start - 1 + widest])
    probes = (x.take(before, mode="clip") + x.take(before + 1, mode="clip")) / 2
    outwards = np.where(start == 0, -1, stop == len(x))
    if outwards.any():
        end = np.where(start == 0, probes[:, :1], probes[:, 1:2])
        probes = np.hstack([probes, end + outwards * span * [1 / 8, 4]])
    return probes, np.divide(gap, span, out=np.ones(gap.shape), where=(span > 0) & (outwards == 0))


def borders_among(offset: int, count: int, size: int, least: int) -> Integers:
    """Cut `count` points at the record's multiples of `size`, but not within `least` of an end."""
    borders = np.arange(-offset % size, count - least, size)
    return np.concatenate([[0], borders[borders > least], [count]])
