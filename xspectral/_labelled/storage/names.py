"""Names of dimensions and labels that NetCDF or Zarr cannot hold, such as "line/leg"."""

import json
import re

import xarray as xr

_ATTRIBUTE = "xspectral_names"
_STORABLE = re.compile(r"(?!__|zarr\.json$)\w[^/\\\x00-\x1f\x7f]*(?<! )")


def escaped(saved: xr.Dataset) -> xr.Dataset:
    """Spell them in hexadecimal, and keep the originals in an attribute."""
    names = {str(name) for name in (*saved.dims, *saved.coords)}
    new = {
        name: f"name_{name.encode().hex()}"
        for name in sorted(names)
        if not _STORABLE.fullmatch(name)
    }
    return saved.rename(new).assign_attrs({_ATTRIBUTE: json.dumps(new)}) if new else saved


def restored(saved: xr.Dataset) -> xr.Dataset:
    new = json.loads(saved.attrs.get(_ATTRIBUTE, "{}"))
    present = {*saved.dims, *saved.coords}
    return (
        saved.rename({own: name for name, own in new.items() if own in present}) if new else saved
    )
