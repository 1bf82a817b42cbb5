"""The local scales and the weights of a section's points, and the points as kriging takes them."""

from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats, Points
from xspectral._fit.scales.scales import TURNS, ScaleSmoother, student, weigh_noise
from xspectral._linear.measurements import Measurements
from xspectral._linear.regression import eliminated
from xspectral._linear.section import Section
from xspectral._linear.system import EXACT_POINTS, factorise, standardised
from xspectral._linear.whitener import Whitener
from xspectral._model.interface import Model
from xspectral._model.local import LocalScales
from xspectral._model.nonstationarity import Events, Jumps, Nonstationarity
from xspectral._statistics.sample import whole

_IGNORED = 1e4  # The noise of a spike's replacement, over the variance of predicting it.
_SLOPE = 0.15  # At each point. More smooths quiet stretches better, but lets loud ones leak in.
_CHANCE = 1.5  # Standard errors.
_LEAST_MEMORY = 100.0  # Steps. Over shorter gaps, the smoother's own forgetting is enough.
_STEPS = 9  # That show what is the usual one.


def localise(
    section: Section, trend: Floats, events: Events, model: Model, nonstationarity: Nonstationarity
) -> tuple[Points, LocalScales]:
    """Return the points less their events, and their scales about the `trend` at each.

    With the nugget, the points' error variances give the noise that kriging is to assume.
    """
    raw, process = section.points, nonstationarity.scales
    points = events.cleaned(raw, section.offset, _IGNORED)
    found = np.zeros((6, len(raw)))
    found[-1] = model.nugget
    if process is not None:
        residuals = replace(points, y=points.y - trend)
        # Kriging of a short record finds its mean anew, under these very weights.
        free_mean = section.total <= EXACT_POINTS and bool(trend.any())
        for own, wide in section.stretches():
            part = _scales(residuals[wide], model, nonstationarity, free_mean)
            found[:, own] = part[:, own.start - wide.start : own.stop - wide.start]
    log_signal, log_noise, log_envelope, spread, skew, weighted = found
    noise = model.nugget * np.exp(log_noise) + raw.known
    scales = LocalScales(
        points=raw,
        log_signal=log_signal,
        log_noise=log_noise,
        log_envelope=log_envelope,
        spread=spread,
        step=_usual_steps(raw.x),
        doubt=_doubt(events.jumps, raw.x, noise),
        spikes=section.offset + events.spikes.likely.among(section.offset, len(raw)).rows,
        noise=noise,
        memory=max(process.persistence if process else 0.0, _LEAST_MEMORY),
        far_spread=float(process.deviation[0] ** 2) if process else 0.0,
    )
    weighted = (weighted + points.known) / np.exp(log_envelope)
    return replace(points, y=points.y + skew, error_variance=weighted - model.nugget), scales


def _scales(residuals: Points, model: Model, rules: Nonstationarity, free_mean: bool) -> Floats:
    """Return the logs and the spread of `LocalScales`, and the mean and weight of each noise."""
    process = rules.scales
    assert process is not None
    sample, freedom = whole(residuals).centred(), process.degrees_of_freedom
    scales = ScaleSmoother([sample], model, rules.resolution)
    scales.follow(process, TURNS)
    local, (layout,) = scales.local(0), scales.layouts
    envelope, size = np.empty(len(residuals)), np.exp(local.noise / 2)
    envelope[sample.finest] = _envelope(local.signal[sample.finest])
    noise = weigh_noise(residuals, layout, model, local._replace(signal=envelope), freedom)
    weighed = [noise.variance * noise.whitener.solve(own) for own in (size, residuals.y)]
    lost, followed = float(weighed[1].sum()), max(np.sum(size - weighed[0]), 1e-300)
    chance = _CHANCE * float(np.linalg.norm(weighed[1]))
    shift = _beyond(lost, chance) / followed
    # Kriging weighs the points a little otherwise, and may find the mean anew. Once skew is
    # established, chance excuses less of what that loses.
    relative, known = np.array([noise.variance, residuals.known]) / np.exp(envelope)
    columns = np.array([relative, size, residuals.y, np.ones(len(size))])
    if free_mean:
        data = Measurements(np.array(residuals.x), relative + known, columns, residuals.width)
        whitened = standardised(system := factorise(model.kernel, data), system.whitened)
        products = eliminated(whitened @ whitened.T, np.array([3]))[0]
    else:
        whitener = Whitener.of(layout, model.kernel, residuals, relative + known)
        products = columns @ whitener.solve(relative)
    followed = max(size.sum() - products[1], 1e-300)
    shift += _beyond(products[2] - shift * followed, chance / 3 if shift else chance) / followed
    spread = local.spread + student(freedom)[1]
    return np.array([local.signal, local.noise, envelope, spread, shift * size, noise.variance])


def _beyond(total: float, chance: float) -> float:
    """Return the part of a total that is lost, beyond chance, because loud points weigh less.

    In a skewed record they lie on one side. Their noise then has a mean, which is given back.
    """
    return total * (1 - (chance / total) ** 4) if abs(total) > chance else 0.0


def _envelope(logs: Floats) -> Floats:
    """Return the least curve above these that is nowhere steeper than `_SLOPE`."""
    ramp = _SLOPE * np.arange(len(logs))
    forwards = np.maximum.accumulate(logs + ramp) - ramp
    return np.maximum(forwards, np.maximum.accumulate((logs - ramp)[::-1])[::-1] + ramp)


def _usual_steps(x: Floats) -> Floats:
    from scipy.ndimage import median_filter

    places = np.unique(x)
    if len(places) < 2:
        return np.ones(len(x))
    steps = median_filter(np.diff(places), min(_STEPS, (len(places) - 2) | 1), mode="reflect")
    return np.interp(x, places[:-1] + np.diff(places) / 2, steps)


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
