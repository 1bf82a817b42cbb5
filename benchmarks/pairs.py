"""Measure the accuracy of `fit_cross` beside Welch's method, its false alarms, cokriging and speed.

    python benchmarks/pairs.py [accuracy] [alarms] [cokriging] [speed]

Welch's method gets both records interpolated to a unit grid, and the best of three segment lengths.
Errors are RMS over log-spaced frequencies. That of the transfer function is relative, and is taken
where the true coherence passes 0.3. The bands' coverage is taken where it passes 0.1.
"""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import signal

import xspectral

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from simulated_pairs import delayed, fit, places, red, signals

from benchmarks.records import PAIRS

SPAN, DRAWS, UNRELATED = 600, 6, 100
FREQUENCY = np.geomspace(8 / SPAN, 0.2, 30)


def peak(centre, height):
    return lambda omega: height / (1 + ((omega - centre) / (0.1 * centre)) ** 2) ** 2


def scattered(count):
    return lambda rng: places(rng, count, SPAN)


def seasons(rng):
    x = places(rng, 900, SPAN)
    return x[x % 47 < 31]


def regular(rng):
    return np.arange(float(SPAN))


# The first's spectrum, the transfer function, the second's own spectrum, and both samplings.
CASES = {
    "lead, negative": (red(5), lambda w: -np.exp(6j * w), red(8), scattered(600), seasons),
    "slow response": (red(1.5), lambda w: 3 / (1 + 9j * w), red(30), regular, scattered(300)),
    "derivative": (
        lambda w: red(3)(w) ** 2,
        lambda w: 2j * w,
        lambda w: 0.3 * red(2)(w),
        seasons,
        scattered(600),
    ),
    "one band": (
        red(6),
        lambda w: np.exp(-2 * np.log(w / 0.3 + 1e-9) ** 2),
        lambda w: 0.15 * red(6)(w),
        regular,
        regular,
    ),
    "own cycle": (
        red(6),
        lambda w: np.exp(-2j * w),
        lambda w: 0.3 * red(6)(w) + peak(0.6, 15)(w),
        scattered(600),
        scattered(500),
    ),
}


def draw(rng, first, transfer, own, *samplings):
    records = []
    for function, sampling in zip(signals(rng, SPAN, first, transfer, own), samplings, strict=True):
        x = sampling(rng)
        records.append(xr.DataArray(function(x) + rng.normal(0, 0.1, len(x)), {"x": x}, "x"))
    return records


def welch(records, segment):
    first, second = (np.interp(np.arange(SPAN), record.x, record) for record in records)
    grid, cross = signal.csd(first, second, nperseg=segment)
    one, other = (signal.welch(values, nperseg=segment)[1] for values in (first, second))
    return [np.interp(FREQUENCY, grid, v) for v in (abs(cross) ** 2 / one / other, cross / one)]


def accuracy():
    names = "coherence", "Welch", "transfer", "Welch", "coherence", "gain", "phase"
    print(f"{'':16}{'error':>10}{'coverage':>40}\n{'':16}", *(f"{n:>9}" for n in names))
    for name, case in CASES.items():
        rng, omega, squares, inside = np.random.default_rng(0), 2 * np.pi * FREQUENCY, [], []
        transfer = case[1](omega)
        coherence = 1 / (1 + case[2](omega) / (abs(transfer) ** 2 * case[0](omega) + 1e-300))
        for _ in range(DRAWS):
            pair = fit(*(records := draw(rng, *case)))
            phase = pair.phase(FREQUENCY).values
            found = [(pair.coherence(FREQUENCY), pair.gain(FREQUENCY) * np.exp(1j * phase))]
            found += [welch(records, SPAN // parts) for parts in (4, 8, 16)]
            squares.append(
                [
                    [
                        np.mean(abs(e) ** 2)
                        for e in (c - coherence, (t / transfer)[coherence > 0.3] - 1)
                    ]
                    for c, t in found
                ]
            )
            truths = coherence, abs(transfer), phase + np.angle(transfer * np.exp(-1j * phase))
            bands = (
                f(FREQUENCY, [0.025, 0.975]).values for f in (pair.coherence, pair.gain, pair.phase)
            )
            inside.append([(b[0] <= t) & (t <= b[1]) for b, t in zip(bands, truths, strict=True)])
        errors = np.sqrt(np.mean(squares, axis=0))
        row = np.transpose([errors[0], errors[1:].min(axis=0)]).ravel()
        covered = np.array(inside)[:, :, coherence > 0.1].mean(axis=(0, 2))
        print(f"{name:16}", *(f"{value:9.3f}" for value in (*row, *covered)), flush=True)


def alarms():
    rng, case = np.random.default_rng(0), (red(20), lambda w: 0 * w, red(20), seasons, seasons)
    p_values = [float(fit(*draw(rng, *case)).params.p_value) for _ in range(UNRELATED)]
    print(f"Unrelated pairs with p < 0.05: {np.mean(np.less(p_values, 0.05)):.2f}")


def cokriging():
    """Withhold a fifth of each second record, in runs of ten."""
    print(f"{'':34}{'RMSE over kriging':>18}{'inside 50%':>12}{'inside 95%':>12}{'p-value':>10}")
    for name, make in PAIRS.items():
        first, second = (each.dropna(each.dims[0]) for each in make())
        out = np.arange(second.size) // 10 % 5 == 2
        pair, truth = fit(first, second[~out]), second[out].values
        at, levels = second[second.dims[0]].values[out], [0.25, 0.75, 0.025, 0.975]
        both = pair.krige(at, include_nugget=True, quantile=levels)
        alone = xspectral.fit_yz(second[~out]).krige(at)
        errors = [np.linalg.norm(each["prediction"].values - truth) for each in (both, alone)]
        above = truth > both["interval"].transpose("quantile", ...).values
        half, most = np.mean(above[::2] & ~above[1::2], axis=1)
        p_value = float(pair.params["p_value"])
        print(f"{name:34}{errors[0] / errors[1]:18.2f}{half:12.2f}{most:12.2f}{p_value:10.1g}")


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def speed():
    fit(*delayed((4000, 4000), 4000))  # Compiles.
    times = []
    for count in (10**4, 10**5):
        records, repeats = delayed((count, count), count), range(3 if count < 10**5 else 1)
        alone = sum(min(seconds(xspectral.fit_yz, r) for _ in repeats) for r in records)
        times.append(min(seconds(fit, *records) for _ in repeats))
        print(f"{count:,} points each: {times[-1]:.2f} s, {times[-1] / alone:.1f} times both alone")
    print(f"Ten times the points take {times[1] / times[0]:.1f} times as long")


if __name__ == "__main__":
    tables = {make.__name__: make for make in (accuracy, alarms, cokriging, speed)}
    for name in sys.argv[1:] or tables:
        tables[name]()
