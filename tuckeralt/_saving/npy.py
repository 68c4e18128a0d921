"""NumPy's file formats, read with their headers checked first and nothing unpickled."""

from __future__ import annotations

import os
import struct
from collections.abc import Sequence
from math import prod
from typing import IO, Any, Literal
from zipfile import ZIP_STORED, ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tuckeralt_backends import get_backend

from .._tensors.budget import format_bytes

PICKLED = "it holds pickled Python objects, which are never loaded"
READ_BYTES = 2**20  # at a time. For less, asking how much memory is free outlasts the read
LENGTHS_AT = 26  # in a member's header: those of its name and its extra field, which come next


def header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and dtype of an .npy stream of `size` bytes."""
    return _layout(file, size)[:2]


def _layout(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any], Literal["C", "F"]]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, is_fortran, dtype = read(file)
    if not dtype.hasobject:
        check_holds(size - file.tell(), shape, dtype)
    return shape, dtype, "F" if is_fortran else "C"


def member_header(archive: ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with archive.open(f"{name}.npy") as file:
        return header(file, archive.getinfo(f"{name}.npy").file_size)


def member(archive: ZipFile, name: str) -> NDArray[Any]:
    """One array of an .npz file. Reading to its end verifies its checksum."""
    with archive.open(f"{name}.npy") as file:
        shape, dtype, order = _layout(file, archive.getinfo(f"{name}.npy").file_size)
        if dtype.hasobject:
            raise ValueError(PICKLED)
        check_fits_in_memory(shape, dtype)
        raw = np.empty(prod(shape) * dtype.itemsize, np.uint8)
        for start in range(0, len(raw), READ_BYTES):
            part = raw[start : start + READ_BYTES]
            part[:] = np.frombuffer(file.read(len(part)), np.uint8, len(part))
        if file.read(1):
            raise ValueError(f"{name!r} is longer than its header says")
    return np.ndarray(shape, dtype, raw, order=order)


def mapped_member(archive: ZipFile, name: str) -> NDArray[Any]:
    """The same as a read-only memory map. Its checksum is not verified."""
    info, file = archive.getinfo(f"{name}.npy"), archive.fp
    assert file
    if info.compress_type != ZIP_STORED:
        raise ValueError(f"{name!r} has been compressed, and so cannot be mapped")
    file.seek(info.header_offset + LENGTHS_AT)
    start = file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
    shape, dtype, order = _layout(file, start + info.file_size)
    if dtype.hasobject or not prod(shape):
        return member(archive, name)
    return np.memmap(file, dtype, "r", file.tell(), shape, order)


def check_holds(size: int, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if (claimed := prod(shape) * dtype.itemsize) > size:
        raise ValueError(
            f"it is truncated: the header claims {claimed:,} bytes for shape {tuple(shape)}, "
            f"and there is room for {max(size, 0):,}"
        )


def check_fits_in_memory(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    claimed = prod(shape) * dtype.itemsize
    if claimed > READ_BYTES and claimed > (free := get_backend("numpy").free_bytes()):
        raise ValueError(
            f"shape {tuple(shape)} takes {format_bytes(claimed)} of memory, and "
            f"{format_bytes(free)} is free"
        )
