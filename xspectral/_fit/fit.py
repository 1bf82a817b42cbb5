"""The default fit: a spectrum, with cycles, spikes, jumps and local scales, in one loop."""

from xspectral._fit.direction import turned, turned_back, turning
from xspectral._fit.every_point import Read, with_every_point
from xspectral._fit.report import report, with_series
from xspectral._fit.rounds import SETTLED, Round
from xspectral._fit.spectrum.problem import Problem
from xspectral._model.interface import Estimate

_ROUNDS = 3


def refine(problem: Problem, read: Read | None) -> Estimate:
    """Fit one model to the problem's series. Where it holds only samples, `read` sees the rest.

    Each step weighs one part of the model given the others, and moves the spectrum to suit.
    """
    turn = turning(problem)
    fit = Round.first(turned(problem, turn))
    for step in (Round.with_plain_sinusoids, Round.with_scales, Round.with_other_cycles):
        fit = step(fit)
        for done in range(_ROUNDS):
            if fit.weighed:
                break
            # Heavy tails leave no sharp line between spikes and noise, so patience runs out.
            fit = fit.with_events(SETTLED * 2**done).with_plain_sinusoids()
    fit, bins = with_every_point(fit.with_beds(), read)
    each = zip(fit.events, problem.sampling.samples, turn, strict=True)
    events = [turned_back(own, sample) if back else own for own, sample, back in each]
    return with_series(report(fit, bins), problem.sampling, events)
