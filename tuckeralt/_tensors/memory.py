"""A tensor that lies whole in the back end's memory."""

from __future__ import annotations

from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.linalg import dense, times_power_of_two
from .base import Reduction, Tensor
from .blocks import Region, block_shape, everything, shifted, tiles

SMALL = 2**20  # entries: a copy of this size is not worth avoiding
MIN_BLOCK = 2**17  # entries: smaller blocks cost more in calls than they save in memory
BLOCKS_IN_FLIGHT = 32  # the blocks being worked on are together this part of the tensor


class InMemory(Tensor):
    def __init__(self, backend: Backend, array: Array, lead: int = 0) -> None:
        self.backend, self._array, self.lead = backend, array, lead
        self.shape, self.dtype = tuple(array.shape), backend.dtype(array)
        self.keep_entries = max(self.size // 8, SMALL)
        self.matrix_entries = self.size if lead else self.keep_entries

    @classmethod
    def of_input(cls, backend: Backend, array: Array, lead: int = 0) -> InMemory:
        """The user's tensor or batch, checked at once."""
        tensor = cls(backend, backend.contiguous(array) if lead else dense(backend, array), lead)
        tensor.is_input = tensor._unchecked = True
        tensor.energy()
        return tensor

    def items(self, chosen: NDArray[np.intp]) -> InMemory:
        """Some tensors of a batch."""
        part = copy(self)
        part._array = self._array[self.backend.asarray(chosen, np.int64)]
        part.shape, part._energy = tuple(part._array.shape), self.energy()[chosen]
        part.ceiling = np.inf
        return part

    def array(self) -> Array:
        return self._array

    def _times(self, matrix: Array, mode: int) -> Tensor:
        return InMemory(
            self.backend, self.backend.mode_product(self._array, matrix, mode), self.lead
        )

    def _rescale(self) -> None:
        self._array = times_power_of_two(self.backend, self._array, self.exponent)

    def _reduce(self, reduction: Reduction) -> Any:
        return self.reduce_at(reduction, everything(self.shape), self.size)

    def reduce_at(self, reduction: Reduction, origin: Region, room: int) -> Any:
        """Reduce this as the part `origin` of a tensor, with temporaries small beside `room`."""
        backend, size = self.backend, self.size
        if self.lead or size <= 3 * MIN_BLOCK:
            return reduction.of_block(backend, self._array, origin)
        workers = max(1, min(backend.workers(), room // (16 * reduction.entries)))
        entries = min(
            backend.block_bytes // self.dtype.itemsize, room // (BLOCKS_IN_FLIGHT * workers)
        )
        entries = max(entries, MIN_BLOCK, 2 * reduction.entries)
        order = backend.memory_order(self._array)
        block = block_shape(self.shape, entries, order, reduction.whole)
        regions = tiles(everything(self.shape), block, order)
        combine = partial(reduction.combine, backend)

        def of_share(share: list[Region]) -> Any:
            parts = (reduction.of_block(backend, self._array[r], shifted(r, origin)) for r in share)
            return reduce(combine, parts)

        shares = [regions[first::workers] for first in range(min(workers, len(regions)))]
        return reduce(combine, backend.map(of_share, shares))
