"""The package's warning, and the errors that the plain-array layers raise."""

from typing import Literal

Role = Literal["values", "coordinate", "error", "covariates"]


class SpectralWarning(UserWarning):
    """A result was returned, but something about it deserves a look."""


class DataError(ValueError):
    """A series cannot be used as it is.

    The plain-array layers know no names. `problem` reads on from the name of the variable that
    plays `role`, and gives the cause and the remedy: "has 3 infinite values. Mask them ...".
    """

    def __init__(self, problem: str, role: Role = "values") -> None:
        super().__init__(problem, role)
        self.problem = problem
        self.role = role

    def __str__(self) -> str:
        return f"The record ({self.role}) {self.problem}"


class EmptySeriesError(DataError):
    """A series holds too little to fit. Among many series it gives NaN, and the rest go on."""


class ConstantSeriesError(EmptySeriesError):
    """A series has no spectrum. Among many series it is kriged to its value."""
