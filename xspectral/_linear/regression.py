"""Generalised least squares, from the products of whitened columns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats, Integers, Points
from xspectral._base.threads import Map
from xspectral._linear.blocks import Layout
from xspectral._linear.whitener import Columns, Whitener
from xspectral._model.interface import Model


def inverse(matrices: Floats) -> Floats:
    """Invert positive matrices whose rows differ vastly in size, and may be nearly dependent."""
    if matrices.shape[-1] == 1:  # As for a constant mean, which most records have.
        return 1 / np.maximum(matrices, 1e-200)
    size = np.sqrt(np.maximum(matrices.diagonal(0, -2, -1), 1e-200))
    sizes = size[..., :, None] * size[..., None, :]
    return np.linalg.inv(matrices / sizes + 1e-13 * np.eye(size.shape[-1])) / sizes


def eliminated(products: Floats, columns: Integers) -> Floats:
    """Return the products of what a regression on some of the columns leaves of each."""
    if not len(columns):
        return products
    own = inverse(products[..., columns[:, None], columns])
    return products - products[..., :, columns] @ (own @ products[..., columns, :])


def sums_from(values: Floats) -> Floats:
    """Return the sum from each point to the last: the product with a step there."""
    return values[::-1].cumsum(axis=0)[::-1]


class Residual(NamedTuple):
    """What a regression leaves."""

    coefficients: Floats
    values: Floats
    weighted: Floats
    """Q `values`."""


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression of one series on the terms of its trend, and on steps."""

    whitener: Whitener
    design: Floats
    """Shape (points, terms)."""
    steps: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    """The first point after each step."""

    def columns(self, points: Integers) -> Floats:
        return np.hstack([self.design[points], points[:, None] >= self.steps])

    @cached_property
    def weighted_design(self) -> Floats:
        """Q `design`."""
        columns = list(map(self.whitener.solve, self.design.T))
        return np.reshape(columns, (-1, len(self.design))).T

    @cached_property
    def information(self) -> Floats:
        """Of the terms and then of the steps."""
        if len(self.steps):
            return self.whitener.products(self.columns)
        return self.design.T @ self.weighted_design

    @cached_property
    def covariance(self) -> Floats:
        return inverse(self.information)

    def scores(self, weighted: Floats) -> Floats:
        """Return the products of the columns with some values, given Q times those."""
        of_terms = weighted @ self.design
        return np.append(of_terms, sums_from(weighted)[self.steps]) if len(self.steps) else of_terms

    def fitted(self, coefficients: Floats) -> Floats:
        terms, changes = self.design.shape[1], np.zeros(len(self.design))
        changes[self.steps] = coefficients[terms:]
        return self.design @ coefficients[:terms] + np.cumsum(changes)

    def residual(self, values: Floats) -> Residual:
        coefficients, left = np.zeros(len(self.covariance)), values
        weighted = self.whitener.solve(left)
        # A step far larger than the noise leaves rounding that a second pass removes.
        for _ in range(2 if len(self.steps) else len(coefficients) > 0):
            change = self.covariance @ self.scores(weighted)
            coefficients, left = coefficients + change, left - self.fitted(change)
            if len(self.steps):
                weighted = self.whitener.solve(left)
            else:
                weighted = weighted - self.weighted_design @ change
        return Residual(coefficients, left, weighted)

    def products(self, others: Columns) -> Floats:
        """Return those of what the regression leaves of some other columns."""
        products = self.whitener.products(lambda at: np.hstack([self.columns(at), others(at)]))
        own = self.design.shape[1] + len(self.steps)
        return eliminated(products, np.arange(own))[own:, own:]


def regression_under(
    model: Model,
    points: Points,
    layout: Layout,
    design: Floats,
    map: Map = map,
    most_noise: float = np.inf,
) -> Regression:
    """Return that of some points under a model with no local scales."""
    noise = min(model.nugget, most_noise) + points.known
    return Regression(Whitener.of(layout, model.kernel, points, noise, map), design)
