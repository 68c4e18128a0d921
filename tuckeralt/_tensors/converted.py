"""A tensor in memory whose dtype is not the working one, such as uint8 or float16."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import times_power_of_two
from .base import Tensor
from .blocks import Region, block_shape, everything, tiles
from .memory import BLOCKS_IN_FLIGHT, MIN_BLOCK, InMemory

CACHED = 4  # a tile is this part of a block, so that it is still in cache when it is multiplied


class Converted(InMemory):
    """It is converted tile by tile at each use, and never whole."""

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
