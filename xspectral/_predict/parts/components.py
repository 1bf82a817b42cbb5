"""A kriged record as its trend, its cycles, its jumps and the remaining signal."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from xspectral._base.options import TrendTerms
from xspectral._base.points import Flags, Floats
from xspectral._model.interface import Model, lines_of
from xspectral._model.local import Locality
from xspectral._predict.kriging.distribution import Distribution
from xspectral._predict.kriging.predictor import Prediction, Predictor
from xspectral._predict.kriging.supports import Kriged, Lines
from xspectral._predict.kriging.trend import Trend

NAMES = "trend", "cycles", "jumps", "signal"
_SAME_PERIOD = 0.02  # How far a period that is asked for may be rounded.
_ALONG = np.linspace(-1, 1, 201)


class Members(NamedTuple):
    """Which of the trend's columns, and which of the model's lines, make up a component."""

    columns: Flags
    lines: Flags


def members_of(
    model: Model, terms: TrendTerms, span: float, separate: tuple[float | tuple[int, ...], ...]
) -> list[Members]:
    """Return those of the trend, of the cycles, and of each period or covariate to `separate`."""
    lines, column = lines_of(model), np.arange(len(terms))
    frequency = np.full(len(terms), np.nan)
    frequency[terms.cycle_columns] = np.repeat(1 / np.array(terms.cycles), 2)
    centres = np.append(frequency, lines[:, 1] / (2 * np.pi))
    widths = np.append(0 * column, lines[:, 2] / np.pi)
    owner, least = np.isfinite(centres).astype(int), np.full(len(centres), np.inf)
    for number, wanted in enumerate(separate, start=2):
        if isinstance(wanted, tuple):
            owner[len(terms) - terms.covariates + np.array(wanted)] = number
            continue
        distance = np.abs(centres - 1 / wanted)
        near = distance < np.maximum(widths + 1 / span, _SAME_PERIOD / wanted)
        # Of cycles that the record tells apart, only the nearest is meant.
        nearest = np.min(distance, where=near, initial=np.inf)
        near &= (distance < nearest + widths + 0.5 / span) & (distance < least)
        owner[near], least[near] = number, distance[near]
    return [Members(*np.split(owner == k, [len(terms)])) for k in range(2 + len(separate))]


@dataclass(frozen=True)
class Components(Prediction):
    """Its answers are those of a `Prediction`, for each of `NAMES` and then each further member."""

    _: KW_ONLY
    members: tuple[Members, ...]
    span: float

    @property
    def outputs(self) -> int:
        return (2 + len(self.levels)) * (2 + len(self.members))

    def contribute(self, predictor: Predictor, at: Floats) -> Kriged:
        """Return the columns and variance of the signal, then of each member's lines."""
        model, total = self.support.model, super().contribute(predictor, at)
        lined = [own.lines for own in self.members if own.lines.any()]
        parts = [self._of(Lines(model, lines), predictor, at) for lines in lined]
        rest = total.variance
        if parts:
            others = Lines(model, np.ones(len(lined[0]), bool), others=True)
            rest = self._of(others, predictor, at).variance
        signal = Kriged(total.explained - sum(part.explained for part in parts), rest)
        return Kriged(np.hstack([np.column_stack(own) for own in (signal, *parts)]), total.variance)

    def finish(
        self, trend: Trend, at: Floats, given: Floats | None, kriged: Kriged, near: Locality
    ) -> Floats:
        design, none = self.terms.design(at, given, trend.centre), np.zeros(len(at))
        size, factor = 2 + len(self.terms), near.factor(kriged.variance)
        parts = iter(np.hsplit(kriged.explained, kriged.explained.shape[1] // size))
        empty = np.zeros((len(at), size))

        def completed(columns: Flags | bool, part: Floats) -> tuple[Floats, Floats]:
            own = Kriged(part[:, :-1], factor * part[:, -1])
            mean, variance = trend.complete(design * columns, own)
            return mean[:, 0], variance

        signal = completed(False, next(parts))
        polynomial, cycles, *others = (
            completed(m.columns, next(parts) if m.lines.any() else empty) for m in self.members
        )
        of_jumps, of_trend, of_signal = self._from_jumps(trend, at)
        level, jump, chance = trend.jumps.at(at)
        found = [
            Distribution(polynomial[0], polynomial[1] + of_trend, none, none, none),
            Distribution(*cycles, none, none, none),
            Distribution(level + jump * chance, of_jumps, none, jump, chance),
            Distribution(signal[0], signal[1] + of_signal, none, none, none),
            *(Distribution(*own, none, none, none) for own in others),
        ]
        return np.vstack([[own.mean, own.variance, *own.quantiles(self.levels)] for own in found])

    def _of(self, support: Lines, predictor: Predictor, at: Floats) -> Kriged:
        return Prediction.contribute(replace(self, support=support), predictor, at)

    def _from_jumps(self, trend: Trend, at: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the variance that the jumps' errors give themselves, the trend and the signal.

        The polynomial takes up what it can of a wrong step, and the signal the rest.
        """
        jumps, half = trend.jumps, self.span / 2
        steps = (trend.centre + half * _ALONG)[:, None] >= jumps.after
        taken = np.linalg.pinv(np.vander(_ALONG, self.terms.powers)) @ steps
        own = np.vander((at - trend.centre) / half, self.terms.powers)
        passed = np.searchsorted(jumps.after, at, "right")
        weighted = np.vstack([np.ones(len(jumps)), taken]) * jumps.error**2
        sums = np.pad(np.cumsum(weighted, axis=1), ((0, 0), (1, 0)))[:, passed]
        of_trend = np.einsum("ij,jk,ik->i", own, weighted[1:] @ taken.T, own)
        of_signal = sums[0] - 2 * np.sum(own * sums[1:].T, axis=1) + of_trend
        return sums[0], of_trend, np.maximum(of_signal, 0)
