"""The trend's part in universal kriging.

With weights w from simple kriging, the trend adds uᵀβ to the prediction and uᵀ Cov(β) u to the
variance, where u = f(target) - Σ w f(x) is what the weights leave of each term.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xspectral._base.errors import DataError
from xspectral._base.points import Floats
from xspectral._model.nonstationarity import Jumps
from xspectral._predict.kriging.supports import Kriged


@dataclass(frozen=True)
class Trend:
    """Coefficients of `TrendTerms.design` about `centre`."""

    centre: float
    coefficients: Floats
    """Shape (terms, sets of values)."""
    root: Floats
    """R, where R Rᵀ is their covariance."""
    own: bool = False
    """Whether each set of values has coefficients that were estimated from it."""
    jumps: Jumps = field(default_factory=Jumps)
    """They were taken out of the values, and are to be added to a prediction."""

    @classmethod
    def from_covariance(cls, centre: float, coefficients: Floats, covariance: Floats) -> Self:
        size = np.sqrt(np.maximum(np.diagonal(covariance), np.finfo(float).tiny))
        shares, axes = np.linalg.eigh(covariance / size / size[:, None])
        root = size[:, None] * axes * np.sqrt(np.maximum(shares, 0))
        return cls(centre, coefficients[:, None], root)

    @classmethod
    def by_least_squares(
        cls,
        centre: float,
        values: Floats,
        design: Floats,
        precision: Floats,
        draws: Floats | None = None,
    ) -> Self:
        """Regress whitened values on whitened terms. Both have one column for each point.

        A coefficient's prior `precision` is one more observation, of zero. For simulated values,
        `draws` of shape (terms, sets of values) are the standardised errors of those observations.
        """
        points, known = design.shape[1], precision > 0
        observed = np.zeros((known.sum(), len(values))) if draws is None else draws[known]
        values = np.hstack([values, observed.T])
        design = np.hstack([design, np.diag(np.sqrt(precision))[:, known]])
        size = np.linalg.norm(design, axis=1)
        size[size == 0] = 1.0
        left, singular, right = np.linalg.svd(design / size[:, None], full_matrices=False)
        if len(singular) < len(design) or (singular < 1e-13).any():
            raise DataError(
                f"cannot determine the {len(design)} terms of the trend from its "
                f"{points} points. Give more points, or fit a simpler trend."
            )
        root = left / singular / size[:, None]
        return cls(centre, root @ (right @ values.T), root, own=True)

    def complete(self, design: Floats, kriged: Kriged) -> tuple[Floats, Floats]:
        """Return the (targets, sets of values) predictions, and their variance."""
        sets = self.coefficients.shape[1]
        left = design - kriged.explained[:, sets:]
        # Unlike a matrix product, einsum starts no threads for so few terms.
        error = np.einsum("ij,jk->ik", left, self.root)
        prediction = kriged.explained[:, :sets] + np.einsum("ij,jk->ik", left, self.coefficients)
        return prediction, np.maximum(kriged.variance, 0) + np.einsum("ij,ij->i", error, error)
