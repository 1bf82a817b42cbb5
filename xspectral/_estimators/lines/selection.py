"""Which cycles a fit holds, and whether each is a tone or a line.

Tones are subtracted, and the spectrum is fitted to the remainder. So they cost the likelihood
nothing, and are tried first.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._estimators.lines.coherence import split_wandering
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram
from xspectral._estimators.lines.proposals import (
    absorbed,
    propose,
    search_of,
    without_humps,
)
from xspectral._estimators.lines.significance import against_truth
from xspectral._estimators.lines.tones import Equations, Solution, fit_tones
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
from xspectral._estimators.refinement.search import climb, polish, resume
from xspectral._model.refined import RefinedModel

_ROUNDS = 4
# A change of the tones that is this large, beside the noise, is worth another round. A smaller one
# would find a few more weak tones, which `peaks` finds anyway.
_SWEEPING = 0.3
_CONSPICUOUS = 2.5  # Times the bar. The top of a broad peak does not reach so high.
_SHARE = 0.3  # Of the variance in its octave. A tone with less is not what raised the bands.
_HOPEFUL = 0.01  # The p-value, within that octave, at which such a tone is worth a second fit.
_MOST_HIDDEN = 3  # In one octave. More would only describe a broad peak.
_CROWDED = 8  # Tones. With so many, a search of the humps takes long and adds nothing.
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

    @classmethod
    def smooth(cls, problem: Problem) -> Self:
        """Fit a spectrum with no cycles."""
        optimum = climb(problem, problem.blocks, first_guess(problem))
        return cls(problem, Solution.none(len(problem.points)), problem, optimum)

    def of(self, problem: Problem, *, afresh: bool) -> Self:
        """Fit the spectrum to what the same tones leave of other values."""
        if afresh:
            remainder = _less(problem, self.solution, None)
            optimum = climb(remainder, remainder.blocks, first_guess(remainder))
        else:
            remainder = _less(problem, self.solution, self.remainder.scale)
            optimum = resume(remainder, self.optimum.blocks, self.optimum.state)
        return type(self)(problem, self.solution, remainder, optimum)

    def holding(self, nugget: float) -> Self:
        """Fit the spectrum beside a nugget that is known from elsewhere."""
        held = nugget / self.remainder.scale**2
        state = self.optimum.state.with_nugget_between(held, held)
        return replace(self, optimum=polish(self.remainder, self.optimum.blocks, state))

    @cached_property
    def model(self) -> RefinedModel:
        return self.remainder.model_of(self.optimum.state.covariance)

    @cached_property
    def search(self) -> Search:
        return search_of(self.problem, self.model)

    @cached_property
    def spectra(self) -> list[Periodogram]:
        """Of what the tones leave."""
        return self.search.scan(self.solution.tones)

    @cached_property
    def extended(self) -> Solution:
        """The tones, and any more that pass."""
        return self.search.extend(replace(self.solution, gain=0.0), self.spectra)[0]

    @cached_property
    def evidence(self) -> float:
        """The log marginal likelihood, up to a constant that depends on `problem` alone."""
        problem, solution, record = self.problem, self.solution, self.search.record
        blocks = problem.blocks.thinned(FINAL_BLOCKS)
        left = np.concatenate(_less(problem, solution, None).residuals)
        blocks = replace(blocks, nodes=replace(blocks.nodes, y=left / problem.scale))
        value = problem.likelihood(blocks).value(problem.covariance_of(self.model))
        # Occam's factors: of the spectrum, of each pair of coefficients, and of each frequency.
        value += self.optimum.evidence() - self.optimum.score.value
        value -= record.degrees * np.sum(1 + np.log(np.maximum(solution.height, 1)))
        return value - float(np.log1p(solution.tones.omega / solution.omega_error).sum())

    @property
    def crowded(self) -> bool:
        """Whether the tones are so many that a hump of the bands is likely to be weak ones."""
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


def with_plain_tones(best: Decomposition) -> Decomposition:
    """Add the tones that stand so high that they cannot be the top of a broad peak."""
    found = best.extended
    new = best.search.clear(found.tones.omega, best.solution.tones)
    plain = found.height > _CONSPICUOUS * best.search.bar(found.tones.omega)
    return _with_tones(best, found) if (plain & new).any() else best


def with_other_cycles(best: Decomposition) -> Decomposition:
    """Add the fainter tones, the broad peaks and the lines that the data call for, if any."""
    hidden, bumped = _with_hidden_tones(best), _with_bumps(best)
    if hidden and hidden.evidence > bumped.evidence + NEEDED:
        return hidden
    best = bumped
    if not len(best.solution.tones) and len(best.extended.tones):
        best = _with_bumps(_with_tones(best, best.extended))
    record = best.search.record
    proposals = worth_trying(propose(record, best.spectra), best.model.lines, record.span)
    if not len(proposals):
        return best
    optimum = add_lines(best.remainder, best.optimum, proposals)
    return best if optimum is best.optimum else replace(best, optimum=optimum)


def _with_tones(best: Decomposition, solution: Solution) -> Decomposition:
    """Fit the spectrum and the tones in turn, and turn those that wander into lines."""
    for round_ in range(_ROUNDS):
        # Under a spectrum that has fallen, the tones are known better, and weaker ones show.
        best = _decompose(best, solution, afresh=not round_)
        search = best.search
        solution = search.pruned(fit_tones(search.record, solution.tones))
        solution, spectra = search.extend(solution, search.scan(solution.tones))
        if best.change(solution) < _SWEEPING:
            break
    coherent, lines = split_wandering(search.record, solution, spectra)
    # Chance alone lets each tone gain a little.
    stale = solution.gain > 4 * (NEEDED + len(best.problem.points) * len(solution.tones))
    if stale or len(lines) or len(solution.tones) != len(best.solution.tones):
        return _decompose(best, solution[coherent], lines)
    return replace(best, solution=solution)


def _with_bumps(best: Decomposition) -> Decomposition:
    optimum = best.optimum if best.crowded else add_bumps(best.remainder, best.optimum)
    return best if optimum is best.optimum else replace(best, optimum=optimum)


def _with_hidden_tones(best: Decomposition) -> Decomposition | None:
    """Try the tones that would pass if the bands had not risen to meet them."""
    record, held = best.search.record, best.solution
    if best.crowded or not len(omega := absorbed(record, best.spectra)):
        return None
    low, high = omega[0] / np.sqrt(2), omega[0] * np.sqrt(2)
    search = search_of(best.problem, without_humps(best.model))
    search = replace(search, low=max(low, search.low), high=min(high, search.high), chance=_HOPEFUL)
    # They lift each other's surroundings, so only the refitted spectrum can judge them.
    omega = search.candidates(held.tones, search.scan(held.tones), _MOST_HIDDEN)[0][:_MOST_HIDDEN]
    equations = Equations.of(search.record, held.tones.joined(omega))
    solution = equations.keeping(equations.select(len(held.tones), search.bar(omega))).solve()
    shares = np.cumsum(solution.variance[len(held.tones) :]) / best.model.band_variance(low, high)
    if not (shares > _SHARE * np.sqrt(1 + np.arange(len(shares)))).any():
        return None
    other = _with_tones(best, solution)
    omega, search = other.solution.tones.omega, other.search
    heights = against_truth(other.solution.height, record.cycle / (np.log(2) * omega))
    passing = (heights > search.bar(omega)) & (omega > low) & (omega < high)
    return _with_bumps(other) if passing.any() or len(other.model.lines) else None


def _decompose(
    before: Decomposition, solution: Solution, lines: Floats = _NO_LINES, *, afresh: bool = False
) -> Decomposition:
    """Fit the spectrum, with some lines, to what the tones leave."""
    problem, moved = before.problem, not len(lines) and before.change(solution) > _SWEEPING / 10
    if (afresh or moved) and not len(before.model.lines):
        return replace(before, solution=solution).of(problem, afresh=True)
    remainder, state = _less(problem, solution, before.remainder.scale), before.optimum.state
    blocks = replace(before.optimum.blocks, nodes=remainder.blocks.nodes)
    if len(lines):
        state, blocks = with_lines(remainder, state, lines), blocks.thinned(FINAL_BLOCKS)
        # The likelihood fixes little but a narrow line's variance times its width, and would let
        # the variance grow past any that the record has shown.
        variances, upper = state.prior.slots.of_lines(Line.VARIANCE), state.prior.upper.copy()
        unseen = _UNSEEN * (1 + lines[:, 2] / before.search.record.cycle)
        upper[variances][-len(lines) :] = state.parameters[variances][-len(lines) :] + unseen
        state = replace(state, prior=replace(state.prior, upper=upper))
    return Decomposition(problem, solution, remainder, polish(remainder, blocks, state, _TOLERANCE))


def _less(problem: Problem, solution: Solution, scale: float | None) -> Problem:
    """Return the problem of what the tones leave, in units of `scale` if that is given."""
    points = [
        replace(own, y=own.y - solution.tones.at(series, own.x - summary.centre))
        for series, (own, summary) in enumerate(
            zip(problem.points, problem.sampling.summaries, strict=True)
        )
    ]
    return replace(problem, points=points, given_scale=scale)
