"""A tensor that is read in slabs under a memory budget."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from copy import copy
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.arrays import moved
from .._base.linalg import Factors, dense, multiply, times_power_of_two
from .base import Reduction, Tensor
from .blocks import Region, block_shape, everything, extent, shifted, tiles
from .budget import SLAB_COPIES, SUM_COPIES, Budget, Workspace
from .memory import BLOCKS_IN_FLIGHT, InMemory
from .slabs import Slabs, chunks_of

SHRINKAGE = 8  # a slab is this many times thicker than its product, so that adding up is cheap


def modes_across_chunks(source: Any, itemsize: int, memory: int) -> frozenset[int]:
    """The modes along which a row of whole chunks is larger than two slabs within this budget."""
    chunks, slab = chunks_of(source), memory // (3 * SLAB_COPIES * itemsize)
    rows = (prod(chunks) // step * size for step, size in zip(chunks, source.shape, strict=True))
    return frozenset(mode for mode, row in enumerate(rows) if row > max(2 * slab, prod(chunks)))


class Streamed(Tensor):
    """The source times some matrices. A product too large to keep is taken again at each use."""

    is_input = True
    read_cost = 128.0

    def __init__(self, backend: Backend, source: Any, dtype: np.dtype[Any], memory: int) -> None:
        self.backend, self.dtype, self._memory = backend, dtype, memory
        self._slabs = Slabs(source, dtype, for_device=backend.device != "cpu")
        self._pending: Factors = {}
        self.shape = self._slabs.shape
        self.across_chunks = modes_across_chunks(source, dtype.itemsize, memory)
        self._unchecked = True

    def reserve(self, workspace: Workspace) -> None:
        shape, chunks, itemsize = self._slabs.shape, self._slabs.chunks, self.dtype.itemsize
        # Fibres that cross many chunks are best read together with their neighbours.
        fibres = max(prod(chunks) // chunks[mode] * shape[mode] for mode in workspace.ranks)
        good = max(2 * self.backend.block_bytes // itemsize, fibres)
        budget = Budget.share(self._memory, shape, itemsize, prod(chunks), workspace, good)
        self._slab, self.gram_side = budget.slab, budget.gram_side
        self.keep_entries, self.matrix_entries = budget.keep, budget.matrix
        self.spare_entries = budget.keep / SUM_COPIES

    def in_precision(self, dtype: np.dtype[Any]) -> Tensor:
        if self._pending:
            return self
        view = copy(self)
        view.dtype, gain = dtype, self.dtype.itemsize // dtype.itemsize
        view.keep_entries, view.spare_entries = gain * self.keep_entries, gain * self.spare_entries
        return view

    def array(self) -> Array:
        return self._product(everything(self.shape))

    def peak(self) -> NDArray[Any]:
        if self._unchecked:  # the first pass found an extreme norm, which converting may have made
            self._slabs.check_range(self._tiles(everything(self.shape), self._slab))
        return super().peak()

    def _times(self, matrix: Array, mode: int) -> Tensor:
        product = self._deferred(matrix, mode)
        if product.size > self.keep_entries:
            return product
        return InMemory(self.backend, product.array())

    def _rescale(self) -> None:
        """Each slab is scaled as it is read."""

    def _reduce(self, reduction: Reduction) -> Any:
        total: list[Any] = []

        def add(region: Region, block: Array) -> None:
            reference_size = self._slab * BLOCKS_IN_FLIGHT
            value = InMemory(self.backend, block).reduce_at(reduction, region, reference_size)
            total[:] = [reduction.combine(self.backend, total[0], value) if total else value]

        whole = {*reduction.whole, *self._pending}
        entries = max(self._slab, reduction.entries, self.keep_entries // 2 if self._pending else 0)
        regions = self._tiles(everything(self.shape), entries, whole=whole)
        if self._pending:
            for region in regions:
                add(region, self._product(region))
        else:
            self._each(regions, add)
        return total[0]

    def _product(self, region: Region) -> Array:
        """A region of this tensor, whole along the modes that are multiplied."""
        pending, source = self._pending, everything(self._slabs.shape)
        backend = self.backend.for_slabs()
        out = backend.zeros(extent(region), self.dtype)

        def add(part: Region, slab: Array) -> None:
            nonlocal out
            place = tuple(
                slice(None) if mode in pending else interval
                for mode, interval in enumerate(shifted(part, region, -1))
            )
            matrices = {mode: matrix[:, part[mode]] for mode, matrix in pending.items()}
            out = backend.added_at(out, place, multiply(backend, slab, matrices))

        needed = tuple(
            source[mode] if mode in pending else interval for mode, interval in enumerate(region)
        )
        fastest = [mode for mode in self._slabs.order if mode in pending][-1:]
        thick = {mode: SHRINKAGE * self.shape[mode] for mode in fastest}
        self._each(self._tiles(needed, self._slab, thick=thick), add)
        return out

    def _tiles(self, region: Region, entries: int, **wishes: Any) -> list[Region]:
        order, chunks = self._slabs.order, self._slabs.chunks
        return tiles(
            region, block_shape(extent(region), entries, order, grain=chunks, **wishes), order
        )

    def _each(self, regions: list[Region], use: Callable[[Region, Array], None]) -> None:
        backend, dtype = self.backend, self.dtype
        with closing(self._slabs.each(regions)) as read, np.errstate(over="ignore"):
            held = (moved(slab, backend, dtype) for slab in read)
            slabs = backend.uploaded(read, dtype) if self._slabs.on_host else held
            for region, slab in zip(regions, slabs, strict=True):
                use(region, times_power_of_two(backend, dense(backend, slab), self.exponent))
