"""Jitter and rounding of positions, which stretch a track: finding them, and seeing past them."""

import numpy as np

from xspectral._base.points import Floats

_FEWEST_FIXES = 64  # With fewer, real turns may look like jitter by chance.
_CHANCE = 5.0  # More misses jitter on short tracks, and less takes a random walk for it.
_LEAST_STRETCH = 0.01
_JITTER_RATIO = 1.7
"""The length lost by skipping every other fix, over that lost by skipping as many again.

Jitter gives 2 to 4, a random walk 1.4, corners 1/2, and bends 1/4.
"""


def jitter(lon: Floats, lat: Floats) -> tuple[float, int] | None:
    """Return the share by which jitter or rounding stretches a track, and a window that cures it.

    Both make the track turn at every fix and get nowhere by it.
    """
    fixed = np.flatnonzero(~np.isnan(lon + lat))
    moved = np.append(True, (np.diff(lon[fixed]) != 0) | (np.diff(lat[fixed]) != 0))[: len(fixed)]
    if moved.sum() < _FEWEST_FIXES:
        return None
    places = _on_sphere(lon[fixed[moved]], lat[fixed[moved]])
    lengths = [_length(places, 1), _length(places, 2)]
    for skip in (4, 8, 16):  # The stairs of rounding may be a few fixes long.
        lengths.append(_length(places, skip))
        fine, middle, coarse = lengths[-3:]
        chance = _CHANCE * np.sqrt(skip / len(places))
        if (
            fine - middle > (_JITTER_RATIO + chance) * (middle - coarse)
            or lengths[0] > _JITTER_RATIO * lengths[1]
        ):
            break
    else:
        return None
    if lengths[0] <= (1 + _LEAST_STRETCH) * lengths[-1]:
        return None
    # Skip more, until that no longer shortens the track, or starts to cut its real bends.
    while 2 ** (len(lengths) + 2) < len(places):
        shorter = _length(places, 2 ** len(lengths))
        if not 1e-3 * shorter < lengths[-1] - shorter < lengths[-2] - lengths[-1]:
            break
        lengths.append(shorter)
    return lengths[0] / lengths[-1] - 1, round(2 ** (len(lengths) - 1) * len(lon) / len(places))


def _length(places: Floats, skip: int) -> float:
    """Return the length of the track through every `skip`th fix, averaged over where it starts."""
    padded = np.pad(places, [(skip, skip), (0, 0)], "edge")
    return float(np.linalg.norm(padded[skip:] - padded[:-skip], axis=1).sum() / skip)


def _on_sphere(lon: Floats, lat: Floats) -> Floats:
    east, north = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def course_at(lon: Floats, lat: Floats, window: int) -> Floats:
    """Return the azimuth at each fix, from the mean of the fixes before it to that of the rest."""
    from scipy.ndimage import correlate1d

    fixed = ~np.isnan(lon + lat)[..., None]
    weighted = np.where(fixed, np.concatenate([_on_sphere(lon, lat), fixed], -1), 0)
    earlier = np.arange(2 * window) < window
    before, after = (
        correlate1d(weighted, 1.0 * side, -2, mode="constant") for side in (earlier, ~earlier)
    )
    with np.errstate(invalid="ignore"):
        course = after[..., :3] / after[..., 3:] - before[..., :3] / before[..., 3:]
    east, north = _on_sphere(lon + 90, 0 * lat), _on_sphere(lon, lat + 90)
    return np.degrees(np.arctan2((course * east).sum(-1), (course * north).sum(-1)))
