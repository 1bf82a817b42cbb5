"""Tiles: stretches of a record whose targets share one neighbourhood.

Borders fall at fixed counts of points from the record's start, so they depend on neither chunks
nor targets. Around each border, the answers of the two tiles are blended.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from xspectral._base.points import Floats, Integers
from xspectral._linear.measurements import Measurements
from xspectral._linear.neighbourhood import REACH, Effort, Runs
from xspectral._linear.system import ENTRIES, System, factorise_in_order, from_middle
from xspectral._model.interface import Model
from xspectral._model.kernel import Kernel

MARGIN = REACH + 4096
"""No answer depends on a point that lies more than this many points from its target."""
_FOR_VALUES = Effort(size=12, tolerance=4e-3)
FINE = Effort(size=64, tolerance=2e-4)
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
    def for_values(cls, model: Model) -> Self:
        """Suit the tiles to the neighbourhood that the model needs amid typical points.

        A large one is shared among more targets.
        """
        index, small = np.arange(4096.0), cls(32, _FOR_VALUES)
        x = (index + index**2 * np.sqrt(2) % 1) * np.pi / model.cutoff
        trial = Measurements(x, np.full(len(x), float(model.nugget)), np.empty((0, len(x))))
        runs, edges = Runs.of(model.kernel, trial, 0), np.array([2048, 2048 + small.size])
        needed = next(small.stacks(model.kernel, runs, edges, np.ones(1))).size
        return cls(min(max(2 * needed, small.size), 512), small.effort._replace(size=needed))

    @property
    def blend(self) -> int:
        """The points on each side of a border over which two tiles are blended."""
        return 2 + self.size // 16

    def edges(self, offset: int, count: int) -> Integers:
        """Return the bounds of the tiles among `count` points that follow `offset` others."""
        return borders_among(offset, count, self.size, self.blend)

    def stacks(
        self, kernel: Kernel, runs: Runs, edges: Integers, targets: Integers
    ) -> Iterator[Stack]:
        """Factorise the neighbourhoods of the tiles that have any `targets`, in no fixed order.

        The tiles of a stack have about as many targets each.
        """
        first = runs.holding(np.maximum(edges[:-1] - self.blend, 0))
        stop = runs.holding(np.minimum(edges[1:] + self.blend, runs.bounds[-1]) - 1) + 1
        # Cores are rounded up to a few widths, so that many can be stacked.
        middles, widths = (first + stop) // 2, (stop - first + 7) // 8 * 8
        kinds = np.frexp(targets)[1] + 1j * widths
        waiting = np.argsort(targets, kind="stable")[np.count_nonzero(targets == 0) :]
        for size in self.effort.sizes():
            done = np.zeros(len(targets), bool)
            for kind in np.unique(kinds[waiting]):
                alike, width = waiting[kinds[waiting] == kind], int(kind.imag)
                most = max(ENTRIES // (width + size) // (width + size + len(runs.data.columns)), 1)
                for tiles in np.split(alike, range(most, len(alike), most)):
                    low = middles[tiles, None] - width // 2
                    chosen = np.hstack(
                        [low + from_middle(width), runs.around(low, low + width, size)]
                    )
                    stack = self._solved(kernel, runs, edges, tiles, chosen, size)
                    done[stack.tiles] = True
                    if len(stack.tiles):
                        yield stack
            waiting = waiting[~done[waiting]]

    def _solved(
        self,
        kernel: Kernel,
        runs: Runs,
        edges: Integers,
        tiles: Integers,
        chosen: Integers,
        size: int,
    ) -> Stack:
        """Return those of the tiles for which the `chosen` runs suffice."""
        start, stop = edges[tiles, None], edges[tiles + 1, None]
        present = runs.in_reach(chosen, start, stop)
        chosen = np.where(present, chosen, chosen[:, :1])
        data = runs.means.take(chosen)
        # What stands in for a missing run is too noisy to count.
        data.noise[~present] = 1e30 * kernel.sills.sum()
        system = factorise_in_order(kernel, data)
        to_probes = system.semivariogram(kernel, probes_of(runs.data.x, start, stop))
        good = self.effort.suffices(system, to_probes, size // 3)
        return Stack(tiles[good], system if good.all() else system.take(good), chosen[good], size)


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


def probes_of(x: Floats, start: Integers, stop: Integers) -> Floats:
    """Return the places where distant points matter most: a tile's ends and its widest step.

    `start` and `stop` have a row for each tile. One at an end of the record also answers beyond it.
    """
    own = x.take(np.minimum(start + np.arange(-1, np.max(stop - start) + 1), stop), mode="clip")
    steps, span = np.diff(own), own[:, -1:] - own[:, :1]
    # Among steps that differ by rounding alone, the choice must not depend on it.
    widest = np.argmax(steps >= 0.9863 * steps.max(axis=1, keepdims=True), axis=1, keepdims=True)
    before = np.hstack([start - 1, stop - 1, start - 1 + widest])
    probes = (x.take(before, mode="clip") + x.take(before + 1, mode="clip")) / 2
    outwards = span * ((stop == len(x)) * 1.0 - (start == 0))
    end = np.where(start == 0, probes[:, :1], probes[:, 1:2])
    return np.hstack([probes, end + outwards * [1 / 8, 4]])


def borders_among(offset: int, count: int, size: int, least: int) -> Integers:
    """Cut `count` points at the record's multiples of `size`, but not within `least` of an end."""
    borders = np.arange(-offset % size, count - least, size)
    return np.concatenate([[0], borders[borders > least], [count]])
