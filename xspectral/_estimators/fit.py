"""The default fit: a spectrum, with cycles, spikes, jumps and local scales, in one loop."""

from xspectral._estimators.every_point import Read, with_every_point
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.report import report
from xspectral._estimators.rounds import Round
from xspectral._model.interface import Estimate

_ROUNDS = 4
_SETTLED = 0.02  # A change that needs no new spectrum. Heavy tails never settle, so it doubles.


def refine(problem: Problem, read: Read) -> Estimate:
    """Fit one model to the problem's series. Where it holds only samples, `read` sees the rest.

    Each step weighs one part of the model given the others, and moves the spectrum to suit.
    """
    fit = Round.first(problem)
    for steps in (Round.with_plain_tones,), (Round.with_other_cycles, Round.with_scales):
        for step in steps:
            fit = step(fit)
        for done in range(_ROUNDS):
            if fit.weighed:
                break
            fit = fit.with_events(_SETTLED * 2**done).with_plain_tones()
    return report(*with_every_point(fit.with_beds(), read))
