"""Each series is fitted in a direction of its own, so that its reverse gives the very same fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xspectral._fit.spectrum.problem import Problem
from xspectral._model.nonstationarity import Events
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import summarise


def turning(problem: Problem) -> list[bool]:
    """Say which series are to be turned round.

    None is while points remain to be read, or if the mean must be zero before the first jump.
    """
    free = not problem.sampling.sampled and problem.options.trend.powers > 0
    return [free and sample.mirrored for sample in problem.sampling.samples]


def turned(problem: Problem, turn: Sequence[bool]) -> Problem:
    samples, summaries = list(problem.sampling.samples), list(problem.sampling.summaries)
    for k in np.flatnonzero(turn):
        own = samples[k]
        points = own.points[own.finest]
        points = replace(points, x=-points.x)
        samples[k] = replace(own, points=points, origin=own.count - 1 - own.origin, mirrored=False)
        summaries[k] = summarise(points)
    return Problem.of(samples, summaries, problem.options, problem.map)


def turned_back(events: Events, sample: Sample) -> Events:
    """Return the events of a turned series as those of the `sample` that it was made from."""
    spikes, jumps = events.spikes, events.jumps[::-1]
    spikes = replace(spikes, rows=sample.finest[spikes.rows], location=-spikes.location)
    jumps = replace(jumps, before=-jumps.after, after=-jumps.before, size=-jumps.size)
    return Events(spikes[spikes.rows.argsort()], jumps)
