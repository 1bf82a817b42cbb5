"""The local scales and the weights of a section's points, and the points as kriging takes them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._estimators.adaptive.cleaning import (
    SEARCH_MARGIN,
    Background,
    Spikes,
    search,
    spikes_among,
)
from xspectral._estimators.adaptive.volatility import Ladder, ordinary_steps, posterior
from xspectral._estimators.adaptive.windows import STRIDE, Residuals, leave_one_out
from xspectral._kriging.prediction.local import LocalScales
from xspectral._kriging.solvers.section import Section
from xspectral._kriging.solvers.tiles import borders_among
from xspectral._model.unevenness import GAUSSIAN, LEVELS, Jumps, ScaleLaw, Unevenness

_STRETCH, _OVERLAP = 320 * STRIDE, 32 * STRIDE
SCALE_MARGIN = _STRETCH + 2 * _OVERLAP + SEARCH_MARGIN
"""No scale or weight depends on a point that lies further from it."""
_IGNORED = 1e4  # The noise of a spike's replacement, over the variance of predicting it.
_ROUNDING = 1 / 24  # Of the resolution's square. Without it, runs of equal values claim no error.
_SLOPE = 0.07  # At each point. More smooths quiet stretches better, but lets loud ones leak in.
_REWEIGHTINGS = 2
_LEAST_MEMORY = 100.0  # Steps. Over shorter gaps, the filter's own forgetting is enough.


def localise(
    section: Section, background: Background, unevenness: Unevenness
) -> tuple[Points, LocalScales]:
    """Return the points less their jumps, and their scales.

    With the nugget, the points' error variances give the noise that kriging is to assume.
    """
    points, law = section.points, unevenness.scales
    whole = replace(section, low=-np.inf, high=np.inf)
    features = search(whole, background, unevenness)
    spikes = spikes_among(features, unevenness.excursions).among(section.offset, len(points))
    data, ignored = without_spikes(background.residuals(points), spikes, unevenness.resolution)
    found = np.zeros((5, len(data)))
    found[-1] = data.noise
    if law is not None and len(data) > 2:
        edges = borders_among(section.offset, len(data), _STRETCH, _OVERLAP)
        for start, stop in pairwise(edges):
            low, high = max(start - _OVERLAP, 0), stop + _OVERLAP
            part = _scales(law, data[low:high], ignored[low:high])
            found[:, start:stop] = part[:, start - low : stop - low]
    log_signal, log_noise, log_envelope, spread, weighted = found
    known = 0.0 if points.error_variance is None else points.error_variance
    weighted[spikes.rows] += ignored[spikes.rows]
    weighted = np.maximum(weighted, known) / np.exp(_at_points(log_envelope))
    noise = np.maximum(data.noise * np.exp(_at_points(log_noise)), known)
    y = points.y - background.jumps.mean(points.x)
    y[spikes.rows] -= spikes.sizes
    scales = LocalScales(
        points=points,
        log_signal=log_signal,
        log_noise=log_noise,
        log_envelope=log_envelope,
        spread=spread,
        step=np.pad(ordinary_steps(points.x), (1, 0), "edge") if len(data) > 1 else np.ones(1),
        doubt=_doubt(background.jumps, points.x, noise),
        spikes=np.isin(np.arange(len(data)), spikes.rows),
        noise=noise,
        memory=max(law.signal.persistence, _LEAST_MEMORY) if law else _LEAST_MEMORY,
        far_spread=_far_spread(law) if law else 0.0,
    )
    return replace(points, y=y, error_variance=weighted - background.model.nugget), scales


def without_spikes(data: Residuals, spikes: Spikes, resolution: float) -> tuple[Residuals, Floats]:
    """Also return the noise that takes away the say of the spikes, and of copied rows."""
    y, ignored = data.y.copy(), np.zeros(len(data))
    ignored[data.copies] = _IGNORED * data.noise[data.copies] + np.finfo(float).tiny
    y[spikes.rows] -= spikes.sizes
    ignored[spikes.rows] = _IGNORED * spikes.variances
    return replace(data, y=y, rounding=_ROUNDING * resolution**2), ignored


def _scales(law: ScaleLaw, data: Residuals, ignored: Floats) -> Floats:
    """Return the logs and the spread that `LocalScales` holds, and each point's weighted noise."""
    ladder = Ladder.of(data, ignored, law.spacing)
    chances = posterior(law, ladder)
    signal, noise = chances.signal @ law.levels, chances.noise @ law.levels
    # Where the data leave open which of the two is large, the mean logarithms make both too small.
    ratio = np.clip((noise - signal) / law.spacing + LEVELS - 1, 0, 2 * LEVELS - 2.001)
    rows, rung = np.arange(len(data)), ratio.astype(int)
    below, above = ladder.log_variance[rows, rung], ladder.log_variance[rows, rung + 1]
    lacking = chances.mean - signal - below - (ratio - rung) * (above - below)
    signal, noise = signal + lacking, noise + lacking
    signal[0], noise[0] = signal[1], noise[1]
    weighted, envelope = data.noise * np.exp(_at_points(noise)), _envelope(signal)
    if law.degrees_of_freedom < GAUSSIAN:
        scale = np.exp(_at_points(envelope))
        weighted = _reweighted(data, weighted, ignored, scale, law.degrees_of_freedom)
    shift, tails = _tails(law)
    spread = np.maximum(chances.spread, 0) + tails
    return np.array(
        [signal + shift, noise + shift, envelope + shift, spread, weighted * np.exp(shift)]
    )


def _envelope(logs: Floats) -> Floats:
    """Return the least curve above these that is nowhere steeper than `_SLOPE`."""
    ramp = _SLOPE * np.arange(len(logs))
    forwards = np.maximum.accumulate(logs + ramp) - ramp
    return np.maximum(forwards, np.maximum.accumulate((logs - ramp)[::-1])[::-1] + ramp)


def _reweighted(
    data: Residuals, noise: Floats, ignored: Floats, scale: Floats, freedom: int
) -> Floats:
    """Return each point's noise under Student's law, given what its neighbours expect of it."""
    weighted = noise
    for _ in range(_REWEIGHTINGS):
        error, variance = leave_one_out(replace(data, noise=(weighted + ignored) / scale))
        share = np.minimum(weighted / (scale * variance), 1.0)
        expected = (share * error) ** 2 + weighted * (1 - share)
        weighted = (freedom * noise + expected) / (freedom + 1)
    return weighted


def _tails(law: ScaleLaw) -> tuple[float, float]:
    """Return the mean and the variance of the log factor that makes a normal variable Student's."""
    from scipy.special import digamma, polygamma

    half = law.degrees_of_freedom / 2
    return float(np.log(half) - digamma(half)), float(polygamma(1, half))


def _far_spread(law: ScaleLaw) -> float:
    mean = law.signal.shares @ law.levels
    return float(law.signal.shares @ (law.levels - mean) ** 2)


def _at_points(of_steps: Floats) -> Floats:
    return (of_steps + np.append(of_steps[1:], of_steps[-1])) / 2


def _doubt(jumps: Jumps, x: Floats, noise: Floats) -> Floats:
    """Return the variance that the error of the nearest jump's size adds to kriging at each point.

    Half the weight comes from across the jump at first. That fades over the points that it took to
    average the noise down to that error.
    """
    if not len(jumps):
        return np.zeros(len(x))
    first, index = np.searchsorted(x, jumps.after), np.arange(len(x))
    nearest = np.searchsorted((first[1:] + first[:-1]) / 2, index)
    variance, apart = jumps.error[nearest] ** 2, np.abs(index + 0.5 - first[nearest])
    inside = (first[nearest] > 0) & (first[nearest] < len(x))
    return inside * variance / 4 * np.exp(-apart * variance / (noise + 1e-3 * variance))
