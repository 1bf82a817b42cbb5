"""Bands and components of simulated records, beside the best possible and beside the peers.

    python benchmarks/parts.py [bands] [seasons] [speed] [--runs 12]

`bands` sets `filter` beside the dense Wiener filter under the true spectrum, and beside linear
interpolation followed by SciPy's Butterworth filter. `seasons` sets `decompose` beside STL on the
interpolated record. The exit status is 1 if a goal is missed.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import xarray as xr
from scipy import linalg, signal

import xspectral

FINE, LENGTH, POINTS, NOISE = 0.125, 1000, 1000, 0.15
GRID = np.arange(0, 4 * LENGTH, FINE)
FREQUENCY = np.fft.rfftfreq(len(GRID), FINE)
SPECTRA = {
    "Red": 1 / (1 + (FREQUENCY / 0.01) ** 2),
    "Peaked": 1 / (1 + (FREQUENCY / 0.02) ** 2) + 4 / (1 + ((FREQUENCY - 0.06) / 0.004) ** 2),
    "Smooth": 1 / (1 + (FREQUENCY / 0.06) ** 2) ** 3,
}
BANDS = {"low": (0, 0.03), "band": (0.03, 0.1), "high": (0.1, np.inf)}
SAMPLINGS = {
    "random": lambda rng: rng.uniform(0, LENGTH, POINTS),
    "even with gaps": lambda rng: np.flatnonzero(np.repeat(rng.random(50) > 0.2, LENGTH // 50)),
    "in bursts": lambda rng: rng.uniform(0, LENGTH, (125, 1)) + rng.uniform(0, 3, (125, 8)),
    "thinning out": lambda rng: LENGTH * rng.random(POINTS) ** 2,
}
MOST_ERROR, COVERAGE, MOST_TIME, MOST_GROWTH = 1.1, (0.92, 0.98), 3, 12


def draw(rng, spectrum):
    """Return the transform of a record with this spectrum, scaled to a variance of one."""
    spectrum = spectrum / np.fft.irfft(spectrum)[0]
    return np.fft.rfft(rng.normal(size=len(GRID))) * np.sqrt(spectrum), spectrum


def butterworth(x, y, low, high):
    grid = np.arange(0, LENGTH, 0.5)
    edges, kind = (
        (high, "low") if not low else (low, "high") if high == np.inf else ((low, high), "band")
    )
    sections = signal.butter(8, edges, kind, fs=2, output="sos")
    return grid, signal.sosfiltfilt(sections, np.interp(grid, x, y))


def one_record(seed, spectrum, sampling):
    """Return, for each band, the squared errors of ours, the best and SciPy's, and our coverage."""
    rng = np.random.default_rng(seed)
    transform, spectrum = draw(rng, spectrum)
    rows, at = np.unique((np.ravel(sampling(rng)) / FINE).astype(int)), np.arange(0, 8 * LENGTH, 13)
    y = np.fft.irfft(transform)[rows] + NOISE * rng.normal(size=len(rows))
    matrix = np.fft.irfft(spectrum)[np.abs(rows[:, None] - rows)] + NOISE**2 * np.eye(len(rows))
    weights = linalg.solve(matrix, y, assume_a="pos")
    fit, found = xspectral.fit_yz(xr.DataArray(y, {"x": GRID[rows]})), []
    for low, high in BANDS.values():
        passed = (low <= FREQUENCY) & (high > FREQUENCY)
        truth, ours = np.fft.irfft(transform * passed)[at], fit.filter(GRID[at], low, high)
        best = np.fft.irfft(spectrum * passed)[np.abs(at[:, None] - rows)] @ weights
        peer = np.interp(GRID[at], *butterworth(GRID[rows], y, low, high))
        errors = np.square([ours["prediction"] - truth, best - truth, peer - truth])
        found.append([*errors.mean(axis=1), np.mean(errors[0] < 1.96**2 * ours["variance"].values)])
    return found


def bands(runs):
    print("| Spectrum | Sampling | Error over the best | SciPy's | Coverage |\n" + "|---" * 5 + "|")
    met = True
    for name, spectrum in SPECTRA.items():
        for pattern, sampling in SAMPLINGS.items():
            each = [one_record(seed, spectrum, sampling) for seed in range(runs)]
            ours, best, peer, coverage = np.mean(each, axis=0).T
            columns = [
                (np.sqrt(ours / best), ".2f"),
                (np.sqrt(peer / best), ".1f"),
                (coverage, ".0%"),
            ]
            print(f"| {name} | {pattern} | {cells(*columns)} |", flush=True)
            met &= (columns[0][0] < MOST_ERROR).all()
            met &= COVERAGE[0] <= coverage.min() and coverage.max() <= COVERAGE[1]
    return met


def seasons(runs):
    """A season of 25 steps on a red record: steady, and with an amplitude that wanders."""
    print("| Sampling | Error of the season | STL's | Coverage |\n" + "|---" * 4 + "|")
    for pattern, sampling in SAMPLINGS.items():
        each = [[one_season(seed, sampling, swing) for swing in (0, 1)] for seed in range(runs)]
        ours, peer, coverage = np.mean(each, axis=0).T
        print(f"| {pattern} | {cells((ours**0.5, '.2f'), (peer**0.5, '.2f'), (coverage, '.0%'))} |")
    return True


def one_season(seed, sampling, swing):
    from statsmodels.tsa.seasonal import STL

    rng, at = np.random.default_rng(seed), np.arange(0, 8 * LENGTH, 8)
    slow = np.fft.irfft(draw(rng, np.exp(-((FREQUENCY / 0.003) ** 2)))[0])
    season = (2 + swing * slow) * np.cos(2 * np.pi * GRID / 25)
    rows = np.unique((np.ravel(sampling(rng)) / FINE).astype(int))
    y = (season + np.fft.irfft(draw(rng, SPECTRA["Red"])[0]))[rows]
    y += NOISE * rng.normal(size=len(rows))
    fit = xspectral.fit_yz(xr.DataArray(y, {"x": GRID[rows]}))
    ours = fit.decompose(GRID[at]).sel(component="cycles")
    peer = STL(np.interp(GRID[at], GRID[rows], y), 25, seasonal=13).fit().seasonal
    errors = np.square([ours["prediction"] - season[at], peer - season[at]])
    return [*errors.mean(axis=1), np.mean(errors[0] < 1.96**2 * ours["variance"].values)]


def cells(*columns):
    return " | ".join(" / ".join(f"{value:{form}}" for value in own) for own, form in columns)


def seconds(work):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def speed(_):
    times, rng = [], np.random.default_rng(0)
    for count in (10**5, 10**6):
        steps = rng.exponential(size=count)
        x, y = np.cumsum(steps), np.cumsum(np.sqrt(steps) * rng.normal(size=count))
        fit = xspectral.fit_yz(xr.DataArray(y + NOISE * rng.normal(size=count), {"x": x}))
        works = [lambda f=fit, at=x + 0.3, own=own: f.filter(at, *own) for own in BANDS.values()]
        times.append([seconds(work) for work in (lambda f=fit, at=x + 0.3: f.krige(at), *works)])
    (kriging, *small), (_, *large) = times
    ratios, growth = np.divide(small, kriging), np.divide(large, small)
    print(f"At 10⁵ points, {', '.join(BANDS)}-pass take {ratios.round(1)} times krige's time.")
    print(f"Ten times the points take {growth.round(1)} times as long.")
    return ratios.max() <= MOST_TIME and growth.max() <= MOST_GROWTH


def main():
    parts = {"bands": bands, "seasons": seasons, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=12)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    missed = [name for name in arguments.parts if not parts[name](arguments.runs)]
    print(f"Missed: {', '.join(missed)}" if missed else "Every goal is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
