"""Which cycles a fit holds, and whether each is a sinusoid or a line.

Sinusoids are subtracted, and the spectrum is fitted to the remainder. So they cost the likelihood
nothing, and are tried first.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.caching import cached_property, with_cached
from xspectral._base.points import Flags, Floats
from xspectral._fit.cycles.coherence import occam_cost, split_wandering
from xspectral._fit.cycles.detection import Search
from xspectral._fit.cycles.periodogram import Periodogram, default_range, level_at
from xspectral._fit.cycles.proposals import Proposal, Proposer, with_lines
from xspectral._fit.cycles.sinusoids import Solution, fit_sinusoids
from xspectral._fit.cycles.trials import NEEDED, tried
from xspectral._fit.cycles.whitening import Whitened, whitened
from xspectral._fit.spectrum.guess import first_guess
from xspectral._fit.spectrum.parameters import Line
from xspectral._fit.spectrum.problem import Problem
from xspectral._fit.spectrum.scoring import Optimum
from xspectral._fit.spectrum.search import climb, polish, resume
from xspectral._model.refined import RefinedModel

_MOST_SINUSOIDS = 32  # More would sharpen a tide's spectrum, but each adds two terms to kriging.
_FALSE_SINUSOIDS = 0.002  # The share of records that gain a sinusoid by chance.
_BLOCKS = 6  # Of each level. More would make the expectation smoother, and every fit slower.
_ORDINATES = 4  # For each point. More would resolve fast sinusoids in a record that is mostly gaps.
_ROUNDS = 3
_MOST_LINES, _TRIALS = 6, 2
_CROWDED = 8  # Sinusoids. Among so many, a hump of the bands is made of weak ones.
_FINAL_BLOCKS = 1024  # Of each level. Each line slows every block.
# A change of the sinusoids that is this large, beside the noise, is worth another round. A smaller
# one would find a few more weak sinusoids, which `peaks` finds anyway.
_SWEEPING = 0.3
_CONSPICUOUS = 2.5  # Times the bar. The top of a broad peak does not reach so high.
_TOLERANCE = 1.0  # In log-likelihood, for a spectrum that has little reason to move.
_TONAL = 30.0  # A half-width, in radians in the record, that a few sinusoids could make up.
_SLOWEST = 8  # Cycles in the record. The bands can follow a slower line.
_FINE = 0.05
_UNSEEN = 0.2  # The log of the most that a narrow line's variance may exceed that of its sinusoids.
_ROUNDING, _SMOOTH = 1e-8, 4.0  # Of the sinusoids' amplitude, and a decay rate.
_NO_LINES = np.empty((0, 4))


@dataclass(frozen=True)
class Decomposition:
    """A record as sinusoids, and the best spectrum for what they leave."""

    problem: Problem
    solution: Solution
    remainder: Problem
    optimum: Optimum

    @classmethod
    def afresh(cls, problem: Problem, solution: Solution) -> Self:
        """Fit a spectrum with no lines to what some sinusoids leave."""
        remainder = _less(problem, solution, None)
        return cls(
            problem, solution, remainder, climb(remainder, remainder.blocks, first_guess(remainder))
        )

    def of(self, problem: Problem, *, afresh: bool) -> Self:
        """Fit the sinusoids to other values, and the spectrum to what they leave."""
        record, sinusoids = self.search.record.of(problem), self.solution.sinusoids
        solution = fit_sinusoids(record, sinusoids) if len(sinusoids) else self.solution
        if afresh:
            return self.afresh(problem, solution)
        remainder, state = _less(problem, solution, self.remainder.scale), self.optimum.state
        if problem.held_nugget is not None:
            state = state.with_nugget_between(*[problem.held_nugget / remainder.scale**2] * 2)
        return type(self)(
            problem, solution, remainder, resume(remainder, self.optimum.blocks, state)
        )

    def with_nugget(self, nugget: float) -> Self:
        """Change that alone."""
        parameters, state = self.optimum.state.parameters.copy(), self.optimum.state
        parameters[state.prior.slots.nugget] = nugget / self.remainder.scale**2
        return replace(self, optimum=replace(self.optimum, state=state.at(parameters, state.prior)))

    @cached_property
    def model(self) -> RefinedModel:
        return self.remainder.model_of(self.optimum.state.covariance)

    @cached_property
    def search(self) -> Search:
        return _search(whitened(self.problem, self.model))

    @cached_property
    def spectra(self) -> list[Periodogram]:
        """Of what the sinusoids leave."""
        return self.search.scan(self.solution.sinusoids)

    @cached_property
    def extended(self) -> Solution:
        """The sinusoids, and any more that pass."""
        return self.search.extend(replace(self.solution, gain=0.0), self.spectra)[0]

    def lacks_sinusoids(self, times: float) -> bool:
        """Tell whether a sinusoid that it lacks is so many `times` as high as it need be."""
        omega, height = self.extended.sinusoids.omega, self.extended.height
        new = self.search.clear(omega, self.solution.sinusoids)
        return bool((height > times * self.search.bar(omega))[new].any())

    def change(self, solution: Solution) -> float:
        """Return how much less another solution leaves unexplained, over what noise leaves."""
        return solution.gain / self.search.record.freedom

    def with_sinusoids(self, model: RefinedModel) -> RefinedModel:
        """Add the sinusoids to a model of the remainder."""
        solution, record = self.solution, self.search.record
        if not len(solution.sinusoids):
            return model
        # What sinusoids leave of an exact record is rounding, which must not deny it a slope.
        exact = model.variance < _ROUNDING**2 * solution.variance.sum()
        if exact and self.problem.options.decay_rate is None:
            model = replace(model, decay_rate=max(model.decay_rate, _SMOOTH))
        error = np.sqrt(2 / (record.degrees * np.maximum(solution.height, 1)))
        variance = solution.variance / record.passed(solution.sinusoids.omega)
        return model.with_sinusoids(solution.sinusoids.omega, variance, error, record.span)


def first_cycles(rough: Whitened) -> Decomposition:
    """Fit a spectrum, after the sinusoids that are plain even under a rough one.

    They would bend it.
    """
    search = replace(_search(rough), times=_CONSPICUOUS, rough=True)
    none = Solution.none(len(rough.spans))
    solution, spectra = search.extend(none, search.scan(none.sinusoids))
    # A rough spectrum misses whole humps, so each must also stand alone, and far above its flanks.
    omega, coherent = solution.sinusoids.omega, split_wandering(rough, solution, spectra)[0]
    solution = solution[coherent & (solution.height > search.bar(omega) * level_at(spectra, omega))]
    first = Decomposition.afresh(rough.problem, solution)
    return _settled(first) if len(solution.sinusoids) else first


def _search(record: Whitened) -> Search:
    (low, high), effort = default_range(record), (_MOST_SINUSOIDS, _BLOCKS, _ORDINATES, _ROUNDS)
    return Search(record, low, high, _FALSE_SINUSOIDS, *effort, slow_aliases=False)


def with_plain_sinusoids(best: Decomposition) -> Decomposition:
    """Add the sinusoids that stand so high that they cannot be the top of a broad peak."""
    return _with_sinusoids(best, best.extended) if best.lacks_sinusoids(_CONSPICUOUS) else best


def with_other_cycles(best: Decomposition) -> Decomposition:
    """Add the lines that the data call for, and the sinusoids that are then not a part of one."""
    start = best
    # A broad line's wings trade against the knee along a shallow valley, which needs a fine search.
    for propose, tolerance in ((_broad, _FINE), (_narrow, _TOLERANCE)):
        for _ in range(_TRIALS):
            proposal = propose(best) if len(best.model.lines) < _MOST_LINES else None
            if not (trial := proposal and tried(best.remainder, best.optimum, proposal)):
                break
            lined = replace(best, optimum=trial)
            sinusoids = _sinusoids_for(lined, held := len(best.model.lines))
            if sinusoids is None and not _fast(lined.model.lines[held:], best).all():
                break
            best = (
                _finished(lined, start, tolerance)
                if sinusoids is None
                else _with_sinusoids(best, sinusoids)
            )
    return _with_sinusoids(best, best.extended) if best.lacks_sinusoids(0) else best


def _fast(lines: Floats, best: Decomposition) -> Flags:
    return lines[:, Line.FREQUENCY] > _SLOWEST * best.search.record.cycle


def _finished(lined: Decomposition, start: Decomposition, tolerance: float) -> Decomposition:
    """Go back from the blocks of the trial to those of the `start`."""
    blocks = replace(start.optimum.blocks, nodes=lined.remainder.blocks.nodes).thinned(
        _FINAL_BLOCKS
    )
    return replace(lined, optimum=polish(lined.remainder, blocks, lined.optimum.state, tolerance))


def _broad(best: Decomposition) -> Proposal | None:
    crowded = len(best.solution.sinusoids) >= _CROWDED
    return None if crowded else Proposer(best.remainder, best.optimum).broad()


def _narrow(best: Decomposition) -> Proposal | None:
    return Proposer(best.remainder, best.optimum).narrow(best.search.record, best.spectra)


def _sinusoids_for(lined: Decomposition, held: int) -> Solution | None:
    """Return sinusoids to replace the new lines, if those are narrow and less probable."""
    optimum, record, state = lined.optimum, lined.search.record, lined.optimum.state
    if (lined.model.lines[held:, Line.WIDTH] * record.span > _TONAL).any():
        return None
    while len(state.covariance.lines) > held:
        state = state.without_line(held)
    bare = replace(lined, optimum=replace(optimum, state=state))
    if not bare.lacks_sinusoids(0):
        return None
    solution, remainder = bare.extended, _less(lined.problem, bare.extended, lined.remainder.scale)
    blocks = replace(optimum.blocks, nodes=remainder.blocks.nodes)
    gain = polish(remainder, blocks, state, _TOLERANCE).evidence() - optimum.evidence()
    heights = solution.height[bare.search.clear(solution.sinusoids.omega, lined.solution.sinusoids)]
    return solution if gain > occam_cost(heights, record.degrees) else None


def _with_sinusoids(best: Decomposition, solution: Solution) -> Decomposition:
    return _settled(_decompose(best, solution, afresh=True))


def _settled(best: Decomposition) -> Decomposition:
    """Fit the sinusoids and the spectrum in turn, and turn the sinusoids that wander into lines."""
    for left in reversed(range(_ROUNDS)):
        # Under a spectrum that has fallen, the sinusoids are known better, and weaker ones show.
        search = best.search
        solution = search.pruned(fit_sinusoids(search.record, best.solution.sinusoids))
        solution, spectra = search.extend(solution, search.scan(solution.sinusoids))
        if not left or best.change(solution) < _SWEEPING:
            break
        best = _decompose(best, solution)
    coherent, lines = split_wandering(search.record, solution, spectra)
    lines = lines[_fast(lines, best)]
    # Chance alone lets each sinusoid gain a little.
    stale = solution.gain > 4 * (NEEDED + len(best.problem.points) * len(solution.sinusoids))
    if stale or not coherent.all() or len(solution.sinusoids) != len(best.solution.sinusoids):
        return _decompose(best, solution[coherent], lines)
    # The spectrum has not moved, so all that was computed under it still holds.
    settled = replace(best, solution=solution)
    return with_cached(settled, model=best.model, search=search, spectra=spectra, extended=solution)


def _decompose(
    before: Decomposition, solution: Solution, lines: Floats = _NO_LINES, *, afresh: bool = False
) -> Decomposition:
    """Fit the spectrum, with some lines, to what the sinusoids leave."""
    problem, moved = before.problem, not len(lines) and before.change(solution) > _SWEEPING / 10
    if (afresh or moved) and not len(before.model.lines):
        return Decomposition.afresh(problem, solution)
    remainder, state = _less(problem, solution, before.remainder.scale), before.optimum.state
    blocks = replace(before.optimum.blocks, nodes=remainder.blocks.nodes)
    if len(lines):
        state, blocks = with_lines(remainder, state, lines), blocks.thinned(_FINAL_BLOCKS)
        # The likelihood fixes little but a narrow line's variance times its width, and would let
        # the variance grow past any that the record has shown.
        variances, upper = state.prior.slots.of_lines(Line.VARIANCE), state.prior.upper.copy()
        unseen = _UNSEEN * (1 + lines[:, 2] / before.search.record.cycle)
        upper[variances][-len(lines) :] = state.parameters[variances][-len(lines) :] + unseen
        state = replace(state, prior=replace(state.prior, upper=upper))
    return Decomposition(problem, solution, remainder, polish(remainder, blocks, state, _TOLERANCE))


def _less(problem: Problem, solution: Solution, scale: float | None) -> Problem:
    """Return the problem of what the sinusoids leave, in units of `scale` if that is given."""
    if not len(solution.sinusoids) and scale is None:
        return problem
    points = [
        replace(own, y=own.y - solution.sinusoids.at(series, own.x - summary.centre))
        for series, (own, summary) in enumerate(
            zip(problem.points, problem.sampling.summaries, strict=True)
        )
    ]
    return replace(problem, points=points, given_scale=scale)
