"""NumPy's file formats, read with their headers checked first and nothing unpickled."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tuckeralt_backends import get_backend

from .._tensors.budget import format_bytes

PICKLED = "it holds pickled Python objects, which are never loaded"


def header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and dtype of an .npy stream of `size` bytes."""
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if not dtype.hasobject:
        check_holds(size - file.tell(), shape, dtype)
    return shape, dtype


def member_header(archive: ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with archive.open(f"{name}.npy") as file:
        return header(file, archive.getinfo(f"{name}.npy").file_size)


def member(archive: ZipFile, name: str) -> NDArray[Any]:
    """One array of an .npz file. Reading to its end verifies its checksum."""
    shape, dtype = member_header(archive, name)
    if dtype.hasobject:
        raise ValueError(PICKLED)
    check_fits_in_memory(shape, dtype)
    with archive.open(f"{name}.npy") as file:
        array: NDArray[Any] = npy.read_array(file, allow_pickle=False)
        if file.read(1):
            raise ValueError(f"{name!r} is longer than its header says")
    return array


def check_holds(size: int, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if (claimed := prod(shape) * dtype.itemsize) > size:
        raise ValueError(
            f"it is truncated: the header claims {claimed:,} bytes for shape {tuple(shape)}, "
            f"and there is room for {max(size, 0):,}"
        )


def check_fits_in_memory(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if (claimed := prod(shape) * dtype.itemsize) > (free := get_backend("numpy").free_bytes()):
        raise ValueError(
            f"shape {tuple(shape)} takes {format_bytes(claimed)} of memory, and "
            f"{format_bytes(free)} is free"
        )
