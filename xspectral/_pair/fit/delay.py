"""The scan for a relation at any delay, and its p-value.

The cross pair sums of the whitened residuals r = K⁻¹y are the likelihood's score for a relation.
They are taken over many windows of frequency, since two records may share one octave or all the
slow ones. Without a relation each is a sum of terms of random phase, however red the spectra.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.transform import Grid, on_grid
from xspectral._pair.model import Complexes

UNTIED = 0.0137
"""A small shift, so that rounding does not decide where the points of a regular record belong."""
_MOST_BINS = 2**19  # Higher frequencies are left out, which bounds the memory.
_FEWEST_BINS = 12
_LINE_WIDTHS = 2.5  # Half-widths to each side. Further out, a line adds more noise than signal.
_OVERSAMPLING = 4  # Delays for each that a window resolves. The peak between them is 5% higher.
# Bins over which the variance is smoothed, in frequency and along the record. Fewer would follow
# peaks, gaps and bursts better, but take a relation itself for one.
_SMOOTHED = 16
_MOST_ARCS = 1024
_INDEPENDENT = 0.5  # The windows overlap, and in simulations count as this share of their number.

Pairs = Sequence[tuple[Points, Points]]
"""The whitened residuals of each pair of series, with locations from an origin that both share."""


class Scan(NamedTuple):
    """The most telling delay."""

    delay: float
    radian: float
    """The delay that turns the frequencies which show it by one radian."""
    log_chance: float
    """Of the number of such peaks that unrelated records would give."""

    @property
    def p_value(self) -> float:
        return float(-np.expm1(-np.exp(min(self.log_chance, 5))))


def scan(
    pairs: Pairs,
    densities: Callable[[Floats], Floats],
    lines: Floats,
    top: float,
    longest: float,
) -> Scan:
    """Search frequencies up to `top` and delays up to `longest`, in series that share a relation.

    `densities` gives the two spectra, with their noise. Each of the `lines` of either record gets
    a window of its own.
    """
    # On a circle this long, no delay that is tried pairs the end of a record with a start.
    period = max(np.ptp(np.append(a.x, b.x)) for a, b in pairs) + 1.5 * longest
    step = 2 * np.pi / period
    grid = Grid(step, step, int(np.clip(top / step, _FEWEST_BINS, _MOST_BINS)))
    knots = np.geomspace(grid.first, grid.last, 256)
    weight = np.sqrt(np.interp(grid.omega, knots, np.sqrt(densities(knots)).prod(axis=0)))
    transforms = weight * np.array([[on_grid(own.x, own.y, grid) for own in p] for p in pairs])
    windows = list(_windows(grid.size))
    for _, omega, width, _ in lines:
        half = max(int(_LINE_WIDTHS * width / step), _FEWEST_BINS // 2)
        if half <= (middle := int(omega / step)) <= grid.size - half:
            windows.append(slice(middle - half, middle + half))
    found = [_best(pairs, transforms, bins, period, longest) for bins in windows]
    log_chance, delay, radian = min(found)
    return Scan(delay, radian, log_chance + np.log(max(_INDEPENDENT * len(found), 1)))


def _windows(size: int) -> Iterator[slice]:
    """Yield the bins below each octave's top, and those of the octave alone."""
    while size >= _FEWEST_BINS:
        yield slice(size)
        if size >= 2 * _FEWEST_BINS:
            yield slice(size // 2, size)
        size //= 2


def _best(
    pairs: Pairs, whole: Complexes, window: slice, period: float, longest: float
) -> tuple[float, float, float]:
    """Return the log of the expected number of such peaks, the best delay, and its radian.

    The `whole` transforms have shape (series, 2, bins).
    """
    from scipy.fft import fftfreq, ifft, next_fast_len
    from scipy.ndimage import uniform_filter1d

    transforms = whole[..., window]
    bins, products = transforms.shape[-1], transforms[:, 0].conj() * transforms[:, 1]
    size = next_fast_len(_OVERSAMPLING * bins)
    delay = period * fftfreq(size)
    tried = np.abs(delay) <= longest
    sums, delay = ifft(products.sum(axis=0), size, norm="forward")[tried], delay[tried]
    power = uniform_filter1d(np.abs(transforms) ** 2, _SMOOTHED).clip(1e-150).prod(axis=1)
    variance = np.zeros(len(delay))
    for energy in (
        _occupancy(pairs, period, next_fast_len(2 * bins, real=True)),
        _energy(whole, window),
    ):
        overlap = power.sum(axis=1) @ _overlap(energy, bins)
        arcs = np.arange(len(overlap)) * period / len(overlap)
        # Where the records hardly meet, their arcs say too little to lower it any further.
        variance = np.maximum(variance, np.interp(delay, arcs, overlap, period=period))
        variance = np.maximum(variance, overlap.max() / 10)
    # The squared correlation of a few ordinates has a beta distribution, with a shorter tail.
    most = np.linalg.norm(transforms, axis=-1).prod(axis=1).sum() ** 2
    ordinates = np.maximum(most / variance - 1, 0)
    height = -ordinates * np.log1p(-np.minimum(np.abs(sums) ** 2 / most, 1 - 1e-12))

    omega, share = 2 * np.pi / period * np.arange(bins), power.sum(axis=0) / power.sum()
    resolution = 1 / np.sqrt(share @ (omega - share @ omega) ** 2 + omega[1] ** 2)
    # Rice's count of upcrossings. Each octave of delays has an equal share of the false alarms,
    # so a short delay is not held to the count of all the long ones.
    places = 2 * (1 + np.abs(delay) / resolution) * np.log1p(longest / resolution)
    log_chance = np.log1p(places * np.sqrt(np.maximum(height, 1) / np.pi)) - height
    radian = 1 / (share @ omega + omega[1] * (1 + (window.start or 0)))
    return float(log_chance.min()), float(delay[log_chance.argmin()]), float(radian)


def _occupancy(pairs: Pairs, period: float, arcs: int) -> Floats:
    """Mark the arcs of the circle in which each record has a point."""
    marked = np.zeros((len(pairs), 2, arcs))
    for own, pair in zip(marked, pairs, strict=True):
        origin = min(record.x.min() for record in pair)
        for row, record in zip(own, pair, strict=True):
            row[((record.x - origin) * (arcs / period) + UNTIED).astype(int) % arcs] = 1
    return marked


def _energy(whole: Complexes, window: slice) -> Floats:
    """Return how each record's power in a window, widened if need be, lies round the circle."""
    from scipy.fft import ifft, next_fast_len

    bins = max(window.stop - (window.start or 0), 8 * _SMOOTHED)
    arcs = min(bins // _SMOOTHED, _MOST_ARCS)
    transforms = whole[..., max(window.stop - bins, 0) :][..., :bins]
    energy = np.abs(ifft(transforms, arcs * next_fast_len(-(-bins // arcs)))) ** 2 + 1e-300
    return energy.reshape(*energy.shape[:2], arcs, -1).sum(axis=-1)


def _overlap(energy: Floats, bins: int) -> Floats:
    """Return by what factor gaps and bursts raise each series' variance, at even steps of delay."""
    from scipy.fft import irfft, rfft

    arcs = energy.shape[-1]
    spectra = rfft(energy / energy.mean(axis=-1, keepdims=True))
    # A window of so many bins blurs the delay by Fejér's kernel.
    blur = np.maximum(1 - np.arange(spectra.shape[-1]) / bins, 0)
    return irfft(spectra[:, 0].conj() * spectra[:, 1] * blur, arcs) / arcs
