"""Where the loop of the default fit stands, and each step that it can take from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles import selection
from xspectral._fit.cycles.selection import Decomposition
from xspectral._fit.cycles.whitening import in_memory, regressions
from xspectral._fit.events import beds
from xspectral._fit.events.background import Background, series_of, trimmed
from xspectral._fit.events.events import random_walk, weigh
from xspectral._fit.events.series import resolution_of
from xspectral._fit.scales.scale_process import fit_scale_process, looks_stationary
from xspectral._fit.spectrum.problem import Problem
from xspectral._model.nonstationarity import Events, Nonstationarity, ScaleProcess

SETTLED = 0.02
"""A `Background.change` that needs no new spectrum."""
_NEARBY = 0.6  # A larger one needs a new first guess.
# Of the semivariance of neighbours. A loud stretch can hide this much noise from the spectrum.
_HIDDEN_NOISE = 0.02
_CENSORED = 0.1  # A share. More bounds would pass for quiet stretches.
_SURE = 0.01  # A p-value.


@dataclass(frozen=True)
class Round(Background):
    """The spikes and jumps of each series, and the model of what they leave."""

    weighed: bool = False
    """Whether the events were weighed under this very model."""

    @classmethod
    def first(cls, raw: Problem) -> Self:
        """Look for gross events and sinusoids first, since they would distort the spectrum."""
        sampling, events = raw.sampling, []
        resolution = min(map(resolution_of, raw.points))
        walks = [raw.near.model if raw.near else random_walk(points) for points in raw.points]
        regression = regressions(raw, walks)
        for k, points in enumerate(raw.points):
            series = series_of(sampling, k, regression(k), np.zeros(len(points)), resolution)
            events.append(weigh(series, Events(), raw.options.adaptive))
            del series  # It would hold its whitener beside the next one.
        problem = replace(raw, points=trimmed(sampling, events))
        cycles = selection.first_cycles(in_memory(problem, walks[len(walks) // 2], regression))
        return cls(cycles, events, Nonstationarity(resolution))

    def with_plain_sinusoids(self) -> Self:
        return self._with_cycles(selection.with_plain_sinusoids(self.cycles))

    def with_other_cycles(self) -> Self:
        return self._with_cycles(selection.with_other_cycles(self.cycles))

    def with_events(self, settled: float) -> Self:
        """Weigh the spikes and jumps anew."""
        adaptive, each = self.sampling.options.adaptive, enumerate(self.events)
        return self.given([weigh(self.series(k), last, adaptive) for k, last in each], settled)

    def given(self, events: Sequence[Events], settled: float = SETTLED) -> Self:
        """Take other events, and move the spectrum unless the change is less than `settled`."""
        moved = replace(self, events=events, weighed=True)
        if not (any(events) or any(self.events)):
            return moved
        # A jump leaves power in the slow bands. That hides any change of it, and a search would be
        # slow to take it out again.
        grown = _sure_jumps(events) > _sure_jumps(self.events)
        if (change := moved.change()).max() < settled and not grown:
            return moved
        far = change[0] > _NEARBY or any(own.jumps for own in events)
        afresh = far and self.nonstationarity.scales is None and not len(self.cycles.model.lines)
        return moved._with_cycles(self.cycles.of(moved._problem(), afresh=afresh))

    def with_scales(self) -> Self:
        """Let the variances of the signal and the noise change, if the errors call for that."""
        options, model, start = self.sampling.options, self.cycles.model, self
        near = self.cycles.problem.near
        if (
            not options.adaptive
            or (near and near.censored > _CENSORED)
            or looks_stationary(self.errors())
        ):
            return self
        hidden = _HIDDEN_NOISE * model.semivariogram(np.array([self.sampling.typical_step]))[0]
        if options.nugget is None and model.nugget < hidden:
            start = replace(self, cycles=self.cycles.with_nugget(hidden))
        if (found := start._with_process(None)).nonstationarity.scales is None:
            return self
        return found._with_cycles(found.cycles.of(found._problem(), afresh=False))

    def with_beds(self) -> Self:
        """Take flat runs for thin beds if they recur. The spectrum is without them either way."""
        samples = self.sampling.samples
        if not self.sampling.options.adaptive or not beds.recur(self.events, samples):
            return self
        total = self.sampling.count
        events = [beds.as_jumps(*each, total) for each in zip(self.events, samples, strict=True)]
        return replace(
            self, events=events, nonstationarity=replace(self.nonstationarity, beds=True)
        )

    @property
    def spared(self) -> Floats:
        """What each real extreme that the likelihood does not see adds to the mean square."""
        spikes = Events.joined(*self.events).spikes
        chance = spikes.chance * self.sampling.options.adaptive
        squares = ((1 - chance) ** 2 - (1 - spikes.apart) ** 2) * spikes.sizes**2
        return squares / self.sampling.count

    def _problem(self) -> Problem:
        """Return what the spectrum is to be fitted to. The nugget is the mean of a local noise."""
        held = None
        if self.found and self.sampling.options.nugget is None:
            expected, realised = self.found.expected, self.found.realised
            held = min(max(realised - self.spared.sum(), expected), realised)
        points = trimmed(self.sampling, self.events)
        return replace(self.cycles.problem, points=points, held_nugget=held)

    def _with_cycles(self, cycles: Decomposition) -> Self:
        """Take another model, and suit any hidden Markov model of the variance to it."""
        if cycles is self.cycles:
            return self
        moved, process = replace(self, cycles=cycles, weighed=False), self.nonstationarity.scales
        if process is None:
            return moved
        nuggets = np.maximum([self.cycles.model.nugget, cycles.model.nugget], 1e-300)
        return moved._with_process(
            replace(process, mean=process.mean - np.append(0, np.diff(np.log(nuggets))))
        )

    def _with_process(self, last: ScaleProcess | None) -> Self:
        rules, held = self.nonstationarity, self.sampling.options.nugget is not None
        found = fit_scale_process(self.runs(), self.cycles.model, rules.resolution, last, held)
        if found is None:
            return self
        return replace(self, nonstationarity=replace(rules, scales=found.process), found=found)


def _sure_jumps(events: Sequence[Events]) -> int:
    return sum(int(np.count_nonzero(own.jumps.p_value < _SURE)) for own in events)
