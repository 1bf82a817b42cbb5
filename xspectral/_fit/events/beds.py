"""Thin beds: short, flat runs that stand apart.

No single one can show whether it is a bed or a burst of errors, so the search takes all for
spikes. If they recur they are beds, and each then lies between two jumps.
"""

from collections.abc import Sequence

import numpy as np

from xspectral._base.points import Flags, Floats
from xspectral._fit.events.runs import Runs
from xspectral._fit.events.tails import p_value
from xspectral._model.nonstationarity import Events, Jumps, Spikes
from xspectral._statistics.sample import Sample

_RECURRING = 2.5  # More than this, beyond those that lone spikes make by chance.


def recur(events: Sequence[Events], samples: Sequence[Sample]) -> bool:
    beds = by_chance = 0.0
    for own, sample in zip(events, samples, strict=True):
        if not own.spikes:
            continue
        _, runs, flat = _runs(own.spikes, sample)
        beds += flat.sum()
        by_chance += 2 * runs.alone(sample.points.x).sum() ** 2 / len(sample.rows)
    return bool(beds > _RECURRING + by_chance)


def as_jumps(events: Events, sample: Sample, total: int) -> Events:
    """Turn each flat run into two jumps. `total` points were searched."""
    (likely, runs, flat), x = _runs(events.spikes, sample), sample.points.x
    if not flat.any():
        return events
    size, variance = (
        runs.reduced(np.add, _spread(each, likely, x))[flat] / runs.lengths[flat]
        for each in (likely.sizes, likely.variance)
    )
    after, error = np.append(runs.start[flat], runs.stop[flat]), np.tile(np.sqrt(variance), 2)
    size = np.append(size, -size)
    edges = Jumps(x[after - 1], x[after], size, error, p_value((size / error) ** 2, total))
    others = events.jumps[~np.isin(events.jumps.after, edges.after)]
    jumps = Events.joined(Events(jumps=others), Events(jumps=edges)).jumps
    inside = sample.rows[Runs(runs.start[flat], runs.stop[flat]).rows]
    return Events(events.spikes[~np.isin(events.spikes.rows, inside)], jumps[jumps.after.argsort()])


def _runs(spikes: Spikes, sample: Sample) -> tuple[Spikes, Runs, Flags]:
    """Return the likely spikes, their runs, and which of those could be beds."""
    likely, x = spikes.likely.at(sample.rows), sample.points.x
    runs = Runs.of(np.isin(np.arange(len(x)), likely.rows))
    sizes, errors = (_spread(each, likely, x) for each in (likely.sizes, np.sqrt(likely.variance)))
    steps = np.diff(x, prepend=x[0], append=x[-1])
    edged = (steps[runs.start] > 0) & (steps[runs.stop] > 0)
    return likely, runs, runs.flat(sizes, errors) & ~runs.alone(x) & edged


def _spread(values: Floats, spikes: Spikes, x: Floats) -> Floats:
    return np.bincount(spikes.rows, values, len(x)).astype(float)
