"""The attributes by which files describe their arrays: scales, offsets and missing values.

The names are those of the CF conventions, which NetCDF, xarray and many HDF5 files follow.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import working_dtype
from .._tensors.blocks import Region
from .entry import Entry
from .missing import Missing

_POINTERS = "bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"
_USUAL_ENDINGS = "_bnds", "_bounds", "_vertices"
_SCALING = "scale_factor", "add_offset"


def with_roles(entries: Iterable[Entry], attributes: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """Mark the coordinates and cell bounds, which may have more modes than the field."""
    named = {word for own in attributes for key in _POINTERS for word in str(own.get(key)).split()}

    def serves(name: str) -> bool:
        return name.rpartition("/")[2] in named or name.endswith(_USUAL_ENDINGS)

    return [replace(entry, auxiliary=serves(entry.name)) for entry in entries]


def with_missing(entry: Entry, attributes: Mapping[str, Any]) -> Entry:
    """With NaN for the entries that the attributes mark as missing, and the others as stored."""
    stored = entry.dtype
    if stored.kind not in "iufc" or not (missing := Missing(entry, attributes, stored)):
        return entry
    if "_Unsigned" in attributes and stored.kind in "iu":
        return unpacked(entry, {key: attributes[key] for key in attributes if key not in _SCALING})
    dtype = working_dtype(stored)

    def read(region: Region) -> Any:
        hidden = missing.among(raw := np.asarray(entry.read(region)))
        if raw.shape == entry.shape and not hidden.any():
            return np.array(raw) if entry.mapped is not None else raw  # integers stay integers
        return np.where(hidden, dtype.type(np.nan), raw).astype(dtype, copy=False)

    integers = stored.newbyteorder("=") if stored.kind in "iu" else None
    return replace(
        entry, dtype=dtype, read=read, mapped=None, marks_missing=True, integers=integers
    )


def unpacked(entry: Entry, attributes: Mapping[str, Any], dtype: Any = None) -> Entry:
    """With NaN for the missing entries, and with the scale and the offset applied in `dtype`."""
    if (stored := entry.dtype).kind not in "iuf":
        return entry
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    packed, meant = scale is not None or offset is not None, stored
    if stored.kind != "f" and (unsigned := str(attributes.get("_Unsigned")).lower()) != "none":
        meant = np.dtype(f"{'u' if 'true' in unsigned else 'i'}{stored.itemsize}")
    missing = Missing(entry, attributes, meant)
    if not (missing or packed or dtype or meant != stored):
        return entry
    dtype = dtype or np.result_type(
        meant, np.float64 if packed else np.float32 if missing else meant
    )

    def read(region: Region) -> Any:
        raw = np.asarray(entry.read(region)).astype(meant, copy=False)
        with np.errstate(over="ignore"):  # a fill value may be huge
            values = raw * (1 if scale is None else scale) + (offset or 0) if packed else raw
        values = values.astype(dtype)
        if missing:
            values[missing.among(raw)] = np.nan
        return values

    integers = meant.newbyteorder("=") if meant.kind != "f" and not packed else None
    return replace(entry, dtype=dtype, read=read, marks_missing=bool(missing), integers=integers)
