"""Which cycles a fit holds, and whether each is a tone or a line.

Tones are subtracted, and the spectrum is fitted to the remainder. So they cost the likelihood
nothing, and are tried first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.coherence import split_wandering
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram
from xspectral._estimators.lines.proposals import absorbed, first_look, model_at, propose, search_of
from xspectral._estimators.lines.significance import against_truth
from xspectral._estimators.lines.tones import Solution, Tones, fit_tones
from xspectral._estimators.lines.wandering import (
    FINAL_BLOCKS,
    NEEDED,
    add_lines,
    with_lines,
    worth_trying,
)
from xspectral._estimators.refinement.bumps import add_bumps
from xspectral._estimators.refinement.guess import first_guess
from xspectral._estimators.refinement.parameters import Line
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb, polish
from xspectral._estimators.statistics.sample import Sample
from xspectral._model.refined import RefinedModel

_ROUNDS = 4
# A change of the tones that is this large, beside the noise, is worth another round. A smaller one
# would find a few more weak tones, which `peaks` finds anyway.
_SWEEPING = 0.3
_CONSPICUOUS = 2.5  # Times the bar. The top of a broad peak does not reach so high.
_SHARE = 0.3  # Of the variance in its octave. A tone with less is not what raised the bands.
_CROWDED = 8
_TOLERANCE = 1.0  # In log-likelihood, for a spectrum that has little reason to move.
_UNSEEN = 0.2  # The log of the most that a narrow line's variance may exceed that of its tones.
_NO_LINES = np.empty((0, 4))


@dataclass(frozen=True)
class Decomposition:
    """A record as tones, and the best spectrum for what they leave."""

    problem: Problem
    solution: Solution
    remainder: Problem
    optimum: Optimum

    @cached_property
    def model(self) -> RefinedModel:
        return model_at(self.remainder, self.optimum)

    @cached_property
    def search(self) -> Search:
        return search_of(self.problem, self.model)

    @cached_property
    def evidence(self) -> float:
        """The log marginal likelihood, up to a constant that depends on `problem` alone."""
        problem, solution, record = self.problem, self.solution, self.search.record
        blocks = problem.blocks.thinned(FINAL_BLOCKS)
        left = np.concatenate([y for (y,) in record.sums(lambda s: [solution.tones.residual(s)])])
        blocks = replace(blocks, nodes=replace(blocks.nodes, y=left / problem.scale))
        value = problem.likelihood(blocks).value(problem.covariance_of(self.model))
        # Occam's factors: of the spectrum, of each pair of coefficients, and of each frequency.
        value += self.optimum.evidence() - self.optimum.score.value
        value -= record.degrees * np.sum(1 + np.log(np.maximum(solution.height, 1)))
        return value - float(np.log1p(solution.tones.omega / solution.omega_error).sum())

    @property
    def crowded(self) -> bool:
        """Whether the tones are so many that any further peak is likely to be made of weak ones."""
        return len(self.solution.tones) >= _CROWDED

    def change(self, solution: Solution) -> float:
        """Return how much less another solution leaves unexplained, over what noise leaves."""
        return solution.gain / self.search.record.freedom

    def with_tones(self, model: RefinedModel) -> RefinedModel:
        """Add the tones to a model of the remainder."""
        solution, record = self.solution, self.search.record
        if not len(solution.tones):
            return model
        error = np.sqrt(2 / (record.degrees * np.maximum(solution.height, 1)))
        return model.with_tones(solution.tones.omega, solution.variance, error, record.span)


def add_cycles(problem: Problem, smooth: Optimum) -> Decomposition:
    """Return the tones, broad peaks and lines that the data call for, if any."""
    best = Decomposition(problem, Solution.none(len(problem.samples)), problem, smooth)
    solution, spectra = _first_tones(best)
    slow = absorbed(best.search.record, spectra)
    # A faint tone may be only the top of a broad peak, so then those come first.
    faint = (solution.height < _CONSPICUOUS * best.search.bar(solution.tones.omega)).all()
    if faint and (bumped := _with_bumps(best)) is not best:
        slow = solution.tones.omega[:1] if len(solution.tones) else slow
        best, (solution, spectra) = bumped, _first_tones(bumped)
    lines = _NO_LINES
    if len(solution.tones):
        best, solution, spectra = _alternate(best, solution)
        slow = absorbed(best.search.record, spectra)
        coherent, lines = split_wandering(best.search.record, solution, spectra)
    proposals = propose(best.search.record, spectra)
    if len(lines):
        best = _with_bumps(_decompose(best, solution[coherent], lines))
    elif best.remainder is not problem:
        # Chance alone lets each tone gain a little.
        stale = solution.gain > 4 * (NEEDED + len(problem.samples) * len(solution.tones))
        stale |= len(solution.tones) != len(best.solution.tones)
        best = _with_bumps(
            _decompose(best, solution) if stale else replace(best, solution=solution)
        )
    if not len(lines) and (other := _with_slow_tone(best, slow)):
        return _with_bumps(other)
    if best.crowded:
        return best
    proposals = worth_trying(proposals, best.model.lines, best.solution, best.search.record)
    if not len(proposals):
        return best
    return replace(best, optimum=add_lines(best.remainder, best.optimum, proposals, best.solution))


def _first_tones(plain: Decomposition) -> tuple[Solution, list[Periodogram]]:
    return plain.search.extend(plain.solution, first_look(plain.search, plain.optimum))


def _alternate(
    best: Decomposition, solution: Solution
) -> tuple[Decomposition, Solution, list[Periodogram]]:
    """Fit the spectrum and the tones in turn. The tones come last, with what they leave."""
    for _ in range(_ROUNDS):
        # Under a spectrum that has fallen, the tones are known better, and weaker ones show.
        best = _decompose(best, solution)
        search = best.search
        solution = search.pruned(fit_tones(search.record, solution.tones))
        solution, spectra = search.extend(solution, search.scan(solution.tones))
        if best.change(solution) < _SWEEPING:
            break
    return best, solution, spectra


def _with_bumps(best: Decomposition) -> Decomposition:
    optimum = best.optimum if best.crowded else add_bumps(best.remainder, best.optimum)
    return best if optimum is best.optimum else replace(best, optimum=optimum)


def _with_slow_tone(best: Decomposition, omega: Floats) -> Decomposition | None:
    """Try a tone that stands too low to pass, perhaps because the bands have risen to meet it."""
    tones = best.solution.tones
    if not len(omega):
        return None
    # A broad peak may have taken it up too, and must compete with it.
    search = (
        search_of(best.problem, best.model.background) if len(best.model.lines) else best.search
    )
    record = search.record
    if not search.clear(omega, tones).all():
        return None
    solution, octave = (
        fit_tones(record, tones.joined(omega)),
        omega[0] * 2.0 ** np.array([-0.5, 0.5]),
    )
    if solution.variance[-1] < _SHARE * best.model.band_variance(*octave):
        return None
    other = _decompose(best, solution, afresh=True)
    solution = fit_tones(other.search.record, other.solution.tones)
    if other.change(solution) > _SWEEPING:
        other = _decompose(other, solution)
    other = replace(other, solution=solution)
    passes = against_truth(solution.height[-1], record.cycle / np.ptp(octave)) > search.bar(
        omega[0]
    )
    return other if passes and other.evidence > best.evidence + NEEDED else None


def _decompose(
    before: Decomposition, solution: Solution, lines: Floats = _NO_LINES, *, afresh: bool = False
) -> Decomposition:
    """Fit the spectrum, with some lines, to what the tones leave."""
    problem, tones = before.problem, solution.tones
    each = enumerate(zip(problem.samples, problem.summaries, strict=True))
    samples = [_less(sample, tones, series, summary.centre) for series, (sample, summary) in each]
    remainder = replace(problem, samples=samples)
    state = first_guess(remainder)
    first = not len(before.solution.tones)
    if afresh or first or (not len(lines) and before.change(solution) > _SWEEPING / 10):
        optimum = climb(remainder, remainder.blocks, state)
        return Decomposition(problem, solution, remainder, optimum)
    prior = replace(before.optimum.state.prior, lower=state.prior.lower, upper=state.prior.upper)
    state = state.at(remainder.covariance_of(before.model).parameters, prior)
    blocks = replace(remainder.blocks, weight=before.optimum.blocks.weight)
    if len(lines):
        state, blocks = with_lines(remainder, state, lines), blocks.thinned(FINAL_BLOCKS)
        # The likelihood fixes little but a narrow line's variance times its width, and would let
        # the variance grow past any that the record has shown.
        variances, upper = state.prior.slots.of_lines(Line.VARIANCE), state.prior.upper.copy()
        upper[variances] = state.parameters[variances] + _UNSEEN * (
            1 + lines[:, 2] / before.search.record.cycle
        )
        state = replace(state, prior=replace(state.prior, upper=upper))
    return Decomposition(problem, solution, remainder, polish(remainder, blocks, state, _TOLERANCE))


def _less(sample: Sample, tones: Tones, series: int, centre: float) -> Sample:
    """Subtract tones from the points of every level."""
    levels = []
    for level in sample.levels:
        first = level.first.copy()
        first[1] -= tones.at(series, first[0] - centre)
        levels.append(replace(level, first=first))
    return replace(sample, levels=tuple(levels))
