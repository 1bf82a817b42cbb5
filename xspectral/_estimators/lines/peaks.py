"""The tones and lines of a record, with p-values against its smooth background."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xspectral._base.points import Floats
from xspectral._estimators.lines.aliases import resolve_aliases
from xspectral._estimators.lines.detection import Search
from xspectral._estimators.lines.periodogram import Periodogram, level_at
from xspectral._estimators.lines.significance import Trials
from xspectral._estimators.lines.tones import Equations, Solution, Tones, fit_tones
from xspectral._estimators.lines.whitening import Whitened
from xspectral._model.refined import RefinedModel

LISTED = 0.05
"""Beyond the best, candidates are listed only if their p-value is below this."""
_MOST = 128
_BLOCKS = 64  # Of each level. More would make the expectation smoother, and the search slower.
_ORDINATES = 2**22
_JITTER = 3.0  # Cycles in the record. Within this, an ensemble's tones are one cycle, shifted.
_SADDLE = np.geomspace(1e-4, 0.3, 48)  # Where a line's flanks are read, in parts of its frequency.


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

    search: Search
    model: RefinedModel
    """As fitted, with its tones."""
    solution: Solution
    spectra: list[Periodogram]
    """Of what `subtracted` leave."""
    subtracted: Solution
    aliases: Floats

    @cached_property
    def peaks(self) -> Peaks:
        """Most significant first."""
        table = np.hstack([self._tones(self.solution, self.aliases), self._lines()])
        table = table[:, self.search.holds(table[0])]
        if not (Peaks(*table).p_value < LISTED).any():
            table = np.hstack([table, self._best_remaining()])
        table = table[:, np.argsort(Peaks(*table).log_count, kind="stable")]
        if self.search.record.problem.options.ensemble:
            table = _merged(table, _JITTER * self.search.record.cycle)
        return Peaks(*table[:, (Peaks(*table).p_value < LISTED) | (np.arange(table.shape[1]) == 0)])

    @cached_property
    def density(self) -> Density:
        """The tones are put back as peaks with no sidelobes, as in the CLEAN algorithm."""
        record, parts = self.search.record, [np.empty((3, 0))]
        for spectrum in self.spectra:
            grid, omega = spectrum.grid, spectrum.grid.omega
            background = record.background(omega)
            power = spectrum.power * (background + record.lines(omega))
            # This width gives the height that the tone has in the record's own periodogram.
            width = max(np.sqrt(2 * np.pi) * grid.segments / record.span, grid.step)
            for centre, variance in zip(
                self.subtracted.tones.omega, self.subtracted.variance, strict=True
            ):
                near = slice(*np.searchsorted(omega, centre + width * np.array([-12, 12])))
                shape = np.exp(-(((omega[near] - centre) / width) ** 2) / 2)
                power[near] += variance * shape / (np.sqrt(8 * np.pi) * width)
            breadth = (grid.last - grid.first) * record.spread / grid.segments
            trials = Trials(spectrum.degrees, len(self.spectra) * breadth)
            parts.append(np.array([omega, power, background * trials.threshold(LISTED)]))
        return Density(*np.hstack(parts))

    def _tones(self, solution: Solution, aliases: Floats) -> Floats:
        record, omega = self.search.record, solution.tones.omega
        level = level_at(self.spectra, omega)
        # The background was fitted without its own tones, and so may be too low beside them.
        fitted = (np.abs(omega[:, None] - self.model.tones[:, 1]) < record.cycle).any(axis=1)
        height = self._discounted(solution.height / level, omega, fitted, record.degrees)
        return _describe(record, solution, level, aliases, self.search.trials.log_count(height))

    def _lines(self) -> Floats:
        """Test each line against the higher of its two flanks: a filter's edge has only one."""
        record = self.search.record
        lines, counts = record.model.lines, []
        if not len(lines) or not self.spectra:
            return np.empty((len(Peaks._fields), 0))
        omega, power, _ = self.density
        for _, centre, width, _ in lines:
            flanks = centre * (1 + np.outer([-1, 1], _SADDLE)).ravel()
            flanks = record.background(flanks) + record.lines(flanks)
            base = max(flanks.reshape(2, -1).min(axis=1).max(), *record.background(centre[None]))
            spectrum = [s for s in self.spectra if s.grid.first <= centre or s is self.spectra[0]][
                -1
            ]
            reach = width + max(record.cycle / 2, spectrum.grid.step)
            near = power[np.abs(omega - centre) <= reach] / base
            ordinates = max(reach * spectrum.duration / np.pi, 1)
            # As a tone, or as a hump, whichever is the less likely by chance.
            tests = [(near.max(initial=0), 1), (near.sum() / max(len(near), 1), ordinates)]
            each = []
            for height, count in tests:
                trials = Trials(spectrum.degrees * count, self.search.trials.breadth / count)
                each.append(
                    trials.log_count(self._discounted(height, centre[None], True, trials.degrees))
                )
            counts.append(np.log(2) + np.min(each))
        tones = self.solution.tones.joined(lines[:, 1])
        own = Equations.of(record, tones).solve()[len(self.solution.tones) :]
        nothing = np.full(len(lines), np.nan)
        peaks = Peaks(*_describe(record, own, np.ones(len(lines)), nothing, np.array(counts)))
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
        search, tones = self.search, self.solution.tones
        omega = search.candidates(tones, self.spectra, 1.0)[0][:1]
        if not len(omega):
            return np.empty((len(Peaks._fields), 0))
        solution = Equations.of(search.record, tones.joined(omega)).solve()[len(tones) :]
        solution = replace(
            solution,
            tones=replace(
                solution.tones, omega=np.clip(solution.tones.omega, search.low, search.high)
            ),
        )
        return self._tones(solution, np.array([np.nan]))

    def _discounted(self, height: Floats, omega: Floats, where: Any, degrees: float) -> Floats:
        """Lower heights to those that would be as rare if the background were known exactly."""
        smooth = self.model.background
        error = (
            smooth.log_error(omega) * smooth.spectrum(omega) / self.search.record.background(omega)
        )
        spread = degrees * np.clip(error * where, 1e-6, 1) ** 2
        return 1 + np.log1p(spread * np.maximum(height - 1, 0)) / spread


def search_between(record: Whitened, low: float, high: float) -> Search:
    """Return the search that lists peaks."""
    return Search(record, low, high, LISTED, _MOST, _BLOCKS, _ORDINATES)


def fitted_tones(record: Whitened, model: RefinedModel) -> Solution:
    """Return a model's tones, with the coefficients that they have in a record."""
    return fit_tones(record, Solution.none(len(record.spans)).tones.joined(model.tones[:, 1]))


def examine(search: Search, model: RefinedModel) -> Findings:
    """Search a record in memory for tones, beginning from the model's."""
    solution = search.pruned(fitted_tones(search.record, model))
    solution, spectra = search.extend(solution, search.scan(solution.tones))
    resolved, aliases = resolve_aliases(search, solution)
    if resolved is not solution:
        spectra = search.scan(resolved.tones)
    return Findings(search, model, resolved, spectra, resolved, aliases)


def examine_long(search: Search, model: RefinedModel, tones: Tones) -> Findings:
    """Search a record that is read anew at each pass, beginning from the tones of its sample."""
    record, held = search.record, len(tones)
    spectra = search.scan(tones)
    omega, level = search.candidates(tones, spectra, 1.0)
    equations = Equations.of(record, tones.joined(omega))
    chosen = equations.select(held, search.bar * level)
    solution = equations.keeping(chosen if len(chosen) else np.arange(min(len(omega), 1))).solve()
    aliases = np.full(len(solution.tones), np.nan)
    return Findings(search, model, solution, spectra, solution[:held], aliases)


def _describe(
    record: Whitened, solution: Solution, level: Floats, aliases: Floats, log_count: Floats
) -> Floats:
    """Return the rows of `Peaks`."""
    coefficients, omega = solution.tones.coefficients, solution.tones.omega
    # A tone that the fit did not find is still in the background, and χ² shows by how much.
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
