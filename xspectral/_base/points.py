"""A stretch of one series, as every estimator takes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Index = Any
"""A whole number in a compiled loop, where it may be unsigned."""


@dataclass(frozen=True)
class Points:
    """Finite float64 observations in rising order of `x`. Locations may repeat.

    The order of the points at one location follows from their values, and not from the input's.
    """

    x: Floats
    y: Floats
    error_variance: Floats | None = None
    """Known measurement variance of each value. The nugget adds to it."""
    covariates: Floats | None = None
    """Shape (points, covariates)."""
    width: Floats | None = None
    """Of the interval about `x` that each value is a mean over."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def known(self) -> Floats:
        """`error_variance`, or zeros."""
        return np.zeros(len(self)) if self.error_variance is None else self.error_variance

    def __getitem__(self, index: slice | NDArray[Any]) -> Self:
        chosen: list[Any] = [None if part is None else part[index] for part in vars(self).values()]
        return type(self)(*chosen)

    @classmethod
    def concatenate(cls, stretches: Sequence[Self]) -> Self:
        """Join stretches end to end."""
        if len(stretches) == 1:
            return stretches[0]
        columns = zip(*(vars(stretch).values() for stretch in stretches), strict=True)
        joined: list[Any] = [None if c[0] is None else np.concatenate(c) for c in columns]
        return cls(*joined)
