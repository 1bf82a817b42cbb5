"""The hidden Markov model of the variance, by its marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base import lanes
from xspectral._base.points import Floats, Points
from xspectral._fit.scales import smoother
from xspectral._fit.scales.scales import TURNS, ScaleSmoother, student, weigh_noise
from xspectral._model.interface import Model
from xspectral._model.nonstationarity import GAUSSIAN, ScaleProcess
from xspectral._statistics.sample import RUN, scatter, whole

_JUDGED = 2**14  # Points. More would know the process better, but the scales hardly follow it.
_GROUPS = (6, 32, 256)  # Errors whose variances are compared.
_ALARM = 0.004  # The chance that one comparison sends a stationary record on to the search.
_NEEDED, _NEEDED_EACH = 7.0, 0.005  # The log-likelihood that it must add, and for each point.

_FEWEST_DEGREES = 2.0
# Of the signal's mean, the noise's over that, the logs of their deviations, atanh of the
# correlation, and log persistence.
_TYPICAL = np.array([0, 0, -0.3, -0.7, 0.5, 3.5])
_SPREADS = np.array([10, 3, 1.5, 1.0, 1.0, 2.0])
_LOWEST = np.array([-60, -60, -3, -3, -2, 1.0])
_HIGHEST = np.array([10, 10, 1.3, 1.3, 2, 9])
# Points. No real record follows such a process exactly, so more must not settle trifles.
_WORTH = 1000
_TRUSTED_THINNESS = 0.2  # Likewise, of one over the degrees of freedom.
_DIFFERENCE = 0.02
_AXES, _PAIRS = np.eye(len(_TYPICAL)), np.triu_indices(len(_TYPICAL), 1)
_TRIALS = np.vstack([0 * _TYPICAL, _AXES, -_AXES, _AXES[_PAIRS[0]] + _AXES[_PAIRS[1]]])
_TRUSTED = np.array([3, 1.5, 1, 1, 1, 1.5])  # In one step: the sites hold only nearby.


class Found(NamedTuple):
    """A process, and the mean square of the noise under it."""

    process: ScaleProcess
    nugget: float
    """What the factors on the noise multiply."""
    expected: float
    realised: float
    """What the scales alone predict, and what the values show. That has their far tail too."""

    def for_nugget(self, nugget: float) -> Found:
        """Return the same noise, as factors on another nugget."""
        change = np.log(nugget / self.nugget) if nugget * self.nugget > 0 else 0.0
        process = replace(self.process, mean=self.process.mean - np.array([0, change]))
        return self._replace(process=process, nugget=nugget)


def looks_stationary(errors: Floats) -> bool:
    """Test independent, standardised errors in order for heavy tails and a changing variance."""
    from scipy.special import chdtrc

    squares = errors**2
    # Errors at the level of rounding say that the model is exact, and nothing of their process.
    if len(squares) < 16 or (mean := squares.sum() / len(squares)) < 1e-3:
        return True
    squares = squares / mean
    # Each test is a χ² and its degrees of freedom. A process could add about half its excess.
    tests = [(max(float(squares @ squares) / len(squares) - 3, 0) ** 2 * len(squares) / 24, 1)]
    for size in (size for size in _GROUPS if 2 * size <= len(squares)):
        sums = squares[: len(squares) // size * size].reshape(-1, size).sum(axis=1)
        bartlett = -size * np.log(sums * (len(sums) / sums.sum()) + 1e-300).sum()
        tests.append((bartlett / (1 + 1 / (3 * size)), len(sums) - 1))
    values, freedoms = np.transpose(tests)
    matters = values - freedoms > _NEEDED_EACH * len(squares)
    return not (matters & (chdtrc(freedoms, values) < _ALARM)).any()


def fit_scale_process(
    residuals: Sequence[Points], model: Model, resolution: float, held: bool
) -> Found | None:
    """Return the process of some series, if it earns its place. The noise may be `held` even."""
    scales, process = _smoother(residuals, model, resolution), _law(_TYPICAL, 10.0)
    scales.whiten()
    variance = scales.rows[scales.informed, :3].sum(axis=1)
    errors = scales.rows[scales.informed, 3]
    even = -(np.log(variance * np.mean(errors / variance) + 1e-300) + 1).sum() / 2
    scales.sweep(process := _held(process) if held else process)
    for turn in range(TURNS):
        if turn:
            scales.whiten()
        scales.sweep(process)
        process = _improved(scales, process)
        process = _held(process) if held else process
    scales.sweep(process)
    if scales.evidence(process) - even < max(_NEEDED, _NEEDED_EACH * len(errors)):
        return None
    squares, tails = [], student(process.degrees_of_freedom)[1]
    for k, (sample, layout) in enumerate(zip(scales.samples, scales.layouts, strict=True)):
        local = scales.local(k)
        noise = weigh_noise(sample.points, layout, model, local, process.degrees_of_freedom)
        expected = model.nugget * np.exp(local.noise + (local.spread + tails) / 2)
        squares.append([expected, noise.square])
    # No more noise is there than would make all of the differences between neighbours.
    most = np.mean(np.concatenate([np.diff(own.points.y) for own in scales.samples]) ** 2) / 2
    return Found(process, model.nugget, *np.minimum(np.hstack(squares).mean(axis=1), most).tolist())


def refitted(found: Found, residuals: Sequence[Points], model: Model, resolution: float) -> Found:
    """Let a process follow its spectrum and nugget to another `model`."""
    scales, found = _smoother(residuals, model, resolution), found.for_nugget(model.nugget)
    scales.follow(found.process, 1)
    return found._replace(process=_improved(scales, found.process))


def _smoother(residuals: Sequence[Points], model: Model, resolution: float) -> ScaleSmoother:
    judged = residuals if sum(map(len, residuals)) <= _JUDGED else _some(residuals)
    return ScaleSmoother([whole(points).centred() for points in judged], model, resolution)


def _improved(scales: ScaleSmoother, process: ScaleProcess) -> ScaleProcess:
    return replace(_better(scales, process), degrees_of_freedom=_freedom(scales, process))


def _some(residuals: Sequence[Points]) -> list[Points]:
    """Choose about `_JUDGED` of the points, in runs of every roughness that there is."""
    cuts, total = [(each, -(-2 * len(each) // RUN)) for each in residuals], sum(map(len, residuals))
    runs = [p[k * len(p) // n : (k + 1) * len(p) // n] for p, n in cuts for k in range(n)]
    runs.sort(key=lambda run: np.abs(np.diff(run.y)).sum() / len(run))
    return [runs[k] for k in scatter(len(runs), len(runs) * _JUDGED // total + 1)]


def _law(parameters: Floats, freedom: float) -> ScaleProcess:
    correlation, persistence = float(np.tanh(parameters[4])), float(np.exp(parameters[5]))
    return ScaleProcess(
        np.cumsum(parameters[:2]), np.exp(parameters[2:4]), correlation, persistence, freedom
    )


def _held(process: ScaleProcess) -> ScaleProcess:
    deviation = np.array([process.deviation[0], 1e-3])
    return replace(process, mean=process.mean * [1, 0], deviation=deviation, correlation=0.0)


def _better(scales: ScaleSmoother, process: ScaleProcess) -> ScaleProcess:
    """Take a Newton step towards the most probable process, under the present sites."""
    rest = np.arctanh(process.correlation), np.log(process.persistence)
    start = np.concatenate([np.diff(process.mean, prepend=0), np.log(process.deviation), rest])
    start = start.clip(_LOWEST, _HIGHEST)
    worth = min(_WORTH / len(scales.sites), 1)
    trials = start + _DIFFERENCE * _TRIALS
    costs = np.sum(((trials - _TYPICAL) / _SPREADS) ** 2, axis=1) / 2
    slope, curvature = _derivatives(costs - worth * _evidences(scales, trials))
    sizes, axes = np.linalg.eigh(curvature)
    # The damping bounds the step, and does so smoothly: a clip would let rounding choose a side.
    curvature = axes * np.abs(sizes) @ axes.T + np.diag(np.abs(slope) / _TRUSTED + 1)
    moved = np.clip(start - np.linalg.solve(curvature, slope), _LOWEST, _HIGHEST)
    return _law(moved, process.degrees_of_freedom)


def _evidences(scales: ScaleSmoother, trials: Floats) -> Floats:
    signal, noise, first, second, link, persistence = trials.T
    covariance = np.exp(2 * first), np.tanh(link) * np.exp(first + second), np.exp(2 * second)
    processes = lanes.grouped(
        np.column_stack([signal, signal + noise, *covariance, np.exp(-persistence)])
    )
    work = processes.copy()
    work[:, -1] = 0.0
    smoother.evidences(scales.sites, scales.apart, processes, work)
    return work[:, -1].ravel()[: len(trials)]


def _derivatives(values: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian, from a function's values at the `_TRIALS`."""
    middle, up, down, both = np.split(values, 1 + len(_TYPICAL) * np.arange(3))
    second, (i, j) = np.diag(up + down - 2 * middle), _PAIRS
    second[i, j] = second[j, i] = both - up[i] - up[j] + middle
    return (up - down) / (2 * _DIFFERENCE), second / _DIFFERENCE**2


def _freedom(scales: ScaleSmoother, process: ScaleProcess) -> float:
    """Step towards the degrees of freedom that best predict each error from the rest."""
    count, tilts = scales.informed.sum(), lanes.grouped(scales.found[scales.informed, 3:])
    densities, before = np.empty((len(tilts), lanes.WIDTH)), student(process.degrees_of_freedom)[0]
    thinness, step, beliefs = 1 / process.degrees_of_freedom, 0.01, []
    for freedom in 1 / (thinness + step * np.array([-1, 0, 1])):
        shift, _, constant = student(freedom)
        smoother.densities(tilts, freedom, np.exp(shift - before), densities)
        beliefs.append(densities.ravel()[:count].sum() + count * (constant + shift / 2))
    low, middle, high = beliefs
    slope, curvature = (high - low) / (2 * step), abs(2 * middle - low - high) / step**2
    thinness += slope / (curvature + abs(slope) / _TRUSTED_THINNESS + 1)
    return float(1 / np.clip(thinness, 1 / GAUSSIAN, 1 / _FEWEST_DEGREES))
