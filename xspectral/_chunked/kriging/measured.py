"""Kriging and simulation of values of any kind, from those of the variable that underlies them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np

from xspectral._base.points import Floats
from xspectral._chunked.arrays import is_lazy
from xspectral._chunked.kriging import prediction, simulation
from xspectral._chunked.kriging.targets import check_targets
from xspectral._chunked.record import Column, Source
from xspectral._chunked.underlying import offset_errors, underlying
from xspectral._model.interface import Estimate
from xspectral._model.transform import Transform
from xspectral._predict.kriging import measured

Kriging = Callable[..., Any]
"""Takes targets and the options of `prediction.question_of`, and gives the rows of its answers."""

_NODES_PER_STEP, _FEWEST_NODES = 3, 16


def krige(estimate: Estimate, series: int, source: Source, at: Column, **options: Any) -> Any:
    """Return the prediction, its variance and each quantile, lazily if any input is lazy."""
    components = [partial(prediction.krige, *own) for own in underlying(estimate, series, source)]
    return tuple(as_measured((estimate, series, source), components, at, **options))


def as_measured(
    data: tuple[Estimate, int, Source], components: Sequence[Kriging], at: Column, **options: Any
) -> Any:
    """Return the answers in the data's own terms, given what kriges each underlying series."""
    values, levels = data[0].values, options.get("levels", ())
    if values is None:
        return components[0](at, **options)
    errors = [partial(prediction.krige, *own) for own in offset_errors(*data)]
    components = [partial(with_offset_errors, own, errors) for own in components]
    if values.circle is None and values.transform == Transform():
        return components[0](at, **options)
    if options.get("derivative"):
        raise ValueError(
            "`derivative=1` cannot be combined with `transform`, `limits` or `circular`: the slope "
            "of such a quantity is not Gaussian. Take differences of `simulate`'s realisations."
        )
    rows, bare = 2 + len(levels), options | {"levels": ()}
    if values.circle is not None:
        finish = partial(measured.directions, values.circle, levels)
        return _by_chunk(finish, rows, *(own(at, **bare) for own in components))
    if options.get("block") is None:
        finish = partial(measured.at_points, values.transform, options.get("include_nugget", False))
        return _by_chunk(finish, rows, components[0](at, **options, detailed=True))
    blocks = components[0](at, **bare)
    nodes = _at_nodes(data[0], components[0], at, options["block"], options.get("covariates", ()))
    return _by_chunk(partial(_over_blocks, values.transform, levels), rows, blocks, nodes)


def simulate(
    estimate: Estimate, series: int, source: Source | None, at: Column, **options: Any
) -> Column:
    """Return (size, targets) realisations, as `simulation.simulate` does."""
    if (values := estimate.values) is None:
        return simulation.simulate(estimate, series, source, at, **options)
    parts: list[tuple[Estimate, int, Source | None]] = [
        (estimate.of_underlying([c]), 0, None) for c in estimate.series[series].components
    ]
    parts = parts if source is None else [*underlying(estimate, series, source)]
    size, draws = options["size"], simulation.simulate(*parts[0], at, **options, detailed=True)
    errors = [] if source is None else offset_errors(estimate, series, source)
    scores = np.random.default_rng(options["seed"]).normal(size=(size, len(errors)))
    for own, score in zip(errors, np.pad(scores, ((0, 3), (0, 0))).T, strict=True):
        moved = prediction.krige(*own, at, covariates=options.get("covariates", ()))[0]
        draws = draws + score[:, None] * moved
    if values.circle is None:
        finish = partial(measured.drawn, values.transform, options.get("include_nugget", False))
        return _by_chunk(finish, size, draws)
    options["size"] = 1
    along = simulation.simulate(*parts[1], at, **options, detailed=True)
    return _by_chunk(partial(measured.drawn_directions, values.circle), size, draws, along)


def with_offset_errors(own: Kriging, errors: Sequence[Kriging], at: Column, **options: Any) -> Any:
    """Widen some answers by what the `errors` of the instruments' offsets krige to."""
    answers, levels = own(at, **options), len(options.get("levels", ()))
    if not errors:
        return answers
    bare = {name: value for name, value in options.items() if name not in ("levels", "detailed")}
    added = sum(error(at, **bare)[:1] ** 2 for error in errors)
    return _by_chunk(partial(_widened, levels), len(answers), answers, added)


def _widened(levels: int, answers: Floats, added: Floats) -> Floats:
    wider, quantiles = answers.copy(), slice(2, 2 + levels)
    wider[1] += added[0]
    factor = np.sqrt(wider[1] / np.maximum(answers[1], 1e-12 * wider[1] + np.finfo(float).tiny))
    wider[quantiles] = answers[0] + (answers[quantiles] - answers[0]) * factor
    return wider


def _at_nodes(
    estimate: Estimate, own: Kriging, at: Column, block: Any, covariates: Sequence[Column]
) -> Any:
    """Krige at points across each block, close enough to follow the data."""
    widest = prediction.widest(block) if np.ndim(block) else block
    count = max(math.ceil(_NODES_PER_STEP * widest * estimate.model.cutoff / np.pi), _FEWEST_NODES)
    check_targets(at, count)
    across = (np.arange(count) + 0.5) / count - 0.5
    nodes = at[:, None] + (block[:, None] if np.ndim(block) else block) * across
    return own(nodes.ravel(), covariates=[c.repeat(count) for c in covariates], detailed=True)


def _over_blocks(transform: Transform, levels: Any, blocks: Floats, nodes: Floats) -> Floats:
    return measured.over_blocks(transform, levels, blocks, nodes.reshape(3, blocks.shape[1], -1))


def _by_chunk(function: Callable[..., Floats], rows: int, first: Any, *others: Any) -> Any:
    """Map (rows, targets) arrays to another. The others may have several columns for a target."""
    if not any(map(is_lazy, (first, *others))):
        return function(first, *others)
    first = dask.array.asarray(first).rechunk({0: -1})
    chunks, parts = first.chunks[1], []
    for each in others:
        own = tuple(size * (each.shape[1] // first.shape[1]) for size in chunks)
        parts.append(dask.array.asarray(each).rechunk((-1, own)))
    shape, meta = ((rows,), chunks), np.empty((0, 0))
    return dask.array.map_blocks(function, first, *parts, chunks=shape, meta=meta)
