"""Which cycles a fit holds, and whether each is a tone or a line.

Tones are subtracted, and the spectrum is fitted to the remainder. So they cost the likelihood
nothing, and are tried first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram
from xspectral._estimators.lines.proposals import absorbed, first_look, model_at, propose, search_of
from xspectral._estimators.lines.tones import Solution, Tones, fit_tones
from xspectral._estimators.lines.wandering import FINAL_BLOCKS, NEEDED, add_lines
from xspectral._estimators.refinement.guess import first_guess
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb
from xspectral._estimators.statistics.sample import Sample
from xspectral._model.refined import RefinedModel

_ROUNDS = 5
_COHERENT = 3.0  # A line whose half-width is fewer radians in the record is tried as a tone.
_NEIGHBOURING = 4.0  # Cycles in the record. Tones this close may be parts of one wandering cycle.
_DOMINANT = 0.8  # The share of their variance above which one of them is a tone all the same.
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

    def with_tones(self, model: RefinedModel) -> RefinedModel:
        """Add the tones to a model of the remainder."""
        solution, record = self.solution, self.search.record
        if not len(solution.tones):
            return model
        error = np.sqrt(2 / (record.degrees * np.maximum(solution.height, 1)))
        return model.with_tones(solution.tones.omega, solution.variance, error, record.span)


def add_cycles(problem: Problem, smooth: Optimum) -> Decomposition:
    """Return the tones and lines that the data call for, if any."""
    plain = Decomposition(problem, Solution.none(len(problem.samples)), problem, smooth)
    best, proposals = _add_tones(plain)
    if len(proposals):
        best = replace(best, optimum=add_lines(best.remainder, best.optimum, proposals))
    for alternative in (_tones_as_lines, _lines_as_tones):
        other = alternative(best)
        if other is not None and other.evidence > best.evidence:
            best = other
    return best


def _add_tones(best: Decomposition) -> tuple[Decomposition, Floats]:
    """Alternate between the tones and the spectrum. Also return lines to try on the remainder."""
    problem = best.problem
    for _ in range(_ROUNDS):
        search, before = best.search, best.solution
        if len(before.tones):
            solution = search.pruned(fit_tones(search.record, before.tones))
            spectra = search.scan(solution.tones)
        else:
            solution, spectra = before, first_look(search, best.optimum)
        # What the tones gain beyond chance was left in the remainder, and has lifted its spectrum.
        stale = solution.gain > 4 * NEEDED + 2 * solution.tones.coefficients.size
        solution, spectra = search.extend(solution, spectra)
        if stale or len(solution.tones) != len(before.tones):
            best = _decompose(problem, solution)
            continue
        if len(solution.tones):
            best = replace(best, solution=solution)
        proposals = propose(search.record, best.optimum, spectra)
        other = _with_hidden_tones(best, spectra, proposals)
        if other is None or other.evidence < best.evidence + NEEDED / 2:
            return best, proposals[proposals[:, 2] * search.record.span > _COHERENT / 2]
        best = other
    return best, _NO_LINES


def _with_hidden_tones(
    best: Decomposition, spectra: list[Periodogram], proposals: Floats
) -> Decomposition | None:
    """Try tones that stand too low to pass, perhaps because the bands have risen to meet them."""
    record, tones = best.search.record, best.solution.tones
    omega = proposals[proposals[:, 2] * record.span < _COHERENT, 1]
    if spectra and not len(omega):
        omega = absorbed(record, spectra[0])
    omega = omega[best.search.clear(omega, tones)][:1]
    if not len(omega):
        return None
    other = _decompose(best.problem, fit_tones(record, tones.joined(omega)))
    return replace(other, solution=fit_tones(other.search.record, other.solution.tones))


def _tones_as_lines(best: Decomposition) -> Decomposition | None:
    """Try a line in place of each crowd of tones, and of the tones that sit on a line."""
    tones, record, lines = best.solution.tones, best.search.record, best.model.lines
    if not len(tones):
        return None
    variance, order = best.solution.variance, np.argsort(tones.omega)
    # The members of an ensemble shift a cycle, so there two tones make a crowd.
    fewest = 2 if record.problem.options.ensemble else 3
    on_line = np.abs(tones.omega[:, None] - lines[:, 1]) < 3 * lines[:, 2] + record.cycle
    replaced = variance * (1 - _DOMINANT) < on_line @ lines[:, 0]
    lines = lines + np.outer((variance * replaced) @ on_line, [1, 0, 0, 0])
    breaks = np.flatnonzero(np.diff(tones.omega[order]) > _NEIGHBOURING * record.cycle) + 1
    for crowd in np.split(order, breaks):
        weights, omega = variance[crowd], tones.omega[crowd]
        if (
            len(crowd) >= fewest
            and weights.max() < _DOMINANT * weights.sum()
            and not replaced[crowd].any()
        ):
            centre = np.average(omega, weights=weights)
            width = np.average(np.abs(omega - centre), weights=weights)
            lines = np.vstack([lines, [weights.sum(), centre, width, 1 / centre]])
            replaced[crowd] = True
    if not replaced.any():
        return None
    return _decompose(best.problem, best.solution[~replaced], lines)


def _lines_as_tones(best: Decomposition) -> Decomposition | None:
    """Try tones in place of the lines that are as narrow as the record resolves."""
    lines = best.model.lines
    narrow = lines[:, 2] * best.search.record.span < _COHERENT
    if not narrow.any():
        return None
    search = search_of(best.problem, replace(best.model, lines=lines[~narrow]))
    solution = search.pruned(fit_tones(search.record, best.solution.tones.joined(lines[narrow, 1])))
    return _decompose(best.problem, solution, lines[~narrow])


def _decompose(problem: Problem, solution: Solution, lines: Floats = _NO_LINES) -> Decomposition:
    """Fit the spectrum to what the tones leave, with those of the lines that earn their place."""
    samples = [
        _less(sample, solution.tones, series, summary.centre)
        for series, (sample, summary) in enumerate(
            zip(problem.samples, problem.summaries, strict=True)
        )
    ]
    remainder = replace(problem, samples=samples) if len(solution.tones) else problem
    smooth = climb(remainder, remainder.blocks, first_guess(remainder))
    return Decomposition(problem, solution, remainder, add_lines(remainder, smooth, lines))


def _less(sample: Sample, tones: Tones, series: int, centre: float) -> Sample:
    """Subtract tones from the points of every level."""
    levels = []
    for level in sample.levels:
        first = level.first.copy()
        first[1] -= tones.at(series, first[0] - centre)
        levels.append(replace(level, first=first))
    return replace(sample, levels=tuple(levels))
