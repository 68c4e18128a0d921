"""A tensor that lies whole in the back end's memory, in the working dtype or in another."""

from __future__ import annotations

import threading
from functools import partial, reduce
from math import prod
from typing import Any, Self

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import dense, times_power_of_two
from .base import Reduction, Tensor
from .blocks import Region, block_shape, everything, shifted, tiles

TINY_ENTRIES = 2**14  # entries: work on so few takes the time of its calls, not of its arithmetic
SMALL = 2**20  # entries: a copy of this size is not worth avoiding
CACHED_ENTRIES = 2**17  # a permuted copy of so many stays in cache
MIN_BLOCK = 2**18  # entries: smaller blocks cost more in calls than they save in memory
BLOCK_PER_VALUE = 12  # a block this many times its value spends next to no time on adding that up
BLOCKS_IN_FLIGHT = 64  # a block is this part of the tensor, so that several in work stay small
DEVICE_BLOCKS = 8  # the same on a device, where each block costs launches and none stays in cache
PRODUCT_BLOCKS = 4  # the same there for a product, whose size already counts as workspace
CACHED = 4  # a tile is this part of a block, so that it is still in cache when it is multiplied


class InMemory(Tensor):
    has_array, _converts, size = True, False, 0

    def __init__(
        self, backend: Backend, array: Array, reference_size: int = 0, dtype: Any = None
    ) -> None:
        """Temporaries stay small beside `reference_size`, the size of what this was made from."""
        self.backend, self._array = backend, array
        self.shape, self.dtype = (
            tuple(array.shape),
            backend.dtype(array) if dtype is None else dtype,
        )
        self.size = size = prod(self.shape)
        self._reference_size = size if size > reference_size else reference_size
        self.keep_entries = self.matrix_entries = size // 8 if size > 8 * SMALL else SMALL

    @classmethod
    def of_input(cls, backend: Backend, array: Array) -> Self:
        """The user's tensor. A large one is checked by its first pass."""
        at_once = cls.lead or prod(array.shape) <= TINY_ENTRIES
        tensor = cls(backend, backend.contiguous(array) if at_once else dense(backend, array))
        tensor.is_input = tensor._unchecked = True
        if at_once:
            with np.errstate(all="ignore"):  # the energy will tell
                energy = backend.to_numpy(backend.squared_norm(tensor._array, cls.lead))
            tensor._check(energy, energy)
        elif backend.device != "cpu":  # there a pass costs less than a check of each block
            tensor.energy()
        return tensor

    def in_precision(self, dtype: np.dtype[Any]) -> Tensor:
        if dtype == self.dtype:
            return self
        if self.size <= (CACHED_ENTRIES if self._is_read_in_place() else SMALL):
            array = self.backend.asarray(self._array, dtype)
            view = InMemory(self.backend, array, reference_size=self._reference_size)
        else:
            view = Converted(self.backend, self._array, dtype)
        view.is_input, view._unchecked, view._energy = self.is_input, False, self._energy
        return view

    def array(self) -> Array:
        if self._unchecked:
            self.energy()
        return self._block(()) if self._converts else self._array

    def _times(self, matrix: Array, mode: int) -> Tensor:
        product = self.backend.mode_product(self._array, matrix, mode)
        return InMemory(self.backend, product, self._reference_size // 2, self.dtype)

    def _workers(self) -> int:
        return self.backend.workers() if self.size > SMALL else 1

    def _is_read_in_place(self) -> bool:
        """Whether the back end's kernels can take `_array` whole, and find this tensor in it."""
        return self.backend._reads_in_place(self._array)

    def _block_entries(self) -> int:
        return self.backend.block_bytes // self.dtype.itemsize

    def _block(self, region: Region) -> Array:
        return self._array[region] if region else self._array

    def _rescale(self) -> None:
        self._array = times_power_of_two(self.backend, self._array, self.exponent)

    def _reduce(self, reduction: Reduction) -> Any:
        return self.reduce_at(reduction, everything(self.shape), self._reference_size)

    def reduce_at(self, reduction: Reduction, origin: Region, reference_size: int) -> Any:
        """Reduce this as the part `origin` of a tensor that has `reference_size` entries."""
        backend, size = self.backend, self.size
        if reduction.with_norm and self._is_read_in_place():
            return reduction.of_block(backend, self._array, origin)
        if size <= (SMALL if reduction.in_place and not self._converts else 2 * MIN_BLOCK):
            return reduction.of_block(backend, self._block(()), origin)
        # The blocks do not depend on the number of threads, since a sketch depends on the blocks.
        blocks = BLOCKS_IN_FLIGHT if backend.device == "cpu" else DEVICE_BLOCKS
        entries = reference_size // blocks
        if backend.device != "cpu" and reference_size == self._reference_size and not self.is_input:
            entries = max(entries, size // PRODUCT_BLOCKS)
        entries = min(entries, self._block_entries())
        ample = min(BLOCK_PER_VALUE * reduction.entries, reference_size // 16)
        entries = max(entries, MIN_BLOCK, 2 * reduction.entries, ample)
        most_workers = min(
            reference_size // (16 * reduction.entries), max(2, reference_size // (8 * entries))
        )
        workers = max(1, min(self._workers(), most_workers))
        order = backend.memory_order(self._array)
        is_copied = backend.device != "cpu" and order[0] in reduction.whole  # as it has gaps
        if reduction.in_place and not (self._converts or is_copied):
            most = min(size // 4, self._block_entries())  # to stay in cache
            entries = max(entries, most if backend.device == "cpu" else 8 * self._block_entries())
        block = block_shape(self.shape, entries, order, reduction.whole)
        regions = tiles(everything(self.shape), block, order)
        combine = partial(reduction.combine, backend)

        def of_share(share: list[Region]) -> Any:
            parts = (reduction.of_block(backend, self._block(r), shifted(r, origin)) for r in share)
            return reduce(combine, parts)

        shares = [regions[first::workers] for first in range(min(workers, len(regions)))]
        return reduce(combine, backend.map(of_share, shares))


class Converted(InMemory):
    """A tensor whose dtype is not the working one. It is converted tile by tile at each use."""

    is_input = _converts = True
    read_cost = 24.0

    def __init__(self, backend: Backend, array: Array, dtype: np.dtype[Any]) -> None:
        super().__init__(backend, array)
        self.dtype, self._unchecked = dtype, True
        self._reference_size //= 2

    def _block_entries(self) -> int:
        return super()._block_entries() // CACHED

    def _is_read_in_place(self) -> bool:
        return not self.exponent and super()._is_read_in_place()

    def _block(self, region: Region) -> Array:
        block = self.backend.asarray(super()._block(region), self.dtype)
        return times_power_of_two(self.backend, block, self.exponent)

    def _rescale(self) -> None:
        """Each tile is scaled as it is converted."""

    def _times(self, matrix: Array, mode: int) -> Tensor:
        if self._is_read_in_place():
            product = self.backend._converted_product(self._array, matrix, mode)
            return InMemory(self.backend, product, self._reference_size // 2)
        backend, order = self.backend, self.backend.memory_order(self._array)
        shape = [matrix.shape[0] if axis == mode else self.shape[axis] for axis in order]
        stored = backend.zeros(shape, self.dtype)
        out = backend.permute(stored, [order.index(axis) for axis in range(len(order))])

        adding = threading.Lock()

        def add(region: Region) -> None:
            nonlocal out
            place = (*region[:mode], slice(None), *region[mode + 1 :])
            product = backend.mode_product(self._block(region), matrix, mode)
            with adding:  # if arrays are immutable, each sum replaces `out`
                out = backend.added_at(out, place, product)

        entries = max(self.size // BLOCKS_IN_FLIGHT, MIN_BLOCK)
        entries = min(self._block_entries(), entries, self.size // 4)
        backend.map(
            add,
            tiles(everything(self.shape), block_shape(self.shape, entries, order, [mode]), order),
        )
        return InMemory(backend, out, reference_size=self._reference_size // 2)
