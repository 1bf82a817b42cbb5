"""The sinusoids and lines of a record, with p-values against its smooth background."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._fit.cycles.detection import FEW, SIDELOBES, CycleSearch
from xspectral._fit.cycles.periodogram import OVERSAMPLING, Periodogram, level_at
from xspectral._fit.cycles.significance import against_estimate, against_truth, log_count, threshold
from xspectral._fit.cycles.sinusoids import Equations, Solution, fit_sinusoids
from xspectral._fit.cycles.whitening import Whitened
from xspectral._model.refined import RefinedModel

LISTED = 0.05
"""Beyond the best, candidates are listed only if their p-value is below this."""
_MOST, _ORDINATES, _ROUNDS = 128, 16, 6
_BLOCKS = 64  # Of each level. More would make the expectation smoother, and the search slower.
_FLANK = 24  # Ordinates. More would know the base of a line better, but stray further from it.
_RANGE_ODDS = 1e4  # For a frequency in the range that was asked for, over an alias outside.


class Peaks(NamedTuple):
    """Each is amplitude * cos(ωx + phase), with x from the centre of its series."""

    omega: Floats
    omega_error: Floats
    variance: Floats
    amplitude_error: Floats
    phase: Floats
    phase_error: Floats
    alias: Floats
    """Another angular frequency that is about as likely, or NaN."""
    log_count: Floats
    """The log of the number of such peaks that the background alone would give in the range."""

    @property
    def p_value(self) -> Floats:
        return -np.expm1(-np.exp(np.minimum(self.log_count, 50)))


class Density(NamedTuple):
    """A periodogram in the units of the model's spectrum."""

    omega: Floats
    power: Floats
    threshold: Floats


@dataclass(frozen=True)
class Findings:
    """What a search found."""

    search: CycleSearch
    model: RefinedModel
    """As fitted, with its sinusoids."""
    solution: Solution
    spectra: list[Periodogram]
    """Of what the sinusoids leave."""
    alias: float = np.nan
    """Of the highest sinusoid, if one is about as likely."""

    @cached_property
    def peaks(self) -> Peaks:
        """Most significant first."""
        record = self.search.record
        table = np.hstack([self._sinusoids(), self._lines()]) if self.spectra else _no_peaks()
        table = table[:, self.search.holds(table[0])]
        table = table[:, np.argsort(Peaks(*table).log_count, kind="stable")]
        peaks, rank = Peaks(*table), np.arange(table.shape[1])
        listed = (peaks.p_value < LISTED) | (rank == 0)
        if record.problem.options.ensemble and len(rank):
            # The members shift a cycle, so the best peak takes the variance of those beside it.
            near = np.abs(peaks.omega - peaks.omega[:, None]) < SIDELOBES * record.cycle
            peaks.variance[:] = np.bincount(near.argmax(axis=1), peaks.variance, len(rank))
            listed &= near.argmax(axis=1) == rank
        return Peaks(*table[:, listed])

    @cached_property
    def density(self) -> Density:
        """The sinusoids are put back as peaks with no sidelobes, as in the CLEAN algorithm."""
        record, parts = self.search.record, [np.empty((3, 0))]
        sinusoids = self.solution.sinusoids.omega
        variances = self.solution.variance / record.passed(sinusoids)
        # A line that is no peak is a part of the background.
        chance = self._line_counts > np.log(LISTED)
        for spectrum in self.spectra:
            grid, omega = spectrum.grid, spectrum.grid.omega
            background = record.background(omega) + record.lines(omega, chance)
            power = spectrum.power * (background + record.lines(omega, ~chance))
            # This width gives the height that the sinusoid has in the record's own periodogram.
            width = max(np.sqrt(2 * np.pi) * grid.segments / record.span, grid.step)
            for centre, variance in zip(sinusoids, variances, strict=True):
                near = slice(*np.searchsorted(omega, centre + width * np.array([-12, 12])))
                shape = np.exp(-(((omega[near] - centre) / width) ** 2) / 2)
                power[near] += variance * shape / (np.sqrt(8 * np.pi) * width)
            knots = omega[::OVERSAMPLING]
            heights = threshold(
                LISTED, spectrum.degrees, self.search.breadth(knots) / grid.segments
            )
            heights = against_estimate(heights, record.leverage(knots)) * spectrum.level(knots)
            parts.append(np.array([omega, power, background * np.interp(omega, knots, heights)]))
        return Density(*np.hstack(parts))

    @cached_property
    def _line_counts(self) -> Floats:
        return np.array([self._line_count(*line[1:3]) for line in self.search.record.model.lines])

    def _sinusoids(self) -> Floats:
        """Fit them once more, with the best of the maxima that are left.

        Slow ones may pass yet, once it is allowed that they raised their own background.
        """
        search, record, held = self.search, self.search.record, self.solution.sinusoids
        omega = search.candidates(held, self.spectra, FEW if record.segments == 1 else 1)
        if not len(held) + len(omega):
            return _no_peaks()
        bars = search.known_bar(omega)
        bars[:1] *= search.holds(held.omega).any()  # The best is listed, however low.
        equations = Equations.of(record, held.joined(omega))
        solution = equations.keeping(equations.select(len(held), bars)).solve()
        omega = solution.sinusoids.omega
        omega[len(held) :] = np.clip(omega[len(held) :], search.low, search.high)
        # Among gaps a high sinusoid lifts its surroundings, so their level is taken without it.
        high = (solution.height > search.bar(omega))[len(held) :].any()
        level = level_at(search.scan(solution.sinusoids) if high else self.spectra, omega)
        fitted = (np.abs(omega[:, None] - self.model.sinusoids[:, 1]) < record.cycle).any(axis=1)
        height = against_truth(solution.height / level, record.leverage(omega), ~fitted)
        count = log_count(height, record.degrees, search.breadth(omega))
        peaks = _describe(record, solution, level, count)
        if len(held):
            peaks.alias[self.solution.height.argmax()] = self.alias
        passed = record.passed(omega)
        error = peaks.amplitude_error / np.sqrt(passed)
        return np.array(peaks._replace(variance=peaks.variance / passed, amplitude_error=error))

    def _lines(self) -> Floats:
        record, held = self.search.record, self.solution.sinusoids
        if not len(lines := record.model.lines):
            return _no_peaks()
        variance, omega = lines.T[:2]
        own = Equations.of(record, held.joined(omega)).solve()[len(held) :]
        errors = np.linalg.norm(record.model.uncertainty[-lines.size :], axis=1).reshape(-1, 4)
        sizes = omega, omega * errors[:, 1], variance, np.sqrt(variance / 2) * errors[:, 0]
        return np.array([*sizes, *_describe(record, own, 1.0, self._line_counts)[len(sizes) :]])

    def _line_count(self, centre: float, width: float) -> float:
        """Test a line's mean power against the higher of its flanks: a filter's edge has one."""
        spectrum = next((s for s in self.spectra if s.grid.first <= centre <= s.grid.last), None)
        if spectrum is None:
            return np.inf
        record, ordinate = self.search.record, spectrum.grid.step / spectrum.share
        reach = width + ordinate / 2
        inner = min(3 * reach, centre / 3)
        outer = min(inner + max(4 * width, _FLANK * ordinate), 2 * centre / 3)
        omega = centre + np.linspace([-reach, -outer, inner], [reach, -inner, outer], 1024).ravel()
        # A narrower line that stands on this one is no evidence for it.
        model = record.background(omega) + record.lines(omega, record.model.lines[:, 2] >= width)
        top, *flanks = (spectrum.at(omega) * model).reshape(-1, 3).mean(axis=0)
        base, count = max(*flanks, *record.background(np.array([centre]))), 2 * reach / ordinate
        height = against_truth(top / base, 2 * reach / (outer - inner))
        return log_count(height, spectrum.degrees * count, self.search.breadth(centre) / count)


def examine(
    record: Whitened, model: RefinedModel, start: Solution, between: tuple[float, float]
) -> Findings:
    """Search a record `between` two frequencies, from the model's sinusoids as they `start`."""
    search = CycleSearch(record, *between, LISTED, _MOST, _BLOCKS, _ORDINATES, _ROUNDS)
    if record.segments > 1:  # It is read anew at each pass, so the listing's one round must do.
        return Findings(search, model, start, search.scan(start.sinusoids))
    solution = search.pruned(start)
    solution, spectra = search.extend(solution, search.scan(solution.sinusoids))
    return _at_best_alias(Findings(search, model, solution, spectra))


def _at_best_alias(found: Findings) -> Findings:
    """Move the highest sinusoid to the alias that fits best, and name one about as likely."""
    search, record, sinusoids = found.search, found.search.record, found.solution.sinusoids
    if not len(sinusoids):
        return found
    own = np.arange(len(sinusoids)) == found.solution.height.argmax()
    others, before = sinusoids[~own], search.scan(sinusoids[~own])
    omega = search.candidates(others, before, FEW)
    # An alias loses most of its power when the sinusoid is taken out.
    shown, left = (sum((s.at(omega) for s in each), 0 * omega) for each in (before, found.spectra))
    omega = omega[(left < shown / 2) & (np.abs(omega - sinusoids.omega[own]) > record.cycle)][:FEW]
    if not len(omega):
        return found
    equations = Equations.of(record, others.joined(np.append(sinusoids.omega[own], omega)))
    fits = [
        equations.keeping(np.r_[: len(others), len(others) + k]).solve()
        for k in range(len(omega) + 1)
    ]
    omega, misfit = np.transpose([(fit.sinusoids.omega[-1], fit.misfit) for fit in fits])
    # Where the background has taken up the sinusoid's variance, χ² is too small by one factor.
    cost = misfit / np.clip(misfit.min() / record.freedom(len(sinusoids)), 1e-12, 1) / 2
    # Of exact aliases, the slowest in the range is taken.
    cost += np.log(_RANGE_ODDS) * ~search.holds(omega) + 0.5 * omega / search.high
    best, second = np.argsort(cost)[:2]
    alias = omega[second] if cost[best] - cost[second] > np.log(LISTED) else np.nan
    solution = fit_sinusoids(record, fits[best].sinusoids) if best else found.solution
    spectra = search.scan(solution.sinusoids) if best else found.spectra
    return Findings(search, found.model, solution, spectra, alias)


def _describe(record: Whitened, solution: Solution, level: Floats | float, count: Floats) -> Peaks:
    coefficients, omega = solution.sinusoids.coefficients, solution.sinusoids.omega
    # A sinusoid that the fit did not find is still in the background, and χ² shows by how much.
    inflation = level * min(solution.misfit / record.freedom(len(omega)), 1)
    squares = np.sum(coefficients**2, axis=2) + 1e-300
    along = np.einsum("sti,stij,stj->st", coefficients, solution.covariance, coefficients) / squares
    across = np.trace(solution.covariance, axis1=2, axis2=3) - along
    turns = (coefficients @ [1, -1j] / np.sqrt(squares)).mean(axis=0)
    scatter = -2 * np.log(np.clip(np.abs(turns), 1e-300, 1))
    own = inflation * np.mean(across / squares, axis=0) / record.degrees
    return Peaks(
        omega,
        solution.omega_error * np.sqrt(inflation),
        solution.variance,
        np.sqrt(inflation / np.mean(1 / along, axis=0) / record.degrees),
        np.angle(turns),
        np.minimum(np.sqrt(own + scatter * (len(coefficients) > 1)), np.pi),
        np.full(len(omega), np.nan),
        count,
    )


def _no_peaks() -> Floats:
    return np.empty((len(Peaks._fields), 0))
