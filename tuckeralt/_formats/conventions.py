"""The CF conventions, by which NetCDF files and xarray's Zarr stores describe their arrays."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._tensors.blocks import Region
from .entry import Entry

_POINTERS = "bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"
_USUAL_ENDINGS = "_bnds", "_bounds", "_vertices"


def with_roles(entries: Iterable[Entry], attributes: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """Mark the coordinates and cell bounds, which may have more modes than the field."""
    named = {word for own in attributes for key in _POINTERS for word in str(own.get(key)).split()}

    def serves(name: str) -> bool:
        return name.rpartition("/")[2] in named or name.endswith(_USUAL_ENDINGS)

    return [replace(entry, auxiliary=serves(entry.name)) for entry in entries]


def unpacked(entry: Entry, attributes: Mapping[str, Any]) -> Entry:
    """With fill values as NaN, and with the scale and the offset applied."""
    stored = entry.dtype
    marks = [_number(attributes.get(key)) for key in ("_FillValue", "missing_value")]
    fills = [fill for mark in marks if mark is not None for fill in np.ravel(mark) if fill == fill]
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    packed, unsigned = (scale, offset) != (None, None), attributes.get("_Unsigned")
    if stored.kind not in "iuf" or not (fills or packed or unsigned):
        return entry
    meant = stored
    if stored.kind != "f" and unsigned in ("true", "false"):
        meant = np.dtype(f"{'u' if unsigned == 'true' else 'i'}{stored.itemsize}")
    dtype = np.result_type(meant, np.float64 if packed else np.float32 if fills else meant)

    def read(region: Region) -> Any:
        raw = entry.read(region)
        values = raw.astype(meant).astype(dtype)
        if packed:
            values = values * (1 if scale is None else scale) + (offset or 0)
        for fill in fills:
            values[raw == (stored.type(fill) if stored.kind == "f" else fill)] = np.nan
        return values

    return replace(entry, dtype=dtype, read=read)


def _number(mark: Any) -> Any:
    """xarray writes a float's bytes as text, since JSON has no NaN."""
    if isinstance(mark, str) and len(mark) == 12 and mark.endswith("="):
        return np.frombuffer(base64.b64decode(mark), "<f8")
    return float(mark) if isinstance(mark, str) else mark
