"""The region of a tensor that a basic NumPy index picks."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend


def region_indices(region: Any, shape: Sequence[int]) -> list[range | int]:
    """For each mode, the index or the range of indices that a basic NumPy index picks."""
    parts = [] if region is None else list(region) if isinstance(region, tuple) else [region]
    gaps = [i for i, part in enumerate(parts) if part is Ellipsis] or [len(parts)]
    named = [part for part in parts if part is not Ellipsis]
    if len(gaps) > 1 or len(named) > len(shape):
        raise IndexError(f"the region has more indices than the tensor's {len(shape)} modes")
    named[gaps[0] : gaps[0]] = [slice(None)] * (len(shape) - len(named))
    picks: list[range | int] = []
    for mode, (part, size) in enumerate(zip(named, shape, strict=True)):
        if isinstance(part, bool) or not isinstance(part, slice | int | np.integer):
            raise TypeError(f"a region holds integers, slices and '...'; mode {mode} got {part!r}")
        if not isinstance(part, slice) and not -size <= part < size:
            raise IndexError(f"index {part} is outside mode {mode}, of size {size}")
        picks.append(range(size)[part if isinstance(part, slice) else operator.index(part)])
    return picks


def take(backend: Backend, array: Array, axis: int, pick: range | int) -> Array:
    """The indices along one axis, which is kept. Not every back end has negative steps."""
    pick = range(pick, pick + 1) if isinstance(pick, int) else pick or range(0)
    index: Any = slice(pick.start, pick.stop, pick.step)
    if pick.step < 0:
        index = backend.asarray(np.array(pick), np.int64)
    return array[(slice(None),) * axis + (index,)]
