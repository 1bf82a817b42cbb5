"""What every model offers, and what an estimator returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xspectral._base.options import Options, TrendTerms
from xspectral._base.points import Floats
from xspectral._model.circle import Circle
from xspectral._model.closed_form import ClosedFormModel
from xspectral._model.nonstationarity import Events, Jumps, Nonstationarity, Spikes
from xspectral._model.refined import RefinedModel
from xspectral._model.transform import Transform

_VAGUE = 1e8  # Times the variance. More would cost precision.

type Model = RefinedModel | ClosedFormModel
"""A stationary process, with C(h) = 2 ∫₀^∞ f(ω) cos(ωh) dω, plus white noise.

A model is a frozen dataclass whose fields are floats and float arrays, and they are all that is
saved of it. Its functions take 1-D arrays, are even, pass NaN on, and leave out the nugget. What
both kinds offer is described in `RefinedModel`.
"""


@dataclass(frozen=True)
class SeriesFit:
    """What belongs to one series, even where several share a model."""

    count: int
    start: float
    stop: float
    average: float
    """The arithmetic mean of the values."""
    coefficients: Floats
    """Of `TrendTerms.design`, about `centre`."""
    coefficient_covariance: Floats
    """Given the spectrum."""
    polynomial_inflation: float = 1.0
    """What the spectrum's own uncertainty multiplies the variance of the slope and curvature by."""
    jumps: Jumps | None = None
    """The trend describes the series without them."""
    spikes: Spikes | None = None
    fingerprint: Floats | None = None
    """As `Summary.fingerprint`. With it, `spikes` lists all that the series has."""
    along: SeriesFit | None = None
    """For directions, the fit of the second component. This one is that of the first."""

    @property
    def components(self) -> tuple[SeriesFit, ...]:
        return (self,) if self.along is None else (replace(self, along=None), self.along)

    @property
    def events(self) -> Events:
        return Events(self.spikes or Spikes(), self.jumps or Jumps())

    def with_events(self, events: Events) -> Self:
        return replace(self, spikes=events.spikes or None, jumps=events.jumps or None)

    @property
    def centre(self) -> float:
        return (self.start + self.stop) / 2

    def shifted(self, shift: float) -> Self:
        """Return the same fit on a coordinate whose values are greater by `shift`."""
        jumps, spikes = self.jumps, self.spikes
        if spikes is not None:
            spikes = replace(spikes, location=spikes.location + shift)
        if jumps is not None:
            jumps = replace(jumps, before=jumps.before + shift, after=jumps.after + shift)
        start, stop = self.start + shift, self.stop + shift
        along = self.along and self.along.shifted(shift)
        return replace(self, start=start, stop=stop, jumps=jumps, spikes=spikes, along=along)


@dataclass(frozen=True)
class Instruments:
    """Each array has an entry for each label. The least noisy has no offset and no excess."""

    count: Floats
    offset: Floats
    offset_root: Floats
    """R, where R Rᵀ is the covariance of the offsets, as far as the data tell them."""
    offset_error: Floats
    """It is infinite where no series links an instrument to the least noisy."""
    excess: Floats
    """The variance of its noise, less the model's nugget."""
    nugget_error: Floats


@dataclass(frozen=True)
class ValueModel:
    """How the values follow from the Gaussian variable that the spectrum describes."""

    transform: Transform = field(default_factory=Transform)
    circle: Circle | None = None
    instruments: Instruments | None = None


@dataclass(frozen=True)
class Estimate:
    """A fitted model, with one `SeriesFit` for each series that it was fitted to."""

    model: Model
    options: Options
    series: tuple[SeriesFit, ...]
    diagnostics: Mapping[str, float]
    """Further entries of `params`. One method always gives the same keys."""
    notes: tuple[str, ...] = ()
    """Whole sentences to warn with, and to show in the summary."""
    nonstationarity: Nonstationarity | None = None
    """None for records that have one variance, Gaussian errors and no jumps."""
    values: ValueModel | None = None
    """How the values follow from the variable that all the rest describes, unless they are it."""
    advice: str | None = None
    """Options that would predict a skewed record much better."""
    set_aside: tuple[tuple[float, float, float], ...] = ()
    """Each greatest or least value that is a spike: its place, itself, and what was expected."""
    constant: bool = False
    """Whether the values are all the same, so that the model has no variance."""

    def of_underlying(self, series: Sequence[SeriesFit]) -> Estimate:
        """Return that of some series of the underlying variable itself."""
        return replace(self, series=tuple(series), values=None)

    def without_uncertainty(self) -> Estimate:
        """Leave out the spectrum's, which is most of its size, and which kriging does not use."""
        if not isinstance(self.model, RefinedModel):
            return self
        model = replace(self.model, uncertainty=np.empty((0, 0)), nugget_range=None)
        return replace(self, model=model)

    def terms(self, series: int) -> TrendTerms:
        """Return the terms that one series' coefficients belong to."""
        sinusoids = self.model.sinusoid_terms if isinstance(self.model, RefinedModel) else ()
        terms = replace(self.options.trend, sinusoids=sinusoids)
        if not terms.labels or self.constant:
            return terms
        return replace(terms, label_variance=_VAGUE * (self.model.variance + self.model.nugget))

    @property
    def expected_spikes(self) -> tuple[float, float]:
        return self.nonstationarity.expected_spikes if self.nonstationarity else (0.0, 0.0)

    @property
    def residual_model(self) -> Model:
        """The model of what `terms` leave."""
        return self.model.without_sinusoids if isinstance(self.model, RefinedModel) else self.model


def lines_of(model: Model) -> Floats:
    """Return its quasi-periodic peaks, a row for each. Only a refined model has any."""
    return getattr(model, "lines", np.empty((0, 4)))
