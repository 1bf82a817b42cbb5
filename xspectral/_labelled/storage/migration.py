"""What format 2 saved of a nonstationary record, in today's terms.

It held each local scale as a Markov chain over 16 levels, and perhaps a second spectrum for those
to multiply. The chains become the normal law with the same moments, about the one spectrum.
"""

import json

import numpy as np

from xspectral._labelled.storage.fields import Leaves, flatten, rebuild
from xspectral._model.nonstationarity import ScaleProcess
from xspectral._model.refined import RefinedModel

_NONSTATIONARITY = "estimate_unevenness"
_PROCESS = f"{_NONSTATIONARITY}_scales"
_LEAST_DEVIATION = 0.05  # A chain that stayed on one level had none, and the smoother needs some.
_CORRELATION = 0.5  # The chains moved together only when both restarted.


def migrated(leaves: Leaves) -> Leaves:
    """Return the leaves of an estimate as format 3 has them."""
    if isinstance(excursions := leaves.get(f"{_NONSTATIONARITY}_excursions"), str):
        leaves = leaves | {f"{_NONSTATIONARITY}_beds": float(json.loads(excursions) == "signal")}
    if np.isnan(leaves.get(f"{_PROCESS}_lowest", np.nan)):
        return leaves
    shares, persistence = (
        np.array([leaves[f"{_PROCESS}_{part}_{name}"] for part in ("signal", "noise")])
        for name in ("shares", "persistence")
    )
    steps = np.arange(shares.shape[1])
    levels = leaves[f"{_PROCESS}_lowest"] + leaves[f"{_PROCESS}_spacing"] * steps
    mean = shares @ levels
    variance = np.sum(shares * (levels - mean[:, None]) ** 2, axis=1).clip(_LEAST_DEVIATION**2)
    # Each chain took `persistence` points to wander by one, and now and then began anew.
    speeds = 1 / persistence
    forgetting = (speeds @ variance) / (2 * variance @ variance) + leaves[f"{_PROCESS}_restart"]
    freedom = float(leaves[f"{_PROCESS}_degrees_of_freedom"])
    mean += _typical_over_average(leaves) + 1 / freedom  # Student's own mean log factor.
    process = ScaleProcess(mean, np.sqrt(variance), _CORRELATION, float(1 / forgetting), freedom)
    return leaves | flatten(process, _PROCESS)


def _typical_over_average(leaves: Leaves) -> np.ndarray:
    """Return the log ratios of the two spectra's semivariances at one step, and their nuggets."""
    if np.isnan(leaves.get(f"{_NONSTATIONARITY}_typical", np.nan)):
        return np.zeros(2)
    models = (
        rebuild(RefinedModel, leaves, name) for name in (f"{_NONSTATIONARITY}_typical", "model")
    )
    sizes = [(m.semivariogram(np.array([np.pi / m.cutoff]))[0], m.nugget) for m in models]
    return -np.diff(np.log(np.maximum(sizes, np.finfo(float).tiny)), axis=0)[0]
