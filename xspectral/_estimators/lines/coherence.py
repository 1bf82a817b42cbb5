"""Whether a crowd of tones is one cycle that wanders.

Any narrow peak can be fitted by enough tones. Whittle's likelihood of the ordinates around them
says cheaply whether a line describes them better.
"""

import numpy as np
from numpy.typing import NDArray

from xspectral._base.points import Floats, Integers
from xspectral._estimators.lines.periodogram import Periodogram
from xspectral._estimators.lines.tones import Solution
from xspectral._estimators.lines.whitening import Whitened

_NEIGHBOURING = 5.0  # Cycles in the record. Tones this close belong to one crowd.
_DOMINANT = 0.85  # A tone with this share of a line's variance stays a tone.
_SURROUNDINGS = 10.0  # Cycles in the record, on each side of a crowd.
_WIDTHS = np.geomspace(0.4, 12, 12)  # Half-widths that are tried, in cycles in the record.
_TONE_COST = 4.0  # In log-likelihood, beyond the log of its height.
_LINE_COST = 7.0  # In log-likelihood, for its four parameters.


def split_wandering(
    record: Whitened, solution: Solution, spectra: list[Periodogram]
) -> tuple[NDArray[np.bool_], Floats]:
    """Say which tones stay coherent, and return lines in place of the others."""
    omega = solution.tones.omega
    coherent, lines, order = np.ones(len(omega), bool), [], np.argsort(omega)
    breaks = np.flatnonzero(np.diff(omega[order]) > _NEIGHBOURING * record.cycle) + 1
    for crowd in np.split(order, breaks) if len(omega) else ():
        holding = [s for s in spectra if s.grid.first <= omega[crowd[0]] <= s.grid.last]
        if holding and (line := _line(record, solution, crowd, holding[0])) is not None:
            coherent[crowd] = False
            lines.append(line)
    return coherent, np.reshape(lines, (-1, 4))


def _line(
    record: Whitened, solution: Solution, crowd: Integers, spectrum: Periodogram
) -> Floats | None:
    """Return the line that best replaces some tones, if it is more probable than they are."""
    omega, variance, grid = solution.tones.omega[crowd], solution.variance[crowd], spectrum.grid
    centre = np.average(omega, weights=variance)
    information = spectrum.information_at(centre)
    # Close tones hide each other's heights, but not their variances.
    height = np.maximum(solution.height[crowd], variance * information / 2)
    ends = omega[[0, -1]] + _SURROUNDINGS * record.cycle * np.array([-1, 1])
    index = np.arange(*np.clip((ends - grid.first) // grid.step, 0, grid.size).astype(int))
    power, offset = spectrum.power[index], grid.first + grid.step * index - centre
    share = min(grid.step * spectrum.duration / (2 * np.pi), 1)  # Of an independent ordinate.
    total = height.sum() + share * max(np.sum(power - 1), 0)
    if height.max() > _DOMINANT * total:
        return None
    width = _WIDTHS[:, None] * record.cycle
    summit = 2 * total / (spectrum.duration * width)
    around, own = (1 + summit / (1 + (at / width) ** 2) for at in (offset, omega - centre))
    as_line = share * np.sum(np.log(around) + power / around, axis=1) + np.sum(height / own, axis=1)
    # What is left high may be a tone that is yet to be found.
    left = np.minimum(power, np.log(np.maximum(power, 1)) + _TONE_COST)
    as_tones = share * left.sum() + np.sum(np.log(height) + 1)
    frequencies = np.sum(np.log(_NEIGHBOURING * np.sqrt(record.degrees * height)))
    if record.degrees * (as_tones - as_line.min()) + frequencies < _LINE_COST:
        return None
    # Close tones interfere, so their variances do not add.
    waves = solution.tones.coefficients[:, crowd] @ [1, -1j]
    overlap = np.sinc((omega - omega[:, None]) / record.cycle)
    whole = (
        np.mean(np.sum((waves @ overlap) * waves.conj(), axis=1).real) / 2 * total / height.sum()
    )
    return np.array([whole, centre, min(width[as_line.argmin(), 0], centre / 5), 1 / centre])
