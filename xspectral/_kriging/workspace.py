"""A kriging system that compiled loops build in place, a few observations at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xspectral._base.compiled import compiled, inlined
from xspectral._base.points import Floats
from xspectral._kriging.observations import Observations
from xspectral._kriging.system import System, given_anchor
from xspectral._model.kernel import Kernel, fill_semivariogram

PROBES = 4
BATCH = 16
"""The most rows that `fill_covariances` takes."""
RING_ROOM = 640
"""The most observations around a core."""

_given_anchor = inlined(given_anchor)


class Workspace(NamedTuple):
    """Room for a `System`, which one core after another fills from the front."""

    sill: float
    x: Floats
    noise: Floats
    to_anchor: Floats
    factor: Floats
    whitened: Floats
    scratch: Floats
    probes: Floats
    """Locations to judge the rings by, which the caller sets."""
    resolved: Floats
    """The two ends of the stretch in which no information was thinned away."""
    used: NDArray[np.bool_]
    """Marks each point whose columns were read."""

    def system(self, count: int) -> System:
        """Return the first `count` observations, which stay valid until the next `grow`."""
        factor = np.asfortranarray(self.factor[:count, :count])
        x, to_anchor, whitened = self.x[:count], self.to_anchor[:count], self.whitened[:, :count]
        return System(self.sill, self.noise[0], x, to_anchor, factor, whitened)


def make_room(kernel: Kernel, data: Observations, core: int) -> Workspace:
    """Allocate a workspace for cores of up to `core` points."""
    size = core + RING_ROOM
    return Workspace(
        sill=float(kernel.sills.sum()),
        x=np.empty(size),
        noise=np.empty(size),
        to_anchor=np.empty(size),
        factor=np.zeros((size, size)),
        whitened=np.empty((len(data.columns), size)),
        scratch=np.empty((BATCH, size)),
        probes=np.empty(PROBES),
        resolved=np.empty(2),
        used=np.zeros(len(data.x), bool),
    )


@inlined
def prior_variance(room: Workspace, to_anchor: float) -> float:
    """Return the variance of the signal at a location, given the anchor alone."""
    return _given_anchor(room.sill, room.noise[0], 0.0, to_anchor, to_anchor, 1.0)


@inlined
def lean(room: Workspace, to_anchor: float) -> float:
    """Return the weight of the anchor, were it the only observation."""
    return (room.sill - to_anchor) / (room.sill + room.noise[0])


@compiled
def fill_covariances(
    kernel: Kernel,
    room: Workspace,
    locations: Floats,
    start: int,
    stop: int,
    to_anchor: Floats,
    out: Floats,
) -> None:
    """Write the covariance of each location with observations `start` to `stop`, given the anchor.

    `to_anchor` belongs to the locations. It is written if `start` is 0, and read otherwise.
    """
    scratch, theirs, sill, noise = room.scratch, room.to_anchor, room.sill, room.noise[0]
    fill_semivariogram(kernel, locations, room.x[start:stop], scratch)
    if not start:
        for i in range(len(locations)):
            to_anchor[i] = scratch[i, 0]
    first = np.uint64(start)
    for i in range(len(locations)):
        own = to_anchor[i]
        for j in range(first, np.uint64(stop)):
            out[i, j] = _given_anchor(sill, noise, scratch[i, j - first], own, theirs[j], 1.0)
        out[i, 0] = 0.0


@compiled
def eliminate(factor: Floats, rows: Floats, start: int, stop: int) -> None:
    """Solve by forward substitution for entries `start` to `stop` of each row, in place."""
    last = len(rows) - 1
    for i in range(0, len(rows), 4):
        # Four rows share each read of the factor. Past the end, the last row is done again.
        p, q = np.uint64(i), np.uint64(min(i + 1, last))
        r, s = np.uint64(min(i + 2, last)), np.uint64(min(i + 3, last))
        for j in range(np.uint64(start), np.uint64(stop)):
            a, b, c, d = rows[p, j], rows[q, j], rows[r, j], rows[s, j]
            inverse = 1 / factor[j, j]
            for k in range(j):
                shared = factor[j, k]
                a -= rows[p, k] * shared
                b -= rows[q, k] * shared
                c -= rows[r, k] * shared
                d -= rows[s, k] * shared
            rows[p, j], rows[q, j] = a * inverse, b * inverse
            rows[r, j], rows[s, j] = c * inverse, d * inverse


@compiled
def extend(
    kernel: Kernel, room: Workspace, start: int, stop: int, rounding: float, size: float
) -> bool:
    """Add observations `start` to `stop` to the factor, and say whether that went well.

    The diagonal allows for `rounding` of a semivariogram of at least `size`.
    """
    factor, zero = room.factor, np.int64(0)  # A literal would compile the callees twice.
    for low in range(start, stop, 8):
        high = min(low + 8, stop)
        rows, to_anchor = factor[low:high], room.to_anchor[low:high]
        fill_covariances(kernel, room, room.x[low:high], zero, high, to_anchor, rows)
        eliminate(factor, rows, zero, low)
        factor[0, 0] = 1.0
        for j in range(max(low, 1), high):
            allowance = rounding * (size + room.to_anchor[j])
            pivot = factor[j, j] + room.noise[j] + allowance
            for k in range(np.uint64(j)):
                pivot -= factor[j, k] * factor[j, k]
            if not pivot > allowance / 2:
                return False
            factor[j, j] = np.sqrt(pivot)
            eliminate(factor, factor[j + 1 : high], j, j + 1)
    return True


@inlined
def whiten(room: Workspace, count: int) -> None:
    """Turn the columns of the first `count` observations into `System.whitened`."""
    whitened = room.whitened
    for j in range(1, count):
        weight = lean(room, room.to_anchor[j])
        for c in range(len(whitened)):
            whitened[c, j] -= weight * whitened[c, 0]
    eliminate(room.factor, whitened, np.int64(0), count)
