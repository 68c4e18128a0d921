"""The attributes by which files describe their arrays: scales, offsets and missing values.

The names are those of the CF conventions, which NetCDF, xarray and many HDF5 files follow.
"""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import working_dtype
from .._tensors.blocks import Region
from .entry import Entry

_POINTERS = "bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"
_USUAL_ENDINGS = "_bnds", "_bounds", "_vertices"
_SCALING = "scale_factor", "add_offset"
PRINTED_DIGITS = 1e-5  # the largest float, as a fill value, is often written with six digits


def with_roles(entries: Iterable[Entry], attributes: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """Mark the coordinates and cell bounds, which may have more modes than the field."""
    named = {word for own in attributes for key in _POINTERS for word in str(own.get(key)).split()}

    def serves(name: str) -> bool:
        return name.rpartition("/")[2] in named or name.endswith(_USUAL_ENDINGS)

    return [replace(entry, auxiliary=serves(entry.name)) for entry in entries]


class Missing(NamedTuple):
    """The stored values that stand for missing entries."""

    fills: list[Any]
    least: Any = None
    most: Any = None
    """These two bound the valid values."""

    @classmethod
    def of(cls, attributes: Mapping[str, Any], stored: np.dtype[Any]) -> Missing | None:
        """What the attributes declare, if anything."""

        def numbers(*keys: str) -> list[Any]:
            found = [n for key in keys for n in _numbers(_as_bits(attributes.get(key), stored))]
            return [_as_stored(number, stored) for number in found if number == number]

        fills, both = numbers("_FillValue", "missing_value"), numbers("valid_range")
        bounds: list[Any] = [next(iter(numbers(key)), None) for key in ("valid_min", "valid_max")]
        bounds = both if len(both) == 2 else bounds
        scale, offset = (_numbers(attributes.get(key)) for key in ("scale_factor", "add_offset"))
        if stored.kind in "iu" and any(scale + offset) and any(map(_is_float, bounds)):
            # Bounds that are floats, on packed integers, are in the units of the unpacked values.
            step, shift = sum(scale[:1]) or 1, sum(offset[:1])
            bounds = [round((b - shift) / step) if _is_float(b) else None for b in bounds]
            bounds = bounds[:: 1 if step > 0 else -1]
        return cls(fills, *bounds) if fills or bounds != [None, None] else None

    def among(self, values: Any) -> Any:
        """True where an entry is missing."""
        found = np.zeros(values.shape, bool)
        for fill in self.fills:
            found |= values == fill
        if self.least is not None:
            found |= values.real < self.least
        if self.most is not None:
            found |= values.real > self.most
        return found


def with_missing(entry: Entry, attributes: Mapping[str, Any]) -> Entry:
    """With NaN for the entries that the attributes mark as missing, and the others as stored."""
    stored = entry.dtype
    if "_Unsigned" in attributes and stored.kind in "iu" and Missing.of(attributes, stored):
        return unpacked(entry, {key: attributes[key] for key in attributes if key not in _SCALING})
    if stored.kind not in "iufc" or not (missing := Missing.of(attributes, stored)):
        return entry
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
    if (missing := Missing.of(attributes, stored)) and meant != stored:
        missing = _reinterpreted(missing, meant)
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


def _reinterpreted(missing: Missing, meant: np.dtype[Any]) -> Missing:
    """For integers that are stored with the other signedness, as their attributes may be too."""

    def same_bits(number: Any) -> Any:
        return np.array(number).astype(meant).item() if isinstance(number, int) else number

    return Missing([*map(same_bits, missing.fills)], *map(same_bits, missing[1:]))


def _as_bits(attribute: Any, stored: np.dtype[Any]) -> Any:
    """A signed integer that describes unsigned ones of its own size stands for the same bits."""
    given = np.asarray(attribute)
    is_signed = (given.dtype.kind, given.itemsize) == ("i", stored.itemsize)
    return given.astype(stored) if is_signed and stored.kind == "u" else attribute


def _is_float(bound: Any) -> bool:
    return isinstance(bound, float) and np.isfinite(bound)


def _numbers(attribute: Any) -> list[Any]:
    """The numbers in an attribute, which may be text. One that means nothing to us has none."""
    found = []
    for item in np.ravel(attribute).tolist():
        item = item.decode("latin1") if isinstance(item, bytes) else item
        if isinstance(item, str) and len(item) == 12 and item.endswith("="):
            item = np.frombuffer(base64.b64decode(item), "<f8").item()  # xarray's floats in JSON
        if isinstance(item, str):
            with suppress(ValueError):
                text = item.strip("{} \t\r\n\0").replace(",", ".")
                item = int(text) if text.lstrip("+-").isdecimal() else float(text)
                if np.isinf(item) and text[-1].isdecimal():  # the largest double, rounded up
                    item = float(np.copysign(np.finfo(float).max, item))
        if isinstance(item, int | float):
            found.append(item)
    return found


def _as_stored(number: Any, stored: np.dtype[Any]) -> Any:
    """A float that was declared in double precision or in text, rounded as the entries are."""
    if stored.kind in "iu":
        return number
    limits = np.finfo(stored)
    if abs(abs(number) / float(limits.max) - 1) < PRINTED_DIGITS:
        return limits.max if number > 0 else limits.min
    with np.errstate(over="ignore"):
        return limits.dtype.type(number)
