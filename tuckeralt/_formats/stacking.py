"""The arrays of many files as one. A file is open only while it is read."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.coordinates import SparseTensor
from .._calls.regions import region_indices
from .._tensors.blocks import Region, extent
from .._tensors.slabs import Slabs
from .._tensors.stacks import chunks_in_stack
from .entry import Entry, InputFileError, refused, sparse_entry
from .file_lists import Files

Opener = Callable[[Path], AbstractContextManager[list[Entry]]]


@dataclass(frozen=True)
class Stack(Entry):
    """It is indexed by integers and slices, as in `stack[8:16]`."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, region: Any) -> Any:
        return self.read(region)  # each file's own errors name that file


def stacked(files: Files, opened: Opener, plausibility: Callable[[Entry], int]) -> list[Entry]:
    """A stack for each array of the first file. If another file has none like it, it is refused."""
    with opened(files[0]) as firsts:
        best = max(map(plausibility, firsts), default=0)
        names = [entry.name for entry in firsts if plausibility(entry) == best]
        find = partial(_counterpart, plausibility, names[0] if len(names) == 1 else None)
        stacks = [
            _stack_like(first, files, _Reader(files, opened, partial(find, first), first.shape))
            for first in firsts
        ]
    sparse = {first.name: [first.sparse] for first in firsts if first.sparse}
    for path in files[1:]:
        with opened(path) as entries:
            for at, first in enumerate(firsts):
                other, stack = find(first, entries), stacks[at]
                if why := stack.refusal or _difference(first, other, path):
                    stacks[at] = refused(stack.path, stack.name, stack.shape, stack.dtype, why)
                elif other and other.sparse:
                    sparse[first.name].append(other.sparse)
                elif other and other.marks_missing:
                    stacks[at] = replace(stack, marks_missing=True)
    for at, (first, stack) in enumerate(zip(firsts, stacks, strict=True)):
        if first.sparse and not stack.refusal:
            stack = sparse_entry(first.path, first.name, _joined(sparse[first.name]))
        stacks[at] = replace(stack, auxiliary=first.auxiliary or first.name not in names)
    return stacks


def _stack_like(first: Entry, files: Files, read: Callable[[Any], Any]) -> Entry:
    shape, dtype = (len(files), *first.shape), first.dtype.newbyteorder("=")
    if first.refusal or 0 in shape:
        return refused(first.path, first.name, shape, dtype, first.refusal or "it is empty")
    chunks = chunks_in_stack(first.for_streaming()) if first.in_slabs else (1, *first.shape)
    labels = (("file", [path.name for path in files]), *first.labels) if first.labels else ()
    return Stack(
        first.path, first.name, shape, dtype, read, chunks,
        marks_missing=first.marks_missing, integers=first.integers, labels=labels,
    )  # fmt: skip


def _counterpart(
    plausibility: Callable[[Entry], int], chief: str | None, first: Entry, entries: list[Entry]
) -> Entry | None:
    """The array of the same name. A file's only tensor, the `chief`, may have any name."""
    if same := [entry for entry in entries if entry.name == first.name]:
        return same[0]
    best = max(map(plausibility, entries), default=0)
    found = [entry for entry in entries if plausibility(entry) == best]
    return found[0] if first.name == chief and len(found) == 1 else None


def _difference(first: Entry, other: Entry | None, path: Path) -> str | None:
    if other is None:
        return f"{path} has no array {first.name!r}"
    if other.refusal:
        return f"in {path}, {other.refusal}"
    if other.shape != first.shape:
        return f"{path} has shape {other.shape}, but {first.path} has {first.shape}"
    if other.dtype.name != first.dtype.name:
        return f"{path} has dtype {other.dtype.name}, but {first.path} has {first.dtype.name}"
    if bool(other.sparse) != bool(first.sparse):
        return f"only one of {path} and {first.path} is sparse"
    if [labels for _, labels in other.labels] != [labels for _, labels in first.labels]:
        return f"{path} has other labels than {first.path}"
    return None


class _Reader:
    """Reads regions of a stack. If a file can only be decoded whole, the last one is kept."""

    def __init__(
        self,
        files: Files,
        opened: Opener,
        find: Callable[[list[Entry]], Entry | None],
        shape: tuple[int, ...],
    ) -> None:
        self._paths = [path.absolute() for path in files]  # the working directory may change
        self._opened, self._find, self._shape = opened, find, shape
        self._decoded: tuple[Any, Any] = None, None

    def __call__(self, index: Any) -> Any:
        picks = region_indices(index, (len(self._paths), *self._shape))
        ranges = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        box: Region = tuple(
            slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) if r else slice(0, 0) for r in ranges[1:]
        )
        out = None
        for at, number in enumerate(ranges[0] or [0]):
            part = self._part(self._paths[number], box)
            out = np.empty([*map(len, ranges)], part.dtype) if out is None else out
            out[at : at + 1] = part[tuple(slice(None, None, r.step) for r in ranges[1:])]
            del part  # which may be a view of a whole file
        assert out is not None
        return out.reshape([len(pick) for pick in picks if isinstance(pick, range)])

    def _part(self, path: Path, box: Region) -> Any:
        stamp, (known, whole) = (path, path.stat().st_mtime_ns), self._decoded
        if stamp == known:
            return whole[box]
        self._decoded, whole = (None, None), None
        with self._opened(path) as entries:
            if (entry := self._find(entries)) is None or entry.shape != self._shape:
                raise InputFileError(f"{path} has changed since it was first opened")
            if entry.in_slabs or extent(box) == self._shape:
                return Slabs(entry.for_streaming(), entry.dtype.newbyteorder("=")).read(box)
            self._decoded = stamp, (whole := np.asarray(entry))
        return whole[box]


def _joined(tensors: list[SparseTensor]) -> SparseTensor:
    places = np.repeat(np.arange(len(tensors)), [tensor.nnz for tensor in tensors])
    coords = np.vstack([places, np.hstack([tensor.coords for tensor in tensors])])
    values = np.concatenate([tensor.values for tensor in tensors])
    return SparseTensor(coords, values, (len(tensors), *tensors[0].shape))
