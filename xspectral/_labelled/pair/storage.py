"""The saved form of a pair: two saved fits side by side, and the variables of their link."""

import xarray as xr

from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.storage import dataset, labels
from xspectral._labelled.storage.fields import Leaves, flatten, rebuild
from xspectral._labelled.storage.variables import pack, unpack
from xspectral._pair.estimate import PairEstimate
from xspectral._pair.model import CrossModel

_DIAGNOSTIC = "link_"
_RECORDS = "first_", "second_"


def to_dataset(fitted: FittedPair) -> xr.Dataset:
    parts = map(dataset.to_dataset, (fitted.first, fitted.second), _RECORDS)
    saved = xr.merge(parts, compat="override", join="exact", combine_attrs="no_conflicts")
    entries = [_leaves(each) if each else None for each in fitted.estimates]
    saved = labels.restored(saved)
    saved.update(pack("link", entries, fitted.first.models, _seed(saved)))
    return labels.escaped(saved)


def from_dataset(saved: xr.Dataset) -> FittedPair:
    with dataset.reading(saved):
        single = "estimate_checksum" in saved or "xspectral_checksum" in saved.attrs
    if single:
        raise ValueError("This is the saved fit of one record. Use `SpectralFit.from_dataset`.")
    first, second = (dataset.from_dataset(saved, prefix) for prefix in _RECORDS)
    estimates: list[PairEstimate | None] = []
    with dataset.reading(saved):
        saved = labels.restored(saved)
        entries = unpack(saved, "link", first.models, _seed(saved))
        for leaves, one, other in zip(entries, first.estimates, second.estimates, strict=True):
            if leaves is None or one is None or other is None:
                estimates.append(None)
                continue
            keys = [key for key in leaves if key.startswith(_DIAGNOSTIC)]
            named = {key.removeprefix(_DIAGNOSTIC): leaves[key] for key in keys}
            estimates.append(PairEstimate(one, other, rebuild(CrossModel, leaves, "cross"), named))
    return FittedPair(first, second, tuple(estimates))


def _leaves(estimate: PairEstimate) -> Leaves:
    named = {_DIAGNOSTIC + name: float(value) for name, value in estimate.diagnostics.items()}
    return flatten(estimate.cross, "cross") | named


def _seed(saved: xr.Dataset) -> xr.DataArray:
    """Tie each link's checksum to those of its two records."""
    return saved["first_estimate_checksum"] + 2 * saved["second_estimate_checksum"]
