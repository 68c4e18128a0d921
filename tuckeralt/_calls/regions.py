"""The region of a tensor that a basic NumPy index picks."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import to_host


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


def picks_of(region: Any, shape: Sequence[int]) -> list[Any]:
    """The same for a region that is not empty, and of which one mode may list its indices."""
    parts = list(region) if isinstance(region, tuple) else [region]
    listed = [at for at, part in enumerate(parts) if is_listed(part)]
    if len(listed) > 1:
        raise IndexError("only one mode of a region may list its indices; select twice for two")
    basic = tuple(slice(None) if at in listed else part for at, part in enumerate(parts))
    picks: list[Any] = region_indices(basic, shape)
    for at in listed:
        mode = at + len(shape) - len(parts) if Ellipsis in basic[:at] else at
        picks[mode] = chosen(parts[at], shape[mode], f"mode {mode}")
    if any(not isinstance(pick, int) and not len(pick) for pick in picks):
        raise ValueError(f"the region is empty; the model has shape {tuple(shape)}")
    return picks


def is_listed(index: Any) -> bool:
    """Whether it is a list of indices or a mask, which `chosen` takes."""
    return isinstance(index, list | range) or getattr(index, "ndim", 0) > 0


def chosen(index: Any, size: int, what: str) -> Any:
    """The places, counted from 0, that a list of indices or a mask picks among so many."""
    values = to_host(index, "the index")
    if values.ndim != 1 or (values.dtype.kind not in "biu" and values.size):
        raise TypeError(f"{what} takes one row of integers or booleans; got {index!r}")
    if values.dtype.kind == "b":
        if len(values) != size:
            raise IndexError(f"the mask has {len(values)} entries, but {what} has {size}")
        return np.flatnonzero(values)
    if len(outside := values[(values < -size) | (values >= size)]):
        raise IndexError(f"index {outside[0]} is outside {what}, of size {size}")
    return values.astype(np.int64) % max(size, 1)


def take(backend: Backend, array: Array, axis: int, pick: Any) -> Array:
    """The indices along one axis, which is kept. Not every back end has negative steps."""
    if not isinstance(pick, np.ndarray):
        pick = range(pick, pick + 1) if isinstance(pick, int) else pick or range(0)
    if isinstance(pick, range) and pick.step > 0:
        index: Any = slice(pick.start, pick.stop, pick.step)
    else:
        index = backend.asarray(np.array(pick), np.int64)
    return array[(slice(None),) * axis + (index,)]
