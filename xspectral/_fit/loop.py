"""The default fit: one loop that climbs one penalised likelihood.

    y = trend + sinusoids + jumps + signal + noise

An iteration takes scoring steps in the spectrum. One factor of K under that spectrum then weighs
the spikes, the jumps, the sinusoids and any unknown readings. Once those rest, it proposes a peak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xspectral._base.caching import with_cached
from xspectral._base.normal import median
from xspectral._base.points import Floats, Points
from xspectral._fit.cycles.proposals import Proposer
from xspectral._fit.cycles.whitening import Whitened, regressions
from xspectral._fit.events.search import random_walk
from xspectral._fit.events.series import resolution_of
from xspectral._fit.parts import Moved, Parts
from xspectral._fit.scales.process import Found, fit_scale_process, looks_stationary, refitted
from xspectral._fit.spectrum.guess import first_guess
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import MAX_STEPS, Optimum, State, maximise
from xspectral._fit.spectrum.search import climb, discount_holds
from xspectral._fit.values.underlying import Underlying
from xspectral._linear.blocks import PREDICTED
from xspectral._linear.regression import Regression
from xspectral._model.kernel import Kernel
from xspectral._model.refined import RefinedModel
from xspectral._statistics.sample import STRIDE

TOLERANCE = 0.5
"""In log-likelihood."""

_ITERATIONS, _STEPS, _TRIALS = 50, 12, 2
_BLOCKS = 256  # Of each level, while the loop runs. A pass over fewer costs less than a step does.
# Mean squares of the change that the parts make in the errors of some level: one that needs no new
# spectrum, and one that needs a new first guess.
_SETTLED, _FAR = 0.005, 0.3
_SLIGHT = 0.02  # A share of the variance between neighbours, or of predicting a point.
_CENSORED = 0.1  # A share. More bounds would pass for quiet stretches.


@dataclass(frozen=True)
class Fit:
    """Where the loop stands."""

    parts: Parts
    problem: Problem
    optimum: Optimum
    """The spectrum, and what it was fitted to: the parts' remainder, or nearly that."""
    readings: Underlying | None = None
    """How values of another kind become the parts' points, if that is to be fitted."""
    scales: Found | None = None

    @classmethod
    def afresh(cls, parts: Parts, readings: Underlying | None) -> Self:
        problem = replace(parts.measured, points=parts.remainder)
        blocks = problem.blocks
        blocks = blocks.thinned(_BLOCKS) if len(blocks) > 4 * _BLOCKS else blocks
        optimum = climb(problem, blocks, first_guess(problem), TOLERANCE, _STEPS, problem.bins)
        return cls(parts, problem, optimum, readings)

    @cached_property
    def model(self) -> RefinedModel:
        """It reads the likelihood's own tables, which span only the record's lags."""
        covariance = self.optimum.state.covariance
        model, variance = self.problem.model_of(covariance), self.problem.scale**2
        cells, tables, sills, frequencies = covariance.tables
        parts = variance * tables[: len(sills)], variance * sills, model.cutoff * frequencies
        kernel = Kernel(model.cutoff, cells, *parts, min(model.decay_rate - 1, 2.0))
        return with_cached(model, kernel=kernel)

    def following(self, state: State, steps: int) -> Self:
        """Let the spectrum follow the parts, from a `state` nearby."""
        return self.climbed(self.problem.with_points(self.parts.remainder), state, steps)

    def climbed(self, problem: Problem, state: State, steps: int) -> Self:
        blocks = replace(self.optimum.blocks, nodes=problem.blocks.nodes)
        optimum = climb(problem, blocks, state, TOLERANCE, steps, problem.bins)
        return replace(self, problem=problem, optimum=optimum)


def refine(measured: Problem, readings: Underlying | None = None) -> tuple[Fit, Whitened]:
    """Fit one model to the problem's points. Also return them under the last factor of K."""
    fit, trials, patience = _robust_start(measured, readings), _TRIALS, 1
    bounding = readings is not None and readings.censored
    for done in range(_ITERATIONS):
        regression = regressions(fit.parts.measured, [fit.model] * len(measured.points))
        # Nothing is sought among bounds until their readings have settled.
        if bounding and done < _ITERATIONS / 2 and (following := _with_readings(fit, regression)):
            fit = following
            continue
        parts = replace(fit.parts, lasting=patience > 4)  # The spectrum has followed them twice.
        bounding, moved = False, parts.moved(regression, fit.model)
        change, (sinusoids, jumps) = _change(fit, moved), moved.parts.has_more_than(fit.parts)
        if change > _FAR and _spoils(fit, moved):
            break
        fit = replace(fit, parts=moved.parts)
        if fit.readings and (following := _with_readings(fit, regression)):
            fit = following
        elif (
            (jumps or (sinusoids and change > _FAR))
            and not len(fit.model.lines)
            and done < _ITERATIONS / 10
        ):
            # A new column leaves power in the bands, which a search would be slow to take out.
            fit = Fit.afresh(fit.parts, fit.readings)
        elif change > _SETTLED * patience:
            # Heavy tails leave no sharp line between spikes and noise, so patience runs out.
            fit, patience = fit.following(fit.optimum.state, _STEPS), 4 * patience
        elif trials and (peaked := _with_peaks(fit := _converged(fit), moved)):
            fit, trials = peaked, trials - 1
        else:
            # What patience has let pass must not be missing from both the parts and the spectrum.
            fit = fit.following(fit.optimum.state, _STEPS) if change > _SETTLED else fit
            break
    return _with_scales(_converged(fit), moved.record), moved.record


def _robust_start(measured: Problem, readings: Underlying | None) -> Fit:
    """Look for gross events and sinusoids under a random walk, since they would bend a spectrum."""
    if readings is not None and readings.censored:  # No walk can be read from bounds.
        return Fit.afresh(Parts.none(measured), readings)
    walks = list(map(random_walk, measured.points))
    if readings is not None and readings.kind.instruments:  # An offset must not pass for a jump.
        readings = readings.moved(measured.points, regressions(measured, walks), walks[0]).readings
        measured = replace(measured, points=readings.points)
        walks = list(map(random_walk, measured.points))
    moved = Parts.none(measured).moved(
        regressions(measured, walks), walks[len(walks) // 2], rough=True
    )
    return Fit.afresh(moved.parts, readings)


def _change(fit: Fit, moved: Moved) -> float:
    """Return the mean square by which new parts move the errors of the most affected level."""
    depths, squares = [np.zeros(1, int)], [np.zeros(1)]
    for k, (new, old) in enumerate(zip(moved.parts.remainder, fit.problem.points, strict=True)):
        if (change := new.y - old.y).any():
            whitener = (regression := moved.record.regression(k)).whitener
            depths.append(whitener.layout.depth)
            squares.append(np.sum(whitener.errors(regression.residual(change).values) ** 2, axis=1))
    totals = np.bincount(np.concatenate(depths), np.concatenate(squares))
    counts = sum(map(len, fit.problem.points)) / float(STRIDE) ** np.arange(len(totals))
    # A move of two standard errors is no more than chance gives.
    return float(np.max((totals - 2**2) / np.maximum(counts, PREDICTED)))


def _spoils(fit: Fit, moved: Moved) -> bool:
    """Say whether new parts leave a far greater χ² than the old, as rounding can make them do."""
    squares = np.zeros(2)
    for k, both in enumerate(zip(moved.parts.remainder, fit.problem.points, strict=True)):
        left = (moved.record.regression(k).residual(fit.parts.centred(own.y)) for own in both)
        squares += [abs(own.values @ own.weighted) for own in left]
    return bool(squares[0] > 100 * max(squares[1], fit.parts.sampling.count))


def _with_readings(fit: Fit, regression: Callable[[int], Regression]) -> Fit | None:
    """Move the readings, and the spectrum by one step, unless they rest."""
    assert fit.readings is not None
    old, problem = fit.parts, fit.problem
    readings, factor, nugget, settled = fit.readings.moved(old.remainder, regression, fit.model)
    if settled and fit.readings.steps and (fit.optimum.converged or not readings.censored):
        return None
    # The parts are weighed again before they are used, and meanwhile follow the scale.
    points = [
        replace(
            new,
            y=new.y + factor * (left.y - raw.y),
            error_variance=new.known + factor**2 * (left.known - raw.known),
        )
        for new, left, raw in zip(readings.points, old.remainder, old.measured.points, strict=True)
    ]
    state = fit.optimum.state.with_nugget(nugget / problem.scale**2)
    problem = replace(problem, points=points, given_scale=factor * problem.scale)
    parts = replace(
        old,
        measured=replace(old.measured, points=readings.points),
        resolution=min(map(resolution_of, readings.points)),
        nugget=np.inf,
    )
    return Fit(parts, problem, fit.optimum, readings).climbed(problem, state, 1)


def _converged(fit: Fit) -> Fit:
    return fit if fit.optimum.converged else fit.following(fit.optimum.state, MAX_STEPS)


def _with_peaks(fit: Fit, moved: Moved) -> Fit | None:
    """Fit any peaks that are proposed. Return the result if it raises the marginal likelihood."""
    proposer = Proposer(fit.problem, fit.optimum, moved.record, fit.parts.solution, moved.spectra)
    for state, solution, bar in proposer.proposals():
        parts = replace(fit.parts, solution=solution)
        # Only the sinusoids may change, and no value's variance or block's weight, so that the two
        # likelihoods can be compared.
        each = zip(fit.problem.points, parts.remainder, fit.parts.remainder, strict=True)
        problem = fit.problem.with_points([replace(p, y=p.y + a.y - b.y) for p, a, b in each])
        blocks = replace(fit.optimum.blocks, nodes=problem.blocks.nodes)
        both = problem.likelihood(blocks), problem.informing(blocks)
        optimum = maximise(state, *both, TOLERANCE, _STEPS)
        if optimum.evidence() - fit.optimum.evidence() > bar:
            return _without_tops(replace(fit, parts=parts, problem=problem, optimum=optimum))
    return None


def _without_tops(fit: Fit) -> Fit:
    """Give each peak the sinusoids that may be only its top. A true one will be found again."""
    solution, (variance, centre, width, _) = fit.parts.solution, fit.model.lines.T
    inside = np.abs(solution.sinusoids.omega[:, None] - centre) < 2 * width
    tops = (inside & (solution.variance[:, None] < 2 * variance)).any(axis=1)
    if not tops.any():
        return fit
    fit = replace(fit, parts=replace(fit.parts, solution=solution[~tops]))
    return fit.following(fit.optimum.state, _STEPS)


def _with_scales(fit: Fit, record: Whitened) -> Fit:
    """Let the variances of the signal and the noise change, if the errors call for that."""
    parts, model, options = fit.parts, fit.model, fit.problem.options
    if not options.adaptive or (fit.readings and fit.readings.share_censored > _CENSORED):
        return fit
    residuals, given = parts.residuals(record.regression), options.nugget is not None
    if looks_stationary(_finest_errors(residuals, record)):
        return fit
    runs = [own[np.sort(rows)] for own, rows in zip(residuals, parts.sampling.finest, strict=True)]
    precision = np.hstack([record.regression(k).whitener.diagonal for k in range(len(runs))])
    predicting = 1 / median(precision[precision > 0])
    # A loud stretch can hide this much noise from the spectrum, but never more than all the error.
    between = model.semivariogram(np.array([parts.sampling.typical_step]))[0]
    hidden = min(_SLIGHT * between, predicting)
    start = model if given else replace(model, nugget=max(model.nugget, hidden))
    found = fit_scale_process(
        runs, with_cached(start, kernel=model.kernel), parts.resolution, given
    )
    if found is None or given:
        return replace(fit, scales=found)
    # The nugget is the mean of the local noise, and the spectrum is fitted to suit that.
    # The extremes that the spectrum does not see are left out of both.
    least = min(found.expected, start.nugget)
    nugget = min(max(found.realised - parts.spared.sum(), least), found.realised)
    state = fit.optimum.state.with_nugget_between(*[nugget / fit.problem.scale**2] * 2)
    problem = replace(fit.problem, held_nugget=nugget, given_scale=fit.problem.scale)
    fit = replace(fit, problem=problem, scales=found)
    same = abs(nugget - model.nugget) < 2 * _SLIGHT * (predicting + model.nugget)
    if same and discount_holds(fit.optimum.blocks, fit.optimum.score.error):
        return replace(fit, optimum=replace(fit.optimum, state=state))
    fit = fit.following(state, MAX_STEPS)
    return replace(fit, scales=refitted(found, runs, fit.model, parts.resolution))


def _finest_errors(residuals: Sequence[Points], record: Whitened) -> Floats:
    """Return the standardised errors of the finest level, in its own order."""
    errors = []
    for k, finest in enumerate(record.sampling.finest):
        whitener = record.regression(k).whitener
        own = whitener.errors(residuals[k].y) * (whitener.layout.depth == 0)[:, None]
        errors.append(whitener.by_point(own)[finest])
    return (joined := np.concatenate(errors))[joined != 0]
