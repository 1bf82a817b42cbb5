"""Kriging of a record at any targets."""

from collections.abc import Sequence

from xspectral._chunked.kriging.sections import cover
from xspectral._chunked.kriging.targets import answer, check_size, check_targets
from xspectral._chunked.record import Column, Source
from xspectral._kriging.prediction.predictor import Prediction
from xspectral._kriging.prediction.supports import Values, choose_support
from xspectral._model.interface import Estimate

__all__ = ["check_size", "krige"]


def krige(
    estimate: Estimate,
    series: int,
    source: Source,
    at: Column,
    *,
    covariates: Sequence[Column] = (),
    include_nugget: bool = False,
    block: float | None = None,
    derivative: int = 0,
) -> tuple[Column, Column]:
    """Return the prediction and its variance at each target, lazily if any input is lazy."""
    terms = estimate.terms(series)
    support = choose_support(estimate.residual_model, terms, block, derivative)
    if include_nugget and not isinstance(support, Values):
        raise ValueError(
            "`include_nugget` adds the noise of one new observation, which a mean over a `block` "
            "or a `derivative` does not have. Leave it out."
        )
    check_targets(at, covariates, terms.covariates)
    question = Prediction(support, terms, include_nugget)
    answers = answer(question, cover(question.solve, estimate, series, source), at, covariates)
    return answers[0], answers[1]
