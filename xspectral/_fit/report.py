"""The finished default fit as an `Estimate`: its model, trends, diagnostics and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.whitening import Whitened
from xspectral._fit.direction import turned_back
from xspectral._fit.loop import TOLERANCE, Fit
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._fit.spectrum.scoring import MAX_STEPS
from xspectral._fit.spectrum.search import climb, uncertainty
from xspectral._fit.spectrum.whittle import FrequencyBins
from xspectral._fit.values.power import advice
from xspectral._linear.trend import fitted_series
from xspectral._model.interface import Estimate
from xspectral._model.kernel import Kernel
from xspectral._model.nonstationarity import Events, Nonstationarity
from xspectral._model.refined import NuggetRange, RefinedModel

_DETERMINED = 0.25  # The largest relative standard error of a decay rate that counts as known.
_ROUNDING, _SMOOTH = 1e-8, 4.0  # Of the sinusoids' amplitude, and a decay rate.
_MATERIAL_VARIANCE, _MATERIAL_MEAN = 0.25, 0.05  # Of what is left, and in its standard deviations.


def report(fit: Fit, record: Whitened, bins: FrequencyBins | None, sampling: Sampling) -> Estimate:
    """Finish the spectrum on all the blocks, with the `bins` of every point's pairs.

    The `sampling` is that of the series in their own direction.
    """
    problem, optimum, options = fit.problem, fit.optimum, fit.problem.options
    if (excess := len(problem.blocks) / len(optimum.blocks)) > 1 or bins is not problem.bins:
        # After a search on a small part, one step removes its sampling noise.
        tolerance = max(len(optimum.state.parameters) * excess / 2 * (excess > 4), TOLERANCE)
        optimum = climb(problem, problem.blocks, optimum.state, tolerance, MAX_STEPS, bins)
        fit = replace(fit, optimum=optimum)
    if options.nugget is None:  # It may have been held, but is no better known for that.
        optimum = replace(optimum, state=optimum.state.with_nugget_between(0.0, np.inf))
    root, slots = uncertainty(problem, optimum, bins), optimum.state.prior.slots
    model = _with_sinusoids(problem.model_of(optimum.state.covariance, root), fit, record)
    spikes = Events.joined(*fit.parts.events).spikes
    spared = fit.parts.spared
    if options.nugget is None:
        most = fit.scales.realised if fit.scales else np.inf
        model = replace(model, nugget=min(model.nugget + spared.sum(), most))
    sizes = np.sqrt(spikes.chance) * spikes.sizes
    nonstationarity = _nonstationarity(fit, sizes, model.nugget)
    model, nugget_error = _with_nugget_range(problem, model, root[slots.nugget])
    rate_error = np.linalg.norm(root[slots.decay_rate])
    diagnostics = {
        "smoothing": float(optimum.state.prior.roughness**-2),
        "decay_rate_error": float(rate_error),
        "decay_rate_determined": float(rate_error < _DETERMINED * model.decay_rate),
        "nugget_error": float(
            np.hypot(nugget_error, np.sqrt(2 * spared @ spared) * (options.nugget is None))
        ),
        "converged": float(optimum.converged),
        "spike_count": float(len(spikes.likely)),
    }
    notes = (
        *_notes(fit, optimum.converged),
        *(_left_out(fit, sizes) if options.adaptive else _as_noise(fit, spared.sum())),
    )
    better = advice(fit.parts.cleaned) if options.kind is None else None
    estimate = Estimate(model, options, (), diagnostics, notes, nonstationarity, advice=better)
    events = list(map(turned_back, fit.parts.events, problem.sampling.samples, sampling.samples))
    return _with_series(estimate, sampling, events, fit.model.kernel)


def _with_sinusoids(model: RefinedModel, fit: Fit, record: Whitened) -> RefinedModel:
    solution = fit.parts.solution
    if not solution.sinusoids:
        return model
    # What sinusoids leave of an exact record is rounding, which must not deny it a slope.
    exact = model.variance < _ROUNDING**2 * solution.variance.sum()
    if exact and fit.problem.options.decay_rate is None:
        model = replace(model, decay_rate=max(model.decay_rate, _SMOOTH))
    error = np.sqrt(2 / (record.degrees * np.maximum(solution.height, 1)))
    variance = solution.variance / record.passed(solution.sinusoids.omega)
    return model.with_sinusoids(solution.sinusoids.omega, variance, error, record.span)


def _nonstationarity(fit: Fit, sizes: Floats, nugget: float) -> Nonstationarity | None:
    parts = fit.parts
    if not fit.problem.options.adaptive or not (
        fit.scales or any(own.errors for own in parts.events)
    ):
        return None
    expected = float(sum(events.spikes.chance.sum() for events in parts.events))
    return Nonstationarity(
        parts.resolution,
        spike_share=expected / parts.sampling.count,
        spike_variance=float(sizes @ sizes) / expected if expected else 0.0,
        scales=fit.scales and fit.scales.for_nugget(nugget).process,
    )


def _with_series(
    estimate: Estimate, sampling: Sampling, events: Sequence[Events], kernel: Kernel
) -> Estimate:
    """Add each series' trend and events. A fit that does not adapt keeps none of the events."""
    series, set_aside = [], list[tuple[float, float, float]]()
    for k, (sample, summary) in enumerate(zip(sampling.samples, sampling.summaries, strict=True)):
        own = events[k].errors if estimate.options.adaptive else Events()
        sample = replace(sample, points=own.cleaned(sample.points, sample.rows))
        series.append(fitted_series(estimate, k, sample, summary, kernel).with_events(own))
        for extreme in (summary.highest.value, summary.lowest.value):
            spikes = own.spikes[own.spikes.value == extreme][:1]
            set_aside += zip(spikes.location, spikes.value, spikes.expected, strict=True)
    return replace(estimate, series=tuple(series), set_aside=tuple(set_aside))


def _with_nugget_range(
    problem: Problem, model: RefinedModel, errors: Floats
) -> tuple[RefinedModel, float]:
    """Bound the nugget by the semivariance of neighbours. Also return its standard error."""
    if not (size := float(np.linalg.norm(errors))):
        return model, 0.0
    sampling = problem.sampling
    most = model.nugget + float(model.semivariogram(np.array([sampling.typical_step]))[0])
    white = max(summary.step for summary in sampling.summaries) / (2 * np.pi)
    bounds = NuggetRange(errors / size, white * model.nugget, white * most)
    return replace(model, nugget_range=bounds), min(size * problem.scale**2, most / 2)


def _notes(fit: Fit, converged: bool) -> Iterator[str]:
    if not converged:
        yield (
            "The search for the likelihood's maximum did not converge, so the fit may be poor. "
            "Check it with `cross_validate`, and look for outliers or jumps in the record."
        )
    if any(repeats.contradict_nugget for repeats in fit.parts.sampling.repeats):
        yield (
            "Values at the same location differ by more than the given nugget allows, so the "
            "spectrum was fitted to one value at each. Leave `nugget` out to have it estimated."
        )


def _as_noise(fit: Fit, variance: float) -> Iterator[str]:
    step = np.array([fit.parts.sampling.typical_step])
    if variance > fit.model.nugget + fit.model.semivariogram(step)[0]:
        yield (
            "A few spikes dominate the variation from point to point. They were left out of the "
            "spectrum and counted as noise. `cross_validate` flags them as outliers: remove them "
            "and fit again."
        )


def _left_out(fit: Fit, sizes: Floats) -> Iterator[str]:
    """Say by how much the spikes and jumps change the mean and the variance, if that matters."""
    if not any(own.errors for own in fit.parts.events):
        return
    kept = steps = shift = 0.0
    total, samples = fit.parts.sampling.count, fit.parts.sampling.samples
    residuals = replace(fit.problem, points=fit.parts.cleaned).residuals
    for events, sample, left in zip(fit.parts.events, samples, residuals, strict=True):
        kept += sample.count / total * np.mean(left**2)
        steps += sample.count / total * events.jumps.mean(sample.points.x).var()
        shift += float(events.spikes.chance @ events.spikes.sizes) / total
    lost, floats = steps + sizes @ sizes / total, np.finfo(float)
    kept = max(kept, float(floats.eps**2 * lost + floats.tiny))
    more, shift = lost / kept, shift / np.sqrt(kept)
    if more < _MATERIAL_VARIANCE and abs(shift) < _MATERIAL_MEAN:
        return
    kinds = ["Spikes"] * bool(sizes.any()) + ["jumps"] * bool(steps)
    factor, side = float(f"{1 + more:.2g}"), "higher" if shift > 0 else "lower"
    moved = f", and the mean {abs(shift):.2g} standard deviations {side}"
    yield (
        f"{' and '.join(kinds).capitalize()} were left out of the spectrum. With them the variance "
        f"would be {factor:g} times as large{moved if abs(shift) >= _MATERIAL_MEAN else ''}. "
        "If they are a part of the signal, pass `adaptive=False` to keep them."
    )
