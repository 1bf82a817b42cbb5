"""One step of Fisher scoring for the offset and the noise of each instrument."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.points import Flags, Floats, Integers
from xspectral._linear.regression import Regression
from xspectral._model.interface import Instruments

_UNDETERMINED = 1e-9  # Of the information that an instrument's points would give of a known signal.
_LOUDEST = 25.0  # A squared score. A gross error must not decide its instrument's noise.
_GROWTH = 10.0


class Labelled(NamedTuple):
    """One underlying series under the present model."""

    regression: Regression
    weighted: Floats
    """Q times what the regression leaves."""
    instrument: Integers
    slope: Floats
    """What an offset of one adds to each value."""


def first_instruments(numbers: Integers, exact: Flags, labels: Sequence[str]) -> Instruments:
    """Return them all alike, given the instrument of each point, and which are not censored."""
    count = np.bincount(numbers, minlength=len(labels)).astype(float)
    measured = np.bincount(numbers[exact], minlength=len(labels))
    for k in np.flatnonzero((count > 0) & (measured < 2)).tolist():
        few = "only one point" if count[k] == 1 else "fewer than two uncensored values"
        raise DataError(
            f"has {few} from the instrument {labels[k]!r}, which cannot show both an offset and a "
            "noise. Drop that instrument's points, or give them the label of another."
        )
    none = np.zeros(len(labels))
    return Instruments(count, none, np.empty((len(labels), 0)), none, none, none)


def scaled(instruments: Instruments, factor: float) -> Instruments:
    offset, excess = factor * instruments.offset, factor**2 * instruments.excess
    return replace(instruments, offset=offset, excess=excess)


def improved(
    instruments: Instruments, nugget: float, held: bool, series: Sequence[Labelled]
) -> tuple[Instruments, float, float]:
    """Also return the nugget of the least noisy, unless that is `held`, and the likely gain."""
    count, present = len(instruments.count), instruments.count > 0
    score, information = np.sum([_of_noise(each, count) for each in series], axis=0)
    error = np.divide(1.0, np.sqrt(information), out=np.full(count, np.nan), where=information > 0)
    before = nugget + instruments.excess
    noise = before + np.nan_to_num(score * error**2)
    noise = np.maximum(noise, nugget if held else before / _GROWTH)
    # Of those that may have no noise at all, the best known is the reference.
    reference = int(np.lexsort([-instruments.count, np.where(present, noise, np.inf)])[0])
    least = nugget if held else float(noise[reference])
    step, root, offset_error, gain = _offsets(series, count, reference)
    offset = instruments.offset + step
    moved = Instruments(
        instruments.count,
        (offset - offset[reference]) * present,
        root,
        offset_error,
        (noise - least) * present,
        error,
    )
    return moved, least, gain + float(information @ (noise - before) ** 2) / 2


def _of_noise(series: Labelled, count: int) -> Floats:
    """Return the score of each instrument's noise variance, and its information."""
    whitener, numbers = series.regression.whitener, series.instrument
    band, diagonal = whitener.band, whitener.diagonal
    squares = np.minimum(series.weighted**2, _LOUDEST * diagonal)
    information = diagonal**2 / 2
    for apart in range(1, min(band.shape[1], len(numbers))):
        information[:-apart] += band[:-apart, apart] ** 2 * (numbers[:-apart] == numbers[apart:])
    return np.array(
        [np.bincount(numbers, w, count) for w in ((squares - diagonal) / 2, information)]
    )


def _offsets(
    series: Sequence[Labelled], count: int, reference: int
) -> tuple[Floats, Floats, Floats, float]:
    """Return the least-squares step, a root of its covariance, its errors, and the gain."""
    score, information, most = np.zeros(count), np.zeros((count, count)), np.zeros(count)
    for regression, weighted, numbers, slope in series:
        own = np.flatnonzero(np.bincount(numbers))
        columns = [regression.residual(slope * (numbers == k)).weighted for k in own]
        information[own] += [np.bincount(numbers, slope * column, count) for column in columns]
        score += np.bincount(numbers, slope * weighted, count)
        most += np.bincount(numbers, slope**2 * regression.whitener.diagonal, count)
    size = np.divide(1.0, np.sqrt(most), out=np.zeros(count), where=most > 0)
    size[reference] = 0.0
    shares, axes = np.linalg.eigh(information * np.outer(size, size))
    told = shares > _UNDETERMINED
    root = size[:, None] * axes[:, told] / np.sqrt(shares[told])
    untold = (np.sum(axes[:, ~told] ** 2, axis=1) > _UNDETERMINED) & (size > 0)
    error = np.where(untold, np.inf, np.linalg.norm(root, axis=1))
    return root @ (score @ root), root, error, float(np.sum((score @ root) ** 2)) / 2
