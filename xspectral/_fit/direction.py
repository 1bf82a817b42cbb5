"""Each series is fitted in a direction of its own, so that its reverse gives the very same fit."""

from dataclasses import replace

from xspectral._fit.spectrum.problem import Problem
from xspectral._model.nonstationarity import Events
from xspectral._statistics.sample import Sample
from xspectral._statistics.summary import summarise


def turned(problem: Problem) -> Problem:
    """Turn round the series whose levels count backwards.

    None is turned while points remain to be read, or if the mean must be zero before a jump.
    """
    if problem.sampling.sampled or not problem.options.trend.powers:
        return problem
    samples, summaries = list(problem.sampling.samples), list(problem.sampling.summaries)
    for k, own in enumerate(samples):
        if own.mirrored:
            points = replace(own.points[own.finest], x=-own.points.x[own.finest])
            origin = own.count - 1 - own.origin
            samples[k] = replace(own, points=points, origin=origin, mirrored=False)
            summaries[k] = summarise(points)
    return Problem.of(samples, summaries, problem.options, problem.map)


def turned_back(events: Events, fitted: Sample, sample: Sample) -> Events:
    """Return the events of a series as it was `fitted` as those of its own `sample`."""
    if fitted.mirrored == sample.mirrored:
        return events
    spikes, jumps = events.spikes, events.jumps[::-1]
    spikes = replace(spikes, rows=sample.finest[spikes.rows], location=-spikes.location)
    jumps = replace(jumps, before=-jumps.after, after=-jumps.before, size=-jumps.size)
    return Events(spikes[spikes.rows.argsort()], jumps)
