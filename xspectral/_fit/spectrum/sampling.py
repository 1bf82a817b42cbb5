"""What the locations of a record decide: its cutoff, its bands, and the layout of its blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspectral._base.elementary import waves
from xspectral._base.normal import median
from xspectral._base.options import Options
from xspectral._base.points import Flags, Floats, Integers, Points
from xspectral._fit.spectrum.covariance import Basis, band_basis
from xspectral._linear.blocks import Blocks, Layout, Nodes, lay_out
from xspectral._linear.trend import conditioned
from xspectral._model.averaging import LEAST_HALF
from xspectral._model.bands import MOST_BANDS, SPACING
from xspectral._statistics import multiscale
from xspectral._statistics.sample import Sample, scatter
from xspectral._statistics.summary import Summary

CUTOFF_LIMIT = 1e4
"""The most that a cutoff may exceed the default."""
FEWEST_BANDS = 4
_COINCIDENT = 1e-7  # Of the mean step. Closer points say nothing about the sampling rate.
_NEIGHBOURS = 16  # More would blur bursts into their gaps; fewer would be misled by repeats.
# A wave is followed through runs of neighbouring points, and looks slow if it keeps so much of
# its power in their means.
_RUN, _COHERENT = 64, 0.3
_DRIFT = 30.0  # The prior spread of a trend's term, in standard deviations of the values.
_WIDTHS = 16  # That stand for those of all the intervals.
_CONTRADICTION = 25.0  # Times a given nugget: the scatter of repeats that it cannot explain.


class Repeats(NamedTuple):
    """Which points are left once the misleading repeats of a location are set aside."""

    usable: Flags
    contradict_nugget: bool = False


def find_repeats(points: Points, step: float, nugget: float | None) -> Repeats:
    """Set aside the repeats if they are all copies, or differ far more than a given nugget allows.

    Taken as new observations, copies would rule out any noise.
    """
    distinct = np.append(True, np.diff(points.x) > _COINCIDENT * step)
    rows = np.flatnonzero(~distinct)
    squares = (points.y[rows] - points.y[rows - 1]) ** 2 / 2
    if not squares.any():
        return Repeats(distinct)
    if nugget is not None and squares.mean() > _CONTRADICTION * (
        nugget + points.known[rows].mean()
    ):
        return Repeats(distinct, contradict_nugget=True)
    return Repeats(np.ones(len(points), bool))


def layout_of(sample: Sample) -> Layout:
    """Lay blocks over some points by themselves."""
    x = sample.points.x
    return lay_out(sample, find_repeats(sample.points, np.ptp(x) / len(x), None).usable)


@dataclass(frozen=True)
class Sampling:
    """Of series that share a spectrum. It holds while their values are cleaned."""

    samples: Sequence[Sample]
    summaries: Sequence[Summary]
    options: Options
    exact: bool = True
    """As in `Basis`, for means over intervals."""

    @cached_property
    def count(self) -> int:
        """How many points the records have in all, sampled or not."""
        return sum(sample.count for sample in self.samples)

    @cached_property
    def finest(self) -> list[Integers]:
        return [sample.finest for sample in self.samples]

    @cached_property
    def typical_step(self) -> float:
        return float(self._steps[len(self._steps) // 2])

    @cached_property
    def cutoff(self) -> float:
        # The mean step misleads on clustered records, so this takes the lower quartile.
        default, given = np.pi / self._steps[len(self._steps) // 4], self.options.cutoff
        if given is not None and given > CUTOFF_LIMIT * default:
            raise ValueError(
                f"cutoff={given:g} is beyond the limit of {CUTOFF_LIMIT * default:g}, "
                f"{CUTOFF_LIMIT:,.0f} times what the sampling resolves. Lower it, or leave it out."
            )
        return float(default if given is None else given)

    @cached_property
    def span(self) -> float:
        """Of the longest series, in inverse cutoffs."""
        return max(summary.stop - summary.start for summary in self.summaries) * self.cutoff

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the locations, which sets how fast the power can change."""
        return (sum(float(own.points.x.var()) for own in self.samples) / len(self.samples)) ** 0.5

    @cached_property
    def basis(self) -> Basis:
        """Its lowest band has about one radian in the span."""
        free = np.clip(np.log(self.span) / SPACING + 2, FEWEST_BANDS, MOST_BANDS)
        return self.basis_of(int(free))

    def basis_of(self, free: int) -> Basis:
        if self.widths is None:
            return band_basis(free, self._shortest * self.cutoff, self.span)
        widths = self.widths * self.cutoff
        some = np.quantile(widths, (np.arange(_WIDTHS) + 0.5) / _WIDTHS)
        # The ends of neighbouring intervals meet, so their lags go down to zero.
        shortest = LEAST_HALF / 8 if self.exact else self._shortest * self.cutoff
        basis = band_basis(free, shortest, self.span + widths.max())
        return replace(basis, widths=some, exact=self.exact)

    @cached_property
    def widths(self) -> Floats | None:
        """Of all the series' intervals, end to end."""
        widths = [s.points.width for s in self.samples if s.points.width is not None]
        return np.concatenate(widths) if widths else None

    @cached_property
    def repeats(self) -> list[Repeats]:
        each = zip(self.samples, self.summaries, strict=True)
        return [find_repeats(s.points, summary.step, self.options.nugget) for s, summary in each]

    @cached_property
    def layouts(self) -> list[Layout]:
        return list(map(lay_out, self.samples, [repeats.usable for repeats in self.repeats]))

    @cached_property
    def nodes(self) -> Nodes:
        """Their locations are in inverse cutoffs, and their values are yet to be filled in."""
        parts, terms = [], self.options.trend
        for series, (sample, design) in enumerate(zip(self.samples, self.designs, strict=True)):
            # The likelihood allows for an unknown constant itself; the other terms are its drift.
            drift, x = design[:, min(terms.powers, 1) :], sample.points.x
            spread = drift.std(axis=0)
            drift = drift * (_DRIFT / np.where(spread > 0, spread, np.inf))
            x, usable = (x - x[len(x) // 2]) * self.cutoff, self.repeats[series].usable
            parts.append((x, 0 * x, 0 * x, drift, np.full(len(x), series), usable))
        half = (
            None if self.widths is None else np.maximum(self.widths * self.cutoff / 2, LEAST_HALF)
        )
        return replace(Nodes(*map(np.concatenate, zip(*parts, strict=True))), half=half)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.nodes, self.layouts)

    @cached_property
    def designs(self) -> list[Floats]:
        """Of each sample's trend, in columns of one size."""
        each = zip(self.samples, self.summaries, strict=True)
        return [np.matmul(*conditioned(self.options.trend, s.points, of.centre)) for s, of in each]

    @property
    def records(self) -> int:
        """How many of the series are independent. The others are members of an ensemble."""
        return min(self.options.ensemble or len(self.samples), len(self.samples))

    @property
    def copies(self) -> float:
        """How many of the series hold the same values, at alternative locations."""
        return len(self.samples) / self.records

    @property
    def sampled(self) -> bool:
        """Whether the samples lack some of the points."""
        return not all(sample.whole for sample in self.samples)

    @cached_property
    def scales(self) -> multiscale.Scales:
        """Those of the pair sums. Their step is the usual one over a few neighbouring points."""
        step = median(self._distances(_NEIGHBOURS))
        return multiscale.choose_scales(max(step, self.typical_step) * self.cutoff, self.span)

    def looks_slow(self, omega: Floats) -> Flags:
        """Say which waves the locations alias to a far slower one, as weekly visits do a week's."""
        x, coherence = max((sample.points.x for sample in self.samples), key=len), []
        size = min(_RUN, len(x))
        starts = np.linspace(0, len(x) - size, min(len(x) // size, _RUN)).round().astype(int)
        runs = x[starts[:, None] + np.arange(size)]
        runs, widths = runs - runs[:, :1], np.ptp(runs, axis=1)
        for each in omega:
            # Clusters at random places keep as much of a wave that turns twice more.
            beside = each + np.array([0, 4 * np.pi])[:, None] / np.maximum(widths, 1e-300)
            own, other = np.abs(waves(beside[..., None] * runs).mean(axis=2)) ** 2
            coherence.append(np.mean((each * widths > 3 * 2 * np.pi) * (own - other)))
        return np.array(coherence) > _COHERENT

    @cached_property
    def _steps(self) -> Floats:
        """A sorted sample of the distances between neighbouring locations."""
        return np.sort(self._distances(1))

    @cached_property
    def _shortest(self) -> float:
        steps = [np.diff(sample.points.x) for sample in self.samples]
        return min(step.min(where=step > 0, initial=np.inf) for step in steps)

    def _distances(self, apart: int) -> Floats:
        """Return the mean steps between some of the points that are so many rows apart."""
        parts = []
        for sample, summary in zip(self.samples, self.summaries, strict=True):
            x, rows = sample.points.x, sample.rows
            steps = (x[apart:] - x[:-apart])[rows[apart:] - rows[:-apart] == apart] / apart
            steps = steps[steps > _COINCIDENT * summary.step][:: -1 if sample.mirrored else 1]
            parts.append(steps[scatter(len(steps), 2**16)] if len(steps) else [summary.step])
        return np.concatenate(parts)
