"""Everything that the fit of two records consists of."""

from dataclasses import dataclass

from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.axis import Label
from xspectral._pair.estimate import PairEstimate


@dataclass(frozen=True, eq=False)
class FittedPair:
    """Two fits with one axis and the same series, and what links each of their models."""

    first: Fitted
    second: Fitted
    estimates: tuple[PairEstimate | None, ...]
    """One for each entry of either fit's `models`, or None where nothing could be fitted."""

    @property
    def successes(self) -> list[PairEstimate]:
        return [estimate for estimate in self.estimates if estimate is not None]

    @property
    def labels(self) -> tuple[Label, Label]:
        """Those of the two variables that the spectra describe."""
        return self.first.schema.underlying, self.second.schema.underlying

    @property
    def subject(self) -> str:
        return " and ".join(label.long_name for label in self.labels)
