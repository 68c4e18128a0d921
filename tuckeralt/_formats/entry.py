"""An array in a file, and the errors of reading one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.coordinates import SparseTensor
from .._saving import npy
from .._tensors.blocks import Region, block_shape, everything, tiles

MAX_INFLATION = 1032  # deflate cannot compress by more
SLAB_ENTRIES = 2**23


class InputFileError(ValueError):
    """A file cannot be read as a tensor."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Each library fails in its own way on a bad file. Make that one error, which names it."""
    try:
        yield
    except (InputFileError, ImportError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        if type(error) is UserWarning:  # one of ours, which the user's filter made an error
            raise
        cause = str(error) or type(error).__name__
        if "Filter error" in cause:
            cause = (
                f"the NetCDF library lacks the filter that it is compressed with ({cause}). "
                "Set HDF5_PLUGIN_PATH to the folder hdf5plugin.PLUGIN_PATH, or write it without"
            )
        elif type(error) is not ValueError:
            cause = f"it is damaged or truncated ({cause})"
        raise InputFileError(f"cannot read {path}: {cause}") from error


@dataclass(frozen=True)
class Entry:
    """An array in a file, which is read when it is sliced."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Region], Any]
    chunks: tuple[int, ...] | None = None
    order: str = "C"
    in_slabs: bool = True
    """Whether a part can be read without the whole."""
    mapped: NDArray[Any] | None = None
    """The same array as a memory map, where there is one."""
    refusal: str | None = None
    """Why it cannot be read."""
    auxiliary: bool = False
    """Whether it only serves another array, as coordinates or as a second name."""
    sparse: SparseTensor | None = None
    """The tensor, if the file lists its entries."""
    is_named: bool = True
    """False for what several arrays fail to make up, whose name and shape would mislead."""
    marks_missing: bool = False
    """Whether the file names values that stand for missing entries. They are read as NaN."""
    integers: np.dtype[Any] | None = None
    """The stored dtype, if it is an integer one, and only those NaN make the values floats."""
    labels: tuple[tuple[str, list[str]], ...] = ()
    """For each mode of a long table, the name of its column and its labels in order."""

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape, dtype=object)) * self.dtype.itemsize

    def __getitem__(self, region: Region) -> NDArray[Any]:
        with naming(self.path):
            return np.asarray(self.read(region))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        with naming(self.path):
            npy.check_fits_in_memory(self.shape, self.dtype)
        array = self[everything(self.shape)]
        native = array.dtype.newbyteorder("=") if dtype is None else dtype
        return array.astype(native, copy=self.mapped is not None)

    def slabs(self, entries: int) -> Iterator[NDArray[Any]]:
        """The whole array, in parts of about this many entries if it can be read so."""
        order = range(len(self.shape))[:: 1 if self.order == "C" else -1]
        block = block_shape(self.shape, entries, order) if self.in_slabs else self.shape
        return map(self.__getitem__, tiles(everything(self.shape), block, order))

    def count_missing(self) -> int:
        """How many entries are NaN."""
        return sum(int(np.count_nonzero(np.isnan(slab))) for slab in self.slabs(SLAB_ENTRIES))

    def for_streaming(self) -> Any:
        return self if self.mapped is None else self.mapped


def mapped(path: Path, array: Any) -> Entry:
    return Entry(path, path.stem, array.shape, array.dtype, array.__getitem__, mapped=array)


def sparse_entry(path: Path, name: str, tensor: SparseTensor) -> Entry:
    def read(_: Region) -> Any:
        raise ValueError("it is sparse, and a dense array is needed here")

    return Entry(path, name, tensor.shape, tensor.dtype, read, in_slabs=False, sparse=tensor)


def refused(path: Path, name: str, shape: tuple[int, ...], dtype: Any, why: str) -> Entry:
    """An array that is listed, but never read."""

    def read(_: Region) -> Any:
        raise ValueError(why)

    return Entry(path, name, shape, np.dtype(dtype), read, refusal=why)
