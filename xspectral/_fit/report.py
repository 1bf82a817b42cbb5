"""The finished default fit as an `Estimate`: its model, trends, diagnostics and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.events.background import cleaned
from xspectral._fit.rounds import Round
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._fit.spectrum.search import uncertainty
from xspectral._fit.spectrum.whittle import FrequencyBins
from xspectral._fit.values.power import advice
from xspectral._linear.trend import fitted_series
from xspectral._model.interface import Estimate
from xspectral._model.nonstationarity import Events, Nonstationarity
from xspectral._model.refined import NuggetRange, RefinedModel

_DETERMINED = 0.25  # The largest relative standard error of a decay rate that counts as known.
_MATERIAL_VARIANCE, _MATERIAL_MEAN = 0.25, 0.05  # Of what is left, and in its standard deviations.


def report(fit: Round, bins: FrequencyBins | None) -> Estimate:
    problem, optimum, options = fit.cycles.remainder, fit.cycles.optimum, fit.sampling.options
    if options.nugget is None:  # It may have been held, but is no better known for that.
        optimum = replace(optimum, state=optimum.state.with_nugget_between(0.0, np.inf))
    root, slots = uncertainty(problem, optimum, bins), optimum.state.prior.slots
    model = fit.cycles.with_sinusoids(problem.model_of(optimum.state.covariance, root))

    found, spared, as_noise = Events.joined(*fit.events).spikes, fit.spared, 0.0
    sizes, spikes = np.sqrt(found.chance * options.adaptive) * found.sizes, len(found.likely)
    if options.nugget is None:
        as_noise = float(spared.sum())
        nugget = model.nugget + as_noise
        model = replace(model, nugget=min(nugget, fit.found.realised) if fit.found else nugget)
    nonstationarity = _nonstationarity(fit, sizes, model.nugget)
    model, nugget_error = _with_nugget_range(problem, model, root[slots.nugget])
    rate_error = np.linalg.norm(root[slots.decay_rate])
    diagnostics = {
        "smoothing": float(optimum.state.prior.roughness**-2),
        "decay_rate_error": float(rate_error),
        "decay_rate_determined": float(rate_error < _DETERMINED * model.decay_rate),
        "nugget_error": float(
            np.hypot(nugget_error, np.sqrt(2 * spared @ spared) * bool(as_noise))
        ),
        "converged": float(optimum.converged),
        "spike_count": float(spikes),
    }
    notes = (
        *_notes(fit),
        *(_left_out(fit, sizes) if options.adaptive else _as_noise(fit, spared.sum())),
    )
    better = advice(fit.cycles.problem.points) if options.kind is None else None
    return Estimate(model, options, (), diagnostics, notes, nonstationarity, advice=better)


def _nonstationarity(fit: Round, sizes: Floats, nugget: float) -> Nonstationarity | None:
    process, options = fit.nonstationarity.scales, fit.sampling.options
    if not options.adaptive or not (process or any(own.errors for own in fit.events)):
        return None
    if process and options.nugget is None and nugget * fit.cycles.model.nugget > 0:
        process = replace(
            process, mean=process.mean - np.array([0, np.log(nugget / fit.cycles.model.nugget)])
        )
    expected = float(sum(events.spikes.chance.sum() for events in fit.events))
    variance = float(sizes @ sizes) / expected if expected else 0.0
    share = expected / fit.sampling.count
    return replace(fit.nonstationarity, spike_share=share, spike_variance=variance, scales=process)


def with_series(estimate: Estimate, sampling: Sampling, events: Sequence[Events]) -> Estimate:
    """Add each series' trend and events. A fit that does not adapt keeps none of the events."""
    series, events = [], [own.errors if estimate.options.adaptive else Events() for own in events]
    for k, points in enumerate(cleaned(sampling, events)):
        sample, summary = replace(sampling.samples[k], points=points), sampling.summaries[k]
        series.append(fitted_series(estimate, k, sample, summary).with_events(events[k]))
    return replace(estimate, series=tuple(series))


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


def _notes(fit: Round) -> Iterator[str]:
    if not fit.cycles.optimum.converged:
        yield (
            "The search for the likelihood's maximum did not converge, so the fit may be poor. "
            "Check it with `cross_validate`, and look for outliers or jumps in the record."
        )
    if any(repeats.contradict_nugget for repeats in fit.sampling.repeats):
        yield (
            "Values at the same location differ by more than the given nugget allows, so the "
            "spectrum was fitted to one value at each. Leave `nugget` out to have it estimated."
        )


def _as_noise(fit: Round, variance: float) -> Iterator[str]:
    step = np.array([fit.sampling.typical_step])
    if variance > fit.cycles.model.nugget + fit.cycles.model.semivariogram(step)[0]:
        yield (
            "A few spikes dominate the variation from point to point. They were left out of the "
            "spectrum and counted as noise. `cross_validate` flags them as outliers: remove them "
            "and fit again."
        )


def _left_out(fit: Round, sizes: Floats) -> Iterator[str]:
    """Say by how much the spikes and jumps change the mean and the variance, if that matters."""
    if not any(own.errors for own in fit.events):
        return
    kept = steps = shift = 0.0
    total, samples = fit.sampling.count, fit.sampling.samples
    for events, sample, left in zip(fit.events, samples, fit.cycles.problem.residuals, strict=True):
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
