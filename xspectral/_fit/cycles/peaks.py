"""The sinusoids and lines of a record, with p-values against its smooth background."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspectral._base.caching import cached_property
from xspectral._base.points import Floats
from xspectral._fit.cycles.aliases import resolve_aliases
from xspectral._fit.cycles.detection import CycleSearch
from xspectral._fit.cycles.periodogram import Periodogram, level_at
from xspectral._fit.cycles.significance import Trials, against_estimate, against_truth
from xspectral._fit.cycles.sinusoids import Equations, Sinusoids, Solution, fit_sinusoids
from xspectral._fit.cycles.whitening import Whitened
from xspectral._model.refined import RefinedModel

LISTED = 0.05
"""Beyond the best, candidates are listed only if their p-value is below this."""
_MOST, _RUNNERS_UP = 128, 6
_BLOCKS = 64  # Of each level. More would make the expectation smoother, and the search slower.
_ORDINATES, _ROUNDS = 16, 6
_JITTER = 3.0  # Cycles in the record. Within this, an ensemble's sinusoids are one cycle, shifted.
_LEVELS = 2**15  # The threshold follows the level of the power at this many frequencies.
_FLANK = 24  # Ordinates. More would know the base of a line better, but stray further from it.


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
    """Of what `subtracted` leave."""
    subtracted: Solution
    aliases: Floats

    @cached_property
    def peaks(self) -> Peaks:
        """Most significant first."""
        table = np.hstack([self._sinusoids(self.solution, self.aliases), self._lines()])
        table = table[:, self.search.holds(table[0])]
        if self.search.record.segments == 1:
            table = np.hstack([table, self._best_remaining()])
        table = table[:, np.argsort(Peaks(*table).log_count, kind="stable")]
        if self.search.record.problem.options.ensemble:
            table = _merged(table, _JITTER * self.search.record.cycle)
        return Peaks(*table[:, (Peaks(*table).p_value < LISTED) | (np.arange(table.shape[1]) == 0)])

    @cached_property
    def density(self) -> Density:
        """The sinusoids are put back as peaks with no sidelobes, as in the CLEAN algorithm."""
        record, parts = self.search.record, [np.empty((3, 0))]
        # A line that is no peak is a part of the background.
        chance = self._line_counts > np.log(LISTED)
        for spectrum in self.spectra:
            grid, omega = spectrum.grid, spectrum.grid.omega
            background = record.background(omega) + record.lines(omega, chance)
            power = spectrum.power * (background + record.lines(omega, ~chance))
            # This width gives the height that the sinusoid has in the record's own periodogram.
            width = max(np.sqrt(2 * np.pi) * grid.segments / record.span, grid.step)
            sinusoids = self.subtracted.sinusoids.omega
            variances = self.subtracted.variance / record.passed(sinusoids)
            for centre, variance in zip(sinusoids, variances, strict=True):
                near = slice(*np.searchsorted(omega, centre + width * np.array([-12, 12])))
                shape = np.exp(-(((omega[near] - centre) / width) ** 2) / 2)
                power[near] += variance * shape / (np.sqrt(8 * np.pi) * width)
            knots = omega[:: len(omega) // _LEVELS + 1]
            level = np.interp(omega, knots, spectrum.level(knots))
            knots = np.geomspace(omega[0], omega[-1], 64)
            trials = Trials(spectrum.degrees, self.search.trials(knots).breadth / grid.segments)
            heights = against_estimate(trials.threshold(LISTED), record.leverage(knots))
            parts.append(
                np.array([omega, power, background * level * np.interp(omega, knots, heights)])
            )
        return Density(*np.hstack(parts))

    @cached_property
    def _line_counts(self) -> Floats:
        return np.array([self._line_count(*line[1:3]) for line in self.search.record.model.lines])

    def _sinusoids(self, solution: Solution, aliases: Floats) -> Floats:
        record, omega = self.search.record, solution.sinusoids.omega
        if not len(omega):
            return np.empty((len(Peaks._fields), 0))
        level = level_at(self.spectra, omega)
        fitted = (np.abs(omega[:, None] - self.model.sinusoids[:, 1]) < record.cycle).any(axis=1)
        height = against_truth(solution.height / level, record.leverage(omega), ~fitted)
        count, passed = self.search.trials(omega).log_count(height), record.passed(omega)
        seen = Peaks(*_describe(record, solution, level, aliases, count))
        error = seen.amplitude_error / np.sqrt(passed)
        return np.array(seen._replace(variance=seen.variance / passed, amplitude_error=error))

    def _lines(self) -> Floats:
        record, lines = self.search.record, self.search.record.model.lines
        if not len(lines) or not self.spectra:
            return np.empty((len(Peaks._fields), 0))
        sinusoids = self.solution.sinusoids.joined(lines[:, 1])
        own = Equations.of(record, sinusoids).solve()[len(self.solution.sinusoids) :]
        nothing = np.full(len(lines), np.nan)
        peaks = Peaks(*_describe(record, own, np.ones(len(lines)), nothing, self._line_counts))
        errors = np.linalg.norm(record.model.uncertainty[-lines.size :], axis=1).reshape(-1, 4)
        return np.array(
            peaks._replace(
                omega=lines[:, 1],
                omega_error=lines[:, 1] * errors[:, 1],
                variance=lines[:, 0],
                amplitude_error=np.sqrt(lines[:, 0] / 2) * errors[:, 0],
            )
        )

    def _best_remaining(self) -> Floats:
        """Slow ones may pass yet, once it is allowed that they raised their own background."""
        search, sinusoids = self.search, self.solution.sinusoids
        omega = search.candidates(sinusoids, self.spectra, _RUNNERS_UP)[0][:_RUNNERS_UP]
        if not len(omega):
            return np.empty((len(Peaks._fields), 0))
        equations = Equations.of(search.record, sinusoids.joined(omega))
        # Of maxima that are echoes of each other, one is kept.
        chosen = equations.select(len(sinusoids), np.append(0, (1 + search.bar(omega[1:])) / 2))
        solution = equations.keeping(chosen).solve()[len(sinusoids) :]
        inside = replace(
            solution.sinusoids, omega=np.clip(solution.sinusoids.omega, search.low, search.high)
        )
        return self._sinusoids(replace(solution, sinusoids=inside), np.full(len(inside), np.nan))

    def _line_count(self, centre: float, width: float) -> float:
        """Test a line against the higher of its two flanks: a filter's edge has only one."""
        holding = [k for k, s in enumerate(self.spectra) if s.grid.first <= centre <= s.grid.last]
        if not holding:
            return np.inf
        record, spectrum = self.search.record, self.spectra[holding[0]]
        ordinate = max(2 * np.pi / spectrum.duration, spectrum.grid.step)
        reach = width + ordinate / 2
        inner = min(3 * reach, centre / 3)
        outer = min(inner + max(4 * width, _FLANK * ordinate), 2 * centre / 3)
        around = np.abs(spectrum.grid.omega - centre) <= max(outer, reach)
        omega, broad = spectrum.grid.omega[around], record.model.lines[:, 2] >= width
        # A narrower line that stands on this one is no evidence for it.
        power = spectrum.power[around] * (record.background(omega) + record.lines(omega, broad))
        sides = [
            np.abs(omega - centre - side * (outer + inner) / 2) < (outer - inner) / 2
            for side in (-1, 1)
        ]
        flanks = [power[side].mean() for side in sides if side.any()]
        base = max([*flanks, *record.background(np.array([centre]))])
        near, known = power[np.abs(omega - centre) <= reach] / base, (outer - inner) / ordinate
        counts = []
        # As a sinusoid or as a hump, whichever is the less likely by chance.
        for height, count in (
            (near.max(initial=0), 1),
            (near.sum() / max(len(near), 1), 2 * reach / ordinate),
        ):
            trials = Trials(spectrum.degrees * count, self.search.trials(centre).breadth / count)
            counts.append(trials.log_count(against_truth(height, count / known)))
        return float(np.log(2) + np.min(counts))


def search_between(record: Whitened, low: float, high: float) -> CycleSearch:
    """Return the search that lists peaks."""
    return CycleSearch(record, low, high, LISTED, _MOST, _BLOCKS, _ORDINATES, _ROUNDS)


def fitted_sinusoids(record: Whitened, model: RefinedModel) -> Solution:
    """Return a model's sinusoids, with the coefficients that they have in a record."""
    return fit_sinusoids(
        record, Solution.none(len(record.spans)).sinusoids.joined(model.sinusoids[:, 1])
    )


def examine(search: CycleSearch, model: RefinedModel) -> Findings:
    """Search a record in memory for sinusoids, beginning from the model's."""
    solution = search.pruned(fitted_sinusoids(search.record, model))
    solution, spectra = search.extend(solution, search.scan(solution.sinusoids))
    resolved, aliases = resolve_aliases(search, solution, spectra)
    if resolved is not solution:
        spectra = search.scan(resolved.sinusoids)
    return Findings(search, model, resolved, spectra, resolved, aliases)


def examine_long(search: CycleSearch, model: RefinedModel, sinusoids: Sinusoids) -> Findings:
    """Search a record that is read anew at each pass, starting from its sample's sinusoids."""
    record, held = search.record, len(sinusoids)
    spectra = search.scan(sinusoids)
    omega, level = search.candidates(sinusoids, spectra, at_least=1)
    equations = Equations.of(record, sinusoids.joined(omega))
    chosen = equations.select(held, search.bar(omega) * level)
    solution = equations.keeping(chosen if len(chosen) else np.arange(min(len(omega), 1))).solve()
    aliases = np.full(len(solution.sinusoids), np.nan)
    if len(chosen) == held:
        return Findings(search, model, solution, spectra, solution[:held], aliases)
    return Findings(search, model, solution, search.scan(solution.sinusoids), solution, aliases)


def _describe(
    record: Whitened, solution: Solution, level: Floats, aliases: Floats, log_count: Floats
) -> Floats:
    """Return the rows of `Peaks`."""
    coefficients, omega = solution.sinusoids.coefficients, solution.sinusoids.omega
    # A sinusoid that the fit did not find is still in the background, and χ² shows by how much.
    inflation = level * min(solution.misfit / max(record.freedom - 3 * len(omega), 1), 1)
    squares = np.sum(coefficients**2, axis=2) + 1e-300
    along = np.einsum("sti,stij,stj->st", coefficients, solution.covariance, coefficients) / squares
    across = np.trace(solution.covariance, axis1=2, axis2=3) - along
    turns = (coefficients @ [1, -1j] / np.sqrt(squares)).mean(axis=0)
    scatter = -2 * np.log(np.clip(np.abs(turns), 1e-300, 1))
    own = inflation * np.mean(across / squares, axis=0) / record.degrees
    return np.array(
        Peaks(
            omega,
            solution.omega_error * np.sqrt(inflation),
            solution.variance,
            np.sqrt(inflation / np.mean(1 / along, axis=0) / record.degrees),
            np.angle(turns),
            np.minimum(np.sqrt(own + scatter * (len(coefficients) > 1)), np.pi),
            aliases,
            log_count,
        )
    )


def _merged(table: Floats, distance: float) -> Floats:
    """Give each peak's variance to a more significant one within `distance`, if there is one."""
    table = table.copy()
    peaks: list[int] = []
    omega, variance = Peaks(*table).omega, Peaks(*table).variance
    for peak in range(len(omega)):
        near = [other for other in peaks if abs(omega[other] - omega[peak]) < distance]
        if near:
            variance[near[0]] += variance[peak]
        else:
            peaks.append(peak)
    return table[:, peaks]
