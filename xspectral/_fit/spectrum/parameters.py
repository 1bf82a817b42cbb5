"""Where each part of one record's model keeps its parameters in the vector that is searched."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats


class Line(IntEnum):
    """The parameters of one line, each as its logarithm."""

    VARIANCE = 0
    FREQUENCY = 1
    WIDTH = 2
    CORE = 3


@dataclass(frozen=True)
class Slots:
    """Indices into the parameters, and into their gradient, bounds and information."""

    bands: int
    """How many have a weight of their own, from the one at zero to the one at the cutoff."""

    @staticmethod
    def pack(
        log_weights: Floats, decay_rate: float, nugget: float, log_lines: Floats | tuple[()] = ()
    ) -> Floats:
        return np.concatenate([log_weights, [decay_rate, nugget], np.ravel(log_lines)])

    @cached_property
    def log_weights(self) -> slice:
        return slice(self.bands)

    @cached_property
    def tail_level(self) -> int:
        """The log weight at the cutoff, to which the whole tail is proportional."""
        return self.bands - 1

    @cached_property
    def decay_rate(self) -> int:
        return self.bands

    @cached_property
    def tail(self) -> slice:
        """Its level and its decay rate."""
        return slice(self.tail_level, self.decay_rate + 1)

    @cached_property
    def nugget(self) -> int:
        return self.bands + 1

    @cached_property
    def background(self) -> slice:
        """All but the lines."""
        return slice(self.nugget + 1)

    @cached_property
    def lines(self) -> slice:
        return slice(self.nugget + 1, None)

    def of_lines(self, parameter: Line) -> slice:
        """Return the slots of one parameter of every line."""
        return slice(self.lines.start + parameter, None, len(Line))

    def without_line(self, line: int, size: int) -> NDArray[np.bool_]:
        """Mark which of `size` parameters do not belong to one line."""
        return (np.arange(size) - self.lines.start) // len(Line) != line
