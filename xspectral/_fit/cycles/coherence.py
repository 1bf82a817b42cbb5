"""Whether a crowd of sinusoids is one cycle that wanders.

Any narrow peak can be fitted by enough sinusoids. Whittle's likelihood of the ordinates around them
says cheaply whether a line describes them better.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats, Integers
from xspectral._fit.cycles.periodogram import Periodogram
from xspectral._fit.cycles.sinusoids import Solution
from xspectral._fit.cycles.whitening import Whitened

# Distances, in cycles in the record.
_NEIGHBOURING = 6.0  # Sinusoids this close belong to one crowd.
_RESOLVED, _CLUMP = (
    2.0,
    1.3,
)  # Two cycles lie further apart, and the sinusoids of each this near to it.
_SURROUNDINGS = 10.0  # On each side of a crowd.
_WIDTHS = np.geomspace(0.4, 12, 12)  # The half-widths that are tried.

_DOMINANT = 0.85  # A sinusoid with this share of a line's variance stays a sinusoid.
_SINUSOID_COST = 4.0  # In log-likelihood, beyond the log of its height.
_LINE_COST = 7.0  # Likewise, for its four parameters.


def occam_cost(height: Floats, degrees: int) -> float:
    """Return what free coefficients and frequencies of some sinusoids cost in log evidence."""
    height = np.maximum(height, 1)
    frequencies = np.log(_NEIGHBOURING * np.sqrt(degrees * height))
    return float(np.sum(degrees * (np.log(height) + 1) + frequencies))


def split_wandering(
    record: Whitened, solution: Solution, spectra: list[Periodogram]
) -> tuple[NDArray[np.bool_], Floats]:
    """Say which sinusoids stay coherent, and return lines in place of the others."""
    omega = solution.sinusoids.omega
    coherent, lines, order = np.ones(len(omega), bool), [], np.argsort(omega)
    breaks = np.flatnonzero(np.diff(omega[order]) > _NEIGHBOURING * record.cycle) + 1
    for members in np.split(order, breaks) if len(omega) else ():
        for spectrum in (s for s in spectra if s.grid.first <= omega[members[0]] <= s.grid.last):
            for part in _Crowd(solution[members], spectrum, record).parts():
                if (line := _Crowd(solution[members[part]], spectrum, record).line()) is not None:
                    coherent[members[part]] = False
                    lines.append(line)
    return coherent, np.reshape(lines, (-1, 4))


@dataclass(frozen=True)
class _Crowd:
    """Sinusoids in rising order, and the periodogram of what they leave."""

    solution: Solution
    spectrum: Periodogram
    record: Whitened

    @property
    def omega(self) -> Floats:
        return self.solution.sinusoids.omega

    @cached_property
    def centre(self) -> float:
        return float(np.average(self.omega, weights=self.solution.variance))

    @cached_property
    def height(self) -> Floats:
        # Close sinusoids hide each other's heights, but not their variances.
        alone = self.solution.variance * self.spectrum.information_at(self.centre) / 2
        return np.maximum(self.solution.height, alone)

    @cached_property
    def surroundings(self) -> tuple[Floats, Floats, float]:
        """Frequencies, their power, and the share of an independent ordinate that each has."""
        grid = self.spectrum.grid
        ends = self.omega[[0, -1]] + _SURROUNDINGS * self.record.cycle * np.array([-1, 1])
        index = np.arange(*np.clip((ends - grid.first) // grid.step, 0, grid.size).astype(int))
        share = min(grid.step * self.spectrum.duration / (2 * np.pi), 1)
        return grid.first + grid.step * index, self.spectrum.power[index], share

    @cached_property
    def total(self) -> float:
        """The heights, and the excess power around them."""
        _, power, share = self.surroundings
        return float(self.height.sum() + share * max(np.sum(power - 1), 0))

    def parts(self) -> list[Integers]:
        """Halve the crowd if nearly all of it lies in two places, as one line seldom would."""
        omega, height, cycle = self.omega, self.height, self.record.cycle
        far = np.abs(omega - omega[height.argmax()]) > _RESOLVED * cycle
        places = omega[[height.argmax(), (height * far).argmax()]]
        close = np.abs(omega - places[:, None]).min(axis=0) < _CLUMP * cycle
        two = far.any() and height[close].sum() > _DOMINANT * self.total
        return np.split(np.arange(len(omega)), [np.sum(omega < places.mean())] if two else [])

    def line(self) -> Floats | None:
        """Return the line that best replaces the sinusoids, if it is more probable than they."""
        height, total, centre, record = self.height, self.total, self.centre, self.record
        if height.max() > _DOMINANT * total:
            return None
        (beside, power, share), width = self.surroundings, _WIDTHS[:, None] * record.cycle
        maximum = 2 * total / (self.spectrum.duration * width)
        around, own = (
            1 + maximum / (1 + ((at - centre) / width) ** 2) for at in (beside, self.omega)
        )
        as_line = share * (np.log(around) + power / around).sum(axis=1) + (height / own).sum(axis=1)
        # What is left high may be a sinusoid that is yet to be found.
        left = np.minimum(power, np.log(np.maximum(power, 1)) + _SINUSOID_COST)
        gain = record.degrees * (share * left.sum() - as_line.min())
        if gain + occam_cost(height, record.degrees) < _LINE_COST:
            return None
        # Close sinusoids interfere, so their variances do not add.
        waves = self.solution.sinusoids.coefficients @ [1, -1j]
        overlap = np.sinc((self.omega - self.omega[:, None]) / record.cycle)
        variance = np.mean(np.sum((waves @ overlap) * waves.conj(), axis=1).real) / 2
        best = min(width[as_line.argmin(), 0], centre / 5)
        return np.array([variance * total / height.sum(), centre, best, 1 / centre])
