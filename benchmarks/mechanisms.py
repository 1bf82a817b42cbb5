"""Switch each mechanism of the default fit off in turn, and print what it earns.

    python -m benchmarks.mechanisms [MECHANISM ...]

Each row takes about 20 s. Columns are over those of the whole fit, but for the last two:

    loss          the quantile loss at withheld points of the real records, in geometric mean
    worst         that of the record which suffers most
    time          of those fits
    spectrum      the error of the spectrum on simulations
    dirty         the same, once they have gross errors, offsets and a weak harmonic
    total         the greatest error of a kriged total, on simulated showers
    false alarms  the share of plain Gaussian records that are given any cycle, event or local scale
"""

import sys
import time
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xspectral
from benchmarks import spectra
from benchmarks.records import RECORDS
from benchmarks.withheld import LEVELS, plain, withhold
from xspectral._model.nonstationarity import Jumps, Spikes

SWITCHES = {
    "local scales": ("loop._with_scales", lambda fit, *_: fit),
    "spikes": ("parts.find_spikes", lambda *_: Spikes()),
    "jumps": ("parts.find_jumps", lambda *_: Jumps()),
    "showers": ("events.spikes.recurring", lambda *_: 1.0),
    "real extremes": ("events.spikes._NOISY", np.inf),
    "harmonics": ("cycles.detection._ORDERS", np.empty(0)),
    "broad peaks": ("cycles.proposals.Proposer._on_bands", lambda _: None),
    "narrow peaks": ("cycles.proposals.Proposer._on_periodogram", lambda _: None),
    "discount": ("spectrum.search.discounted", lambda blocks, _: blocks),
}
"""What each replaces in `xspectral._fit`, and with what."""

SEEDS, ALARM_SEEDS = 3, 100


def series(y, x=None):
    return xr.DataArray(y, {"x": np.arange(float(len(y))) if x is None else x})


def red(rng, count, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


def withheld(x, y):
    """Return the loss, and the seconds of the fit."""
    out, start = np.logical_or(*withhold(len(x), 0)), time.process_time()
    fit = xspectral.fit_yz(series(y[~out], x[~out]))
    seconds = time.process_time() - start
    kriged = fit.krige(x[out], include_nugget=True, quantile=LEVELS)
    excess = y[out, None] - kriged["interval"].transpose("x", "quantile").values
    return np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean(), seconds


def dirtied(record, rng):
    x, size = record["x"].values, float(record.std())
    extra = 3 * np.sin(2 * np.pi * 0.011 * x) + 0.1 * np.cos(2 * np.pi * 0.033 * x)
    extra += 6 * (x > rng.uniform(0.2, 0.8) * x[-1]) + 15 * (rng.random(len(x)) < 0.003)
    return record + size * extra


def spectrum_error(dirty):
    """Frequencies beside the added cycles are not scored."""
    frequency, errors = spectra.FREQUENCY, []
    frequency = frequency[np.abs(frequency[:, None] - [0.011, 0.033]).min(axis=1) > 0.002]
    for number, (psd, sampling, noise) in enumerate(spectra.CASES.values()):
        logs = []
        for rng in (np.random.default_rng([number, seed]) for seed in range(SEEDS)):
            coefficients = spectra.amplitudes(psd(spectra.FINE), rng)
            record = spectra.observe(coefficients, sampling, noise, rng)
            fit = xspectral.fit_yz(dirtied(record, rng) if dirty else record)
            logs.append(np.log10(fit.psd(frequency).values / psd(frequency)))
        errors.append(spectra.rms(logs))
    return np.exp(np.log(errors).mean())


def total_error():
    errors = []
    for rng in map(np.random.default_rng, range(SEEDS)):
        spells = np.maximum(red(rng, 2000, 0.7) - 1.4, 0) ** 1.3
        showers = (rng.random(2000) < 0.15) * rng.gamma(0.6, 8, 2000) + rng.exponential(0.02, 2000)
        for rain in map(series, (spells, showers)):
            errors.append(xspectral.fit_yz(rain).krige(rain["x"])["prediction"].sum() / rain.sum())
    return np.abs(np.subtract(errors, 1)).max()


def false_alarms():
    alarms = []
    for rng in map(np.random.default_rng, range(ALARM_SEEDS)):
        summary = repr(xspectral.fit_yz(series(red(rng, 600, 0.9) + rng.normal(0, 0.2, 600))))
        plainly = "Cycles: none", "Jumps: none", "the same all along, with Gaussian errors"
        alarms.append(not all(words in summary for words in plainly))
    return np.mean(alarms)


def measured(switch, records):
    with patch(f"xspectral._fit.{switch[0]}", switch[1]) if switch else nullcontext():
        loss, seconds = np.transpose([withheld(*record) for record in records])
        relative = np.array([seconds.sum(), spectrum_error(False), spectrum_error(True)])
        return loss, relative, (total_error(), false_alarms())


def main():
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    records = [plain(load()) for load in RECORDS.values()]
    withheld(*records[0])  # It may compile.
    whole, table = measured(None, records), {}
    for name in ["nothing", *(sys.argv[1:] or SWITCHES)]:
        loss, relative, plainly = measured(SWITCHES[name], records) if name != "nothing" else whole
        loss = loss / whole[0]
        table[name] = np.exp(np.log(loss).mean()), loss.max(), *relative / whole[1], *plainly
    columns = "loss", "worst", "time", "spectrum", "dirty", "total", "false alarms"
    print(pd.DataFrame(table, columns).T.rename_axis("Without").round(3).to_string())


if __name__ == "__main__":
    main()
