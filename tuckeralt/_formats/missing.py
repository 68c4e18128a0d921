"""The stored values that a file declares to be missing: fill values, and a valid range."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np

from .._base.warn import warn
from .entry import Entry

RANGE_KEYS = "valid_range", "valid_min", "valid_max"
HUGE_FILL, PRINTED_DIGITS = 1e30, 1e-5  # such a fill is often written with as few as six digits
SCANNED_ENTRIES = 2**18  # at a time, in the search for one valid entry


class Range(NamedTuple):
    least: Any = -inf
    most: Any = inf

    def excludes(self, values: Any) -> Any:
        return (values.real < self.least) | (values.real > self.most)


class Missing:
    """Which entries of an array are missing. Its integers may be `meant` with the other sign."""

    def __init__(self, entry: Entry, attributes: Mapping[str, Any], meant: np.dtype[Any]) -> None:
        self._entry, self._meant, self._has_warned = entry, meant, False
        self._fills = fill_values(attributes, entry.dtype, meant)
        both, least, most = (_declared(attributes.get(k), entry.dtype, meant) for k in RANGE_KEYS)
        self._range = Range(*both) if len(both) == 2 else Range((*least, -inf)[0], (*most, inf)[0])
        self._scale, self._offset = (
            sum(numbers_in(attributes.get(key))[:1]) for key in ("scale_factor", "add_offset")
        )
        self._is_pair = len(both) == 2

    def __bool__(self) -> bool:
        return bool(self._fills) or self._range != Range()

    def among(self, values: Any) -> Any:
        """True where an entry is missing."""
        filled = self._filled(values)
        if self._range == Range():
            return filled
        applied, note = self._applied_range
        outside = applied.excludes(values)
        doubtful = outside if applied != Range() else self._range.excludes(values)
        if not self._has_warned and (doubtful & ~filled).any():
            self._has_warned = True
            least, most = map(float, self._range)
            warn(
                f"{self._entry.name!r} in {self._entry.path} has entries outside its valid range, "
                f"{least:g} to {most:g}, that no fill value marks. {note}"
            )
        return filled | outside

    def _filled(self, values: Any) -> Any:
        found = np.zeros(values.shape, bool)
        for fill in self._fills:
            if HUGE_FILL < abs(float(fill)) < inf and values.dtype.kind == "f":
                ends = sorted(float(fill) * (1 + side * PRINTED_DIGITS) for side in (-1, 1))
                found |= (values >= np.float64(ends[0])) & (values <= np.float64(ends[1]))
            else:
                found |= values == fill
        return found

    @cached_property
    def _applied_range(self) -> tuple[Range, str]:
        """The bounds on the stored values, and what to tell of the entries outside them.

        CF 8.1 gives the bounds the packed type, and netCDF4 ignores those that it cannot hold.
        Some files give floats in the unpacked units all the same.
        """
        declared, dtype = self._range, self._meant
        note = "They are read as missing. If the range is out of date, delete that attribute"
        if dtype.kind not in "iu":
            return declared, note
        are_floats = any(isinstance(bound, float) and isfinite(bound) for bound in declared)
        if are_floats and (self._scale or self._offset) and self._leaves_nothing():
            step = self._scale or 1
            ends = ((bound - self._offset) / step for bound in declared)
            unpacked = Range(*sorted(round(end) if isfinite(end) else end for end in ends))
            return unpacked, f"That range is taken to be in the unpacked units. {note}"
        limits = np.iinfo(dtype)
        if are_floats and (self._scale or self._offset):
            note = f"As CF says, that range is of the stored integers, before any scaling. {note}"
        fit = [not isfinite(b) or (b == int(b) and limits.min <= b <= limits.max) for b in declared]
        if all(fit):
            return declared, note
        usable = (b if fits else end for b, fits, end in zip(declared, fit, Range(), strict=True))
        applied = Range() if self._is_pair else Range(*usable)
        ignored = f"They are kept, as netCDF4 keeps them, since {dtype} cannot hold that range"
        return applied, note if applied != Range() else ignored

    def _leaves_nothing(self) -> bool:
        for slab in self._entry.slabs(SCANNED_ENTRIES):
            values = slab.astype(self._meant, copy=False)
            if not (self._filled(values) | self._range.excludes(values)).all():
                return False
        return True


def fill_values(
    attributes: Mapping[str, Any], stored: np.dtype[Any], meant: np.dtype[Any]
) -> list[Any]:
    keys = "_FillValue", "missing_value"
    return [fill for key in keys for fill in _declared(attributes.get(key), stored, meant)]


def numbers_in(attribute: Any) -> list[Any]:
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


def _declared(attribute: Any, stored: np.dtype[Any], meant: np.dtype[Any]) -> list[Any]:
    """The numbers in an attribute, as they compare with the entries."""
    given = np.asarray(attribute)
    if (given.dtype.kind, given.itemsize, stored.kind) == ("i", stored.itemsize, "u"):
        attribute = given.astype(stored)  # which stands for the same bits
    numbers = [number for number in numbers_in(attribute) if number == number]
    if stored.kind not in "iu":  # a double, or text, is rounded as the entries were
        largest, kind = float(np.finfo(stored).max), np.finfo(stored).dtype.type
        return [kind(min(max(n, -largest), largest) if isfinite(n) else n) for n in numbers]
    limits = np.iinfo(stored)
    return [
        np.array(n).astype(meant).item() if type(n) is int and limits.min <= n <= limits.max else n
        for n in numbers
    ]
