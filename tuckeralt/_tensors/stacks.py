"""Sources that stand for a stack of arrays, or for a Dask array, and are read part by part."""

from __future__ import annotations

import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import held, to_host
from .blocks import Region, block_shape, extent
from .slabs import Slabs, chunks_of, mapping_mode, shared_map
from .sources import sliceable

GRAIN = 2**14  # entries: a smaller part of an item takes longer to reach than to read


def chunks_in_stack(item: Any) -> tuple[int, ...]:
    """Those of a stack of such items. An item that has none of its own gets a fair size."""
    if max(chunks := chunks_of(item), default=1) == 1:
        order = Slabs(item, np.dtype(float)).order
        chunks = tuple(block_shape(item.shape, GRAIN, order))
    return (1, *chunks)


class StackedList:
    """A list of arrays of one shape, along a new first mode."""

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = [sliceable(StackedList(x) if is_stack(x) else x) for x in items]
        first = self._items[0]
        for index, item in enumerate(self._items):
            if not hasattr(item, "shape") or tuple(item.shape) != tuple(first.shape):
                raise ValueError(
                    f"the tensor is not rectangular: item {index} has shape {np.shape(item)}, and "
                    f"item 0 has {tuple(first.shape)}"
                )
            if mapping_mode(item) == "c":
                raise ValueError(
                    f"item {index} is a copy-on-write map, whose pages would stay in memory beyond "
                    "the budget. Map it with mode 'r', or give no memory="
                )
        self.shape, self.chunks = (len(items), *first.shape), chunks_in_stack(first)
        self.dtype = np.result_type(*{_dtype_of(item) for item in self._items})

    def __getitem__(self, region: Region) -> Any:
        out = np.empty(extent(region), self.dtype)
        for at, item in enumerate(self._items[region[0]]):
            out[at] = to_host(Slabs(item, self.dtype).read(region[1:]))
        return out


def is_stack(value: object) -> bool:
    """Whether it is a list of arrays, or of such lists."""
    if not (isinstance(value, list | tuple) and value):
        return False
    return is_stack(value[0]) or len(getattr(value[0], "shape", ())) > 0


def _dtype_of(item: Any) -> np.dtype[Any]:
    return item.dtype if isinstance(item.dtype, np.dtype) else held(item)[0].dtype(item)


class LocalDask:
    """A Dask array with no cluster. Its own scheduler would ignore the budget."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks = array.chunksize
        nodes = (getattr(node, "value", node) for node in array.dask.values())
        self._maps = {pages for node in nodes if (pages := shared_map(node))}

    @staticmethod
    def describes(array: Any) -> bool:
        from dask.base import get_scheduler

        owner = getattr(get_scheduler(collections=[array]), "__self__", None)
        return not type(owner).__module__.startswith("distributed")

    def __getitem__(self, region: Region) -> Any:
        slab = self._array[region].compute(scheduler="synchronous")
        if self._maps:
            slab = slab.copy()
            for pages in self._maps:  # which count as our memory until they are given back
                pages.madvise(mmap.MADV_DONTNEED)
        return slab
