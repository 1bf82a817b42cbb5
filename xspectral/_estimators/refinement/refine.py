"""The default fit: bands, a tail, lines and a nugget, by penalised likelihood."""

import numpy as np

from xspectral._estimators.refinement.line_search import add_lines
from xspectral._estimators.refinement.problem import Problem
from xspectral._estimators.refinement.scoring import Optimum
from xspectral._estimators.refinement.search import climb, first_guess
from xspectral._estimators.trend import estimate_trend
from xspectral._model.interface import Estimate, SeriesFit
from xspectral._model.refined import RefinedModel

_DETERMINED = 0.25  # The largest relative standard error of a decay rate that counts as known.


def refine(problem: Problem) -> Estimate:
    """Fit one model to the problem's series."""
    optimum = climb(problem, problem.averaged_blocks, first_guess(problem))
    return _estimate(problem, add_lines(problem, optimum))


def _estimate(problem: Problem, optimum: Optimum) -> Estimate:
    state, variance, cutoff = optimum.state, problem.scale**2, problem.cutoff
    free, covariance = state.prior.free, state.covariance
    root = optimum.uncertainty()
    rate_error, nugget_error = np.linalg.norm(root[free : free + 2], axis=1)
    given = problem.options.nugget
    model = RefinedModel(
        cutoff=cutoff,
        weights=covariance.weights[:free] * variance,
        decay_rate=problem.options.decay_rate or float(state.parameters[free]),
        nugget=covariance.nugget * variance + np.average([s.variance for s in problem.spikes], weights=[s.count for s in problem.summaries]) if given is None else given,
        lines=covariance.lines * [variance, cutoff, cutoff, 1 / cutoff],
        uncertainty=np.delete(root, free + 1, axis=0),
    )
    determined = rate_error < _DETERMINED * model.decay_rate
    diagnostics = {
        "smoothing": state.prior.bend**-2,
        "decay_rate_error": float(rate_error),
        "decay_rate_determined": float(determined),
        "nugget_error": float(nugget_error * variance),
        "converged": float(optimum.converged),
        "spike_count": float(sum(len(s.rows) for s in problem.spikes)),
    }
    notes = []
    if not optimum.converged:
        notes.append("The likelihood's search did not converge, so the fit may be poor.")
    series = []
    for sample, s in zip(problem.samples, problem.summaries, strict=True):
        trend = estimate_trend(model, problem.options.trend, sample, (s.start + s.stop) / 2)
        series.append(SeriesFit(s.count, s.start, s.stop, s.average, *trend))
    return Estimate(model, problem.options, tuple(series), diagnostics, tuple(notes))
