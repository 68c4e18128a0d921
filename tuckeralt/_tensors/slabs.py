"""Reading an array that is not in memory, ahead of the arithmetic."""

from __future__ import annotations

import mmap
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, owner

from .._base.arrays import check_range, loses_range, to_host
from .blocks import Region, extent

AHEAD = 2  # slabs: with one, the reader would wait at each handover
MAPPED_BYTES = 2**25  # how much of a mapped file is touched before its pages are given back


class Slabs:
    """Anything with a shape, a dtype and slices: a memory map, an HDF5 dataset, a Zarr array."""

    def __init__(self, source: Any, dtype: np.dtype[Any], for_device: bool = False) -> None:
        """For a device, host data is read as NumPy arrays, which keep a narrower dtype."""
        self._source, self._dtype, self._for_device = source, dtype, for_device
        self.shape = tuple(int(size) for size in source.shape)
        self.chunks = chunks_of(source)
        self._holder = owner(source)
        holder = self._holder
        self.on_host = (
            not holder or holder.name == "numpy" or (for_device and holder.device == "cpu")
        )
        self.order = list(range(len(self.shape)))
        if self._holder:
            self.order = self._holder.memory_order(source)
        elif getattr(source, "order", None) == "F":
            self.order.reverse()

    def read(self, region: Region) -> Array:
        if pages := shared_map(self._source):
            return self._copy_mapped(self._source[region], pages)
        if hasattr(self._source, "read_direct") and self._source.dtype == self._dtype:
            slab = np.empty(extent(region), self._dtype)  # slicing would first fill it with zeros
            self._source.read_direct(slab, region)
            return slab
        slab = self._source[region]
        if np.ma.is_masked(slab):
            raise ValueError(
                "the tensor has masked entries, which cannot be streamed. To load it with its "
                "mask, pass variable[:] in place of the file's variable, and give no memory="
            )
        if self._holder:
            return self._holder.to_numpy(slab) if self.on_host else slab
        slab = np.asarray(slab)  # some readers scale the values, so only a slab tells its dtype
        with np.errstate(over="ignore"):  # `Streamed` checks the range
            return np.asarray(slab, self._dtype_for(slab))

    def _dtype_for(self, slab: NDArray[Any]) -> np.dtype[Any]:
        is_kept = self._for_device and slab.itemsize < self._dtype.itemsize
        return slab.dtype if is_kept else self._dtype

    def check_range(self, regions: Sequence[Region]) -> None:
        """Refuse a source whose values, in these regions, are out of the working dtype's range."""
        given = self._holder.dtype(self._source) if self._holder else self._source.dtype
        if loses_range(given, self._dtype):
            peaks = [abs(to_host(self._source[region])).max() for region in regions]
            check_range(np.max(peaks), self._dtype)

    def each(self, regions: Sequence[Region]) -> Generator[Array, None, None]:
        """Each slab, while another thread reads those that follow."""
        reader = ThreadPoolExecutor(1, "tuckeralt-reader")
        try:
            coming = deque(reader.submit(self.read, region) for region in regions[:AHEAD])
            for index, region in enumerate(regions):
                slab = coming.popleft().result()
                if tuple(slab.shape) != extent(region):
                    raise OSError(f"reading {extent(region)} entries gave {tuple(slab.shape)}")
                if index + AHEAD < len(regions):
                    coming.append(reader.submit(self.read, regions[index + AHEAD]))
                yield slab
        finally:
            reader.shutdown(cancel_futures=True)

    def _copy_mapped(self, view: NDArray[Any], pages: mmap.mmap) -> NDArray[Any]:
        """Pages of a mapped file count as our memory until they are given back."""
        slab = np.empty_like(view, self._dtype_for(view), subok=False)
        source, target = view.transpose(self.order), slab.transpose(self.order)
        step = max(1, MAPPED_BYTES // max(1, abs(source.strides[0])))
        for start in range(0, len(source), step):
            with np.errstate(over="ignore"):  # `Streamed` checks the range
                target[start : start + step] = source[start : start + step]
            pages.madvise(mmap.MADV_DONTNEED)
        return slab


def chunks_of(source: Any) -> tuple[int, ...]:
    """The shape of the parts that are read whole, or ones if there are none."""
    chunks = getattr(source, "chunks", None)
    regular = chunks and all(isinstance(size, int | np.integer) for size in chunks)
    return tuple(map(int, chunks or ())) if regular else (1,) * len(source.shape)


def mapping_mode(array: Any) -> str | None:
    """The mode of the NumPy memory map that an array is, or is a view of."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return array.mode if isinstance(array, np.memmap) else None


def shared_map(array: Any) -> mmap.mmap | None:
    """The map behind such an array, if dropping its pages loses nothing."""
    if mapping_mode(array) in ("c", None) or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None
