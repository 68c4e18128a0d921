"""A PyTorch DTensor that is sharded along one mode, as the first process sees it."""

from __future__ import annotations

import weakref
from copy import copy
from functools import partial, reduce
from itertools import count
from typing import Any, NoReturn

from tuckeralt_backends import Array, Backend

from .._base.cached import cached_property
from .._base.linalg import adjoint, fibres
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region, block_shape, everything, tiles
from .._tensors.matrices import StoredMatrix, Unfolding, is_tall
from .._tensors.memory import BLOCK_PER_VALUE, MIN_BLOCK, SMALL, InMemory
from . import shards
from .processes import Processes
from .shards import Layout

TERM_SHARE = 1 / 4  # of the largest slab: a larger term of a sum is not kept
BLOCKS_IN_A_SLAB = 64  # an exchange holds about four blocks at a time
MATRICES_IN_A_SLAB = 32  # the first process holds a gathered matrix several times over


class _Key:
    """The name under which every process holds its shard, for as long as this object lives."""

    _numbers = count()

    def __init__(self, processes: Processes) -> None:
        self.number = next(self._numbers)
        weakref.finalize(self, processes.postpone, shards.release, self.number)


class Sharded(Tensor):
    """The user's tensor or a product of it. Its values stay on the processes until they are read.

    Parameters
    ----------
    processes : Processes
    layout : Layout
    shape : tuple of int
        Of the user's tensor.
    place : callable
        A command that keeps each process's `Shard` of that tensor, given a key and `layout`.
    """

    def __init__(
        self, processes: Processes, layout: Layout, shape: tuple[int, ...], place: Any
    ) -> None:
        self.backend, self.shape, self.dtype = processes.backend, shape, layout.dtype
        self._processes, self._layout, self._key = processes, layout, _Key(processes)
        processes.postpone(place, self._key.number, layout)
        self._pending, self._is_sum = {}, False
        self._whole: InMemory | None = None
        self.is_input = self._unchecked = True
        self._longest = max(slab.stop - slab.start for slab in layout.slabs)
        self._reference_size = self.size // shape[layout.mode] * self._longest
        self.keep_entries = max(self.size // 8, SMALL)
        self.matrix_entries = min(
            self.size // 2, max(SMALL, self._reference_size // MATRICES_IN_A_SLAB)
        )

    def array(self) -> Array:
        if self._unchecked:
            self.energy()
        if self._whole is None:
            source = self._with_pending_taken()
            key, shape = source._key.number, self.shape
            array = self._processes.total(shape, self.dtype, shards.values, key, shape)
            self._whole = InMemory(self.backend, array)
        return self._whole.array()

    def unfolded(self, mode: int) -> Any:
        if self._is_small():
            return StoredMatrix(self.backend, fibres(self.backend, self.array(), mode))
        return matrix if is_tall(matrix := TallUnfolding(self, mode)) else None

    def _is_small(self) -> bool:
        """Whether the first process works on it alone faster than it could send commands."""
        return not self.is_input and self.size <= min(self.matrix_entries, SMALL)

    def _times(self, matrix: Array, mode: int) -> Tensor:
        if self._whole is not None:
            return self._whole.times(matrix, mode)
        if mode != self._layout.mode or self._is_sum:
            product = self._product(matrix, mode)
        else:
            earlier = self._pending.get(mode)
            product = self._deferred(matrix if earlier is None else matrix @ earlier, mode)
        # A term has the size of the whole product, which may be more than a slab. Then the
        # product along the sharded mode waits until others have made it smaller.
        fits = product.size <= max(TERM_SHARE * self._reference_size, MIN_BLOCK)
        return product._with_pending_taken() if fits else product

    def _product(self, matrix: Array, mode: int) -> Sharded:
        product = copy(self)
        product._key, product._energy, product.is_input = _Key(self._processes), None, False
        product.shape = (*self.shape[:mode], matrix.shape[0], *self.shape[mode + 1 :])
        self._processes.postpone(
            shards.multiply, product._key.number, self._key.number, matrix, mode
        )
        return product

    def _with_pending_taken(self) -> Sharded:
        if not self._pending:
            return self
        product = self._product(self._pending[self._layout.mode], self._layout.mode)
        product._pending, product._is_sum = {}, True
        return product

    def _rescale(self) -> None:
        self._processes.postpone(shards.rescale, self._key.number, int(self.exponent))

    def _reduce(self, reduction: Reduction) -> Any:
        if self._whole is not None or self._is_small():
            return InMemory(self.backend, self.array()).reduce(reduction)
        processes, layout, key = self._processes, self._layout, self._key.number
        mode, is_sum = layout.mode, self._is_sum or bool(self._pending)
        entries = self._block_entries(reduction)
        if is_sum or mode in reduction.whole:
            # Each process gets a term of its block from every other, and none gets all blocks.
            entries //= processes.count if is_sum else 1
            entries = min(entries, -(-self.size // processes.count))
            block = block_shape(self.shape, entries, layout.order, {mode, *reduction.whole})
            regions = tiles(everything(self.shape), block, layout.order)
            arguments = key, layout, is_sum, self._pending.get(mode), regions, reduction
            lists = processes.each(shards.reduce_exchanged, *arguments)
        else:
            slab = (*self.shape[:mode], self._longest, *self.shape[mode + 1 :])
            block = block_shape(slab, entries, layout.order, reduction.whole)
            lists = processes.each(shards.reduce_slab, key, self.shape, block, reduction)
        values = [value for each in lists for value in each]
        return reduce(partial(reduction.combine, self.backend), values)

    def _block_entries(self, reduction: Reduction) -> int:
        """Small beside a slab, and large beside the value that a block gives."""
        wanted = max(
            self.backend.block_bytes // self.dtype.itemsize, BLOCK_PER_VALUE * reduction.entries
        )
        return max(
            min(wanted, self._reference_size // BLOCKS_IN_A_SLAB), MIN_BLOCK, 2 * reduction.entries
        )


class TallUnfolding(Unfolding):
    """An unfolding with more rows than columns, in the place of the small matrix C of an update.

    A wide C can be replaced by a small square factor. A tall one cannot, and it may be the whole
    tensor, so it stays on the processes.
    """

    @property
    def array(self) -> NoReturn:
        raise ValueError(
            "this diagnostic needs the product of the tensor with the other factors on one "
            "process, and at these ranks that product is too large to gather"
        )

    def __reduce__(self) -> Any:
        """A callback's iterate brings it to other processes, where it can only refuse `array`."""
        return object.__new__, (TallUnfolding,)

    def objective(self, basis: Array) -> Array:
        """‖basisᴴ X‖²."""
        return self.backend.squared_norm(self.projected(basis))

    def left_out(self, basis: Array) -> Array:
        """‖X − basis basisᴴ X‖²."""
        inside = self.tensor.times(adjoint(basis), self.mode).array()
        return self.tensor.reduce(Reduction(partial(_left_out, self.mode, basis, inside)))

    def adjoint_times(self, basis: Array) -> Array:
        """Xᴴ @ basis."""
        return adjoint(self.projected(basis))

    def adjoint(self) -> StoredMatrix:
        """A square L with L Lᴴ = Xᴴ X, which has the left singular vectors and values of Xᴴ."""
        return self._adjoint

    @cached_property
    def _adjoint(self) -> StoredMatrix:
        return StoredMatrix(self.backend, self.backend.contiguous(self.square_factor().conj()))


def _left_out(
    mode: int, basis: Array, inside: Array, backend: Backend, block: Array, region: Region
) -> Array:
    part = inside[(*region[:mode], slice(None), *region[mode + 1 :])]
    return backend.squared_norm(block - backend.mode_product(part, basis[region[mode]], mode))
