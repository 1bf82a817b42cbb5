"""A long transect with what real ones have, and the test of whether a fit finds it again."""

import dask.array
import numpy as np

WAVELENGTHS, AMPLITUDES = np.array([37.0, 410.0]), np.array([0.3, 1.0])
# One of each in so many points.
SPIKE_EVERY, JUMP_EVERY, GAP_EVERY, ROUGH_EVERY = 200_003, 1_900_009, 700_001, 330_007
SPIKE, JUMP, GAP = 30.0, 20.0, 20_000
ROUGH_LENGTH, ROUGHNESS = 30_000, 3.0


def planted(transect):
    """Add sinusoids, jumps, spikes, rough stretches and gaps to a lazy transect."""
    height, distance = transect["height"], transect["distance"]
    rows = dask.array.arange(height.size, chunks=height.chunks)
    values = dask.array.map_blocks(_plant, height.data, distance.data, rows, dtype=float)
    return transect.assign(height=height.copy(data=values))


def _plant(height, distance, rows):
    # Rough stretches set in and fade over a tenth of their length.
    into = (rows + ROUGH_EVERY // 3) % ROUGH_EVERY
    depth = np.clip(10 * np.minimum(into, ROUGH_LENGTH - into) / ROUGH_LENGTH, 0, 1)
    values = height * ROUGHNESS**depth + SPIKE * _at(rows, SPIKE_EVERY)
    values += np.cos(2 * np.pi * distance[:, None] / WAVELENGTHS) @ AMPLITUDES
    values += JUMP * ((rows + JUMP_EVERY // 2) // JUMP_EVERY % 2)
    return np.where(_in_gap(rows), np.nan, values)


def _at(rows, every):
    return (rows + every // 2) % every == 0


def _in_gap(rows):
    return rows % GAP_EVERY >= GAP_EVERY - GAP


def _rows(count, every):
    return np.arange(every - every // 2, count, every)


def findings(fit, transect):
    """Yield a sentence on each kind of planted thing, and whether the fit has found it."""
    count = transect["height"].size
    spikes, found = np.sum(~_in_gap(_rows(count, SPIKE_EVERY))), int(fit.params["spike_count"])
    yield f"{found} spikes are found, of {spikes}", abs(found - spikes) <= 0.02 * spikes

    # A jump in a gap cannot be placed to the point.
    rows, jumps = _rows(count, JUMP_EVERY), fit.jumps()
    places = transect["distance"][rows[~_in_gap(rows)]].values
    errors = np.abs(places[:, None] - jumps["location"].values).min(axis=1, initial=np.inf)
    sizes, placed = np.abs(jumps["size"].values), np.sum(errors < 10)
    yield (
        f"{len(sizes)} jumps are found, of {len(rows)}, and {placed} of {len(places)} in place",
        placed == len(places) and len(sizes) <= len(rows) and np.allclose(sizes, JUMP, rtol=0.2),
    )

    for wavelength, amplitude in zip(WAVELENGTHS, AMPLITUDES, strict=True):
        variance = float(fit.band_variance(0.9999 / wavelength, 1.0001 / wavelength))
        found = np.sqrt(2 * variance)
        sentence = (
            f"the sinusoid of {wavelength:g} m has an amplitude of {found:.3f}, of {amplitude:g}"
        )
        yield sentence, abs(found / amplitude - 1) < 0.05

    rough = ROUGH_EVERY - ROUGH_EVERY // 3 + ROUGH_LENGTH // 4 + np.arange(0, ROUGH_LENGTH // 2, 50)
    at = transect["distance"][np.append(rough - ROUGH_LENGTH, rough)].values
    quiet, loud = fit.local_scales(at)["signal"].values.reshape(2, -1).mean(axis=1)
    yield (
        f"a rough stretch is {loud / quiet:.2f} times as rough, of {ROUGHNESS:g}",
        abs(loud / quiet / ROUGHNESS - 1) < 0.15,
    )
