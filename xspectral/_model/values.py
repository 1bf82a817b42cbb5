"""How the values follow from the Gaussian variable that the spectrum describes."""

from dataclasses import dataclass, field

from xspectral._base.points import Floats
from xspectral._model.circle import Circle
from xspectral._model.transform import Transform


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
    transform: Transform = field(default_factory=Transform)
    circle: Circle | None = None
    instruments: Instruments | None = None
