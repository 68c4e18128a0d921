"""NumPy's files, and raw binary."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, Literal
from zipfile import ZipFile

import numpy as np

from .._saving import npy
from .._tensors.blocks import Region
from .entry import Entry, mapped, refused


def single(path: Path, _: ExitStack) -> list[Entry]:
    with path.open("rb") as file:
        shape, dtype = npy.header(file, path.stat().st_size)
    if dtype.hasobject:
        return [refused(path, path.stem, shape, dtype, npy.PICKLED)]
    return [mapped(path, np.load(path, mmap_mode="r" if prod(shape) else None, allow_pickle=False))]


def zipped(path: Path, stack: ExitStack) -> list[Entry]:
    archive, entries = stack.enter_context(ZipFile(path)), []

    if not any(name.endswith(".npy") for name in archive.namelist()):
        if any(name.endswith(".pkl") for name in archive.namelist()):
            raise ValueError(
                f"it was written by torch.save, and {npy.PICKLED}. Load it yourself, and save the "
                "tensor with numpy.save"
            )
        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise ValueError("it is a spreadsheet; save the sheet as CSV")
        if archive.namelist():
            raise ValueError("it is a zip archive that holds no .npy file; unpack it first")

    def read(name: str, region: Region) -> Any:
        return npy.member(archive, name)[region]

    for name in (n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")):
        shape, dtype = npy.member_header(archive, name)
        if dtype.hasobject:
            entries.append(refused(path, name, shape, dtype, npy.PICKLED))
        else:
            entries.append(Entry(path, name, shape, dtype, partial(read, name), in_slabs=False))
    return entries


def raw(path: Path, shape: Sequence[int], dtype: np.dtype[Any], order: Literal["C", "F"]) -> Entry:
    if (size := path.stat().st_size) != (expected := prod(shape) * dtype.itemsize):
        raise ValueError(
            f"its size is {size:,} bytes, "
            f"but shape {tuple(shape)} of {dtype.name} takes {expected:,}"
        )
    return mapped(path, np.memmap(path, dtype, "r", shape=tuple(shape), order=order))
