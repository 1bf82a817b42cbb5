"""Taking targets, in memory or lazy, to the sections of a record that answer for them."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xspectral._base.points import Floats, Integers
from xspectral._chunked.arrays import is_lazy, require_room
from xspectral._chunked.kriging.sections import EVERYWHERE, Cover, Extent, touched
from xspectral._chunked.record import Column
from xspectral._chunked.tasks import Job, apply, each, evaluate, shared
from xspectral._predict.kriging.predictor import Predictor, Question, assemble, contribute
from xspectral._predict.parts.filtering import Filtering

_CHUNK_VALUES = 2**21
_JOB_TARGETS = 2**16
_THREADED_TARGETS = 2**11


def check_targets(at: Any, size: int = 1) -> None:
    """Check that `size` values for each target will fit."""
    count = size * (max(at.chunks[0]) if is_lazy(at) else len(at))
    remedy = "Ask for fewer targets, or give them smaller chunks and write the lazy result to disk."
    require_room(count, "One piece of the result", remedy)


def extent_of(at: Column, radius: float = 0.0) -> Extent:
    """Return the stretch that the targets cover, as far as that is known without reading them."""
    finite = np.empty(0) if isinstance(at, dask.array.Array) else at[np.isfinite(at)]
    return (finite.min() - radius, finite.max() + radius) if len(finite) else EVERYWHERE


def answer(
    question: Question,
    cover: Cover,
    at: Column,
    covariates: Sequence[Column],
    widths: Any = None,
    sums: Sequence[Any] = (),
) -> Any:
    """Return the (outputs, targets) answers, as a dask array if anything is lazy.

    The targets' own `widths` take the place of the question's, which is the greatest of them.
    A filter first needs the `sums` of each predictor that its band reaches from the targets.
    """
    columns = [at, *covariates] + ([] if widths is None else [widths])
    if not any(map(is_lazy, columns)) and isinstance(cover.predictors[0], Predictor):
        question = question if widths is None else question.with_widths(widths)
        if isinstance(question, Filtering):
            question = question.given(np.asarray(at), *sums)
        return _answer_now(question, cover.predictors[0], np.asarray(at), _stacked(*covariates))
    chunks, blocks = blocks_of(columns, max(_CHUNK_VALUES // question.outputs, 1))
    common, trend = shared(question), shared(cover.trend)
    predictors = [shared(predictor) for predictor in cover.predictors]
    places = [block[0] for block in blocks]
    routes = route(cover, question.radius, at, places)
    questions: list[Any] = [common] * len(blocks)
    if isinstance(question, Filtering):
        known, reached = list(map(shared, sums)), route(cover, question.band.reach, at, places)
        each = zip(places, reached, strict=True)
        questions = [apply(Filtering.given, common, x, *(known[k] for k in own)) for x, own in each]
    answers = []
    for (targets, *given), numbers, own in zip(blocks, routes, questions, strict=True):
        asked = own if widths is None else apply(Question.with_widths, own, given.pop())
        parts = [apply(contribute, asked, predictors[number], targets) for number in numbers]
        answers.append(apply(assemble, asked, trend, targets, apply(_stacked, *given), *parts))
    return joined(answers, question.outputs, chunks)


def blocks_of(columns: Sequence[Any], default: int) -> tuple[tuple[int, ...], list[Job]]:
    """Cut columns into the chunks of the first lazy one, or else of the `default` size."""
    whole, rest = divmod(len(columns[0]), default)
    even = (default,) * whole + ((rest,) if rest or not whole else ())
    chunks = next((column.chunks[0] for column in columns if is_lazy(column)), even)
    cut = (
        c.rechunk((chunks,)).to_delayed() if is_lazy(c) else np.split(c, np.cumsum(chunks)[:-1])
        for c in columns
    )
    return chunks, [tuple(map(shared, block)) for block in zip(*cut, strict=True)]


def route(cover: Cover, radius: float, at: Column, blocks: Sequence[Delayed]) -> list[Integers]:
    """Return the predictors that each block of `at` needs. Only a choice reads the blocks."""
    if len(cover.predictors) == 1:
        return [np.zeros(1, int)] * len(blocks)
    if not isinstance(at, dask.array.Array):
        return [touched(cover.borders, radius, b.compute(scheduler="sync")) for b in blocks]
    borders = shared(cover.borders)
    return evaluate(each(touched, [(borders, radius, block) for block in blocks]))[0]


def joined(blocks: Sequence[Any], rows: int, chunks: tuple[int, ...]) -> dask.array.Array:
    """Join lazy blocks of shape (rows, chunk) side by side."""
    # One flat layer: dask culls a graph of many layers in quadratic time.
    graph = dict(HighLevelGraph.merge(*(block.dask for block in blocks)))
    name = "xspectral-" + tokenize([block.key for block in blocks])
    graph.update({(name, 0, index): block.key for index, block in enumerate(blocks)})
    return dask.array.Array(graph, name, ((rows,), chunks), meta=np.empty((0, 0)))


def _answer_now(
    question: Question, predictor: Predictor, at: Floats, given: Floats | None
) -> Floats:
    # The exact solver's matrix products bring their own threads.
    if predictor.system is not None or len(at) * question.outputs < _THREADED_TARGETS:
        return _answer(question, predictor, at, given)
    order = np.argsort(at)
    jobs = np.array_split(order, min(2 * (len(at) // _JOB_TARGETS + 1), len(at)))
    answers = np.empty((question.outputs, len(at)))

    def work(rows: Integers) -> None:
        answers[:, rows] = _answer(
            question.taking(rows), predictor, at[rows], None if given is None else given[rows]
        )

    each(work, [(rows,) for rows in jobs])
    return answers


def _answer(question: Question, predictor: Predictor, at: Floats, given: Floats | None) -> Floats:
    return assemble(question, predictor.trend, at, given, contribute(question, predictor, at))


def _stacked(*covariates: Any) -> Floats | None:
    return np.column_stack(covariates) if covariates else None
