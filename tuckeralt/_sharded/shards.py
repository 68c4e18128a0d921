"""What one process holds of a sharded tensor, and the commands that work on it.

The tensor is cut into slabs along one mode. A product along another mode is cut in the same way.
A product along that mode is a sum with a term on each process, and further products are taken of
the terms. So no product needs communication until its values are asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import times_power_of_two
from .._tensors.base import Reduction
from .._tensors.blocks import Region, everything, extent, tiles
from .._tensors.memory import Converted
from .processes import Processes


@dataclass(frozen=True)
class Layout:
    """How the user's tensor is spread. It is the same on every process."""

    mode: int
    slabs: Sequence[slice]
    """The part of that mode that each process holds."""
    order: Sequence[int]
    """The modes from the slowest in memory to the fastest."""
    dtype: np.dtype[Any]
    """The working dtype."""


@dataclass(frozen=True)
class Shard:
    """A slab or a term. The array is None on a process whose slab is empty."""

    layout: Layout
    array: Array | None
    slab: slice | None
    """Its place along the sharded mode, or None for a term."""
    converts: bool = False
    """Whether the array must be converted or scaled, tile by tile at each use."""
    exponent: int = 0

    def times(self, backend: Backend, matrix: Array, mode: int) -> Shard:
        slab = self.slab
        if slab and mode == self.layout.mode:
            matrix, slab = backend.contiguous(matrix[:, slab]), None
        if self.array is None:
            return Shard(self.layout, None, slab)
        if not self.converts:
            return Shard(self.layout, backend.mode_product(self.array, matrix, mode), slab)
        tensor = Converted(backend, self.array, self.layout.dtype)
        tensor.exponent, tensor._unchecked = self.exponent, False  # all shards are checked as one
        return Shard(self.layout, tensor.times(matrix, mode).array(), slab)

    def block(self, backend: Backend, region: Region) -> Array:
        """The values in a region of the whole tensor. Of a slab, that lies within it."""
        assert self.array is not None
        if self.slab:
            interval, first = region[self.layout.mode], self.slab.start
            region = _with(
                region, self.layout.mode, slice(interval.start - first, interval.stop - first)
            )
        block = backend.asarray(self.array[region], self.layout.dtype)
        return times_power_of_two(backend, block, self.exponent)

    def own(self, region: Region) -> Region:
        """Its part of a region that is whole along the sharded mode."""
        return _with(region, self.layout.mode, self.slab) if self.slab else region


def _with(region: Region, mode: int, interval: slice) -> Region:
    return (*region[:mode], interval, *region[mode + 1 :])


def multiply(processes: Processes, key: int, parent: int, matrix: Array, mode: int) -> None:
    """Keep a product of `parent` under `key`."""
    held = processes.held
    held[key] = processes.computed(lambda: held[parent].times(processes.backend, matrix, mode))


def rescale(processes: Processes, key: int, exponent: int) -> None:
    held = processes.held
    held[key] = processes.guarded(lambda: replace(held[key], converts=True, exponent=exponent))


def release(processes: Processes, key: int) -> None:
    processes.held.pop(key, None)


def values(processes: Processes, key: int, shape: Sequence[int]) -> tuple[Region, Array] | None:
    """What this process adds to the whole array, and where."""
    shard: Shard | None = processes.held[key]
    if shard is None or shard.array is None:
        return None
    region = shard.own(everything(shape))
    return processes.computed(lambda: (region, shard.block(processes.backend, region)))


def reduce_slab(
    processes: Processes, key: int, shape: Sequence[int], block: Sequence[int], reduction: Reduction
) -> list[Any]:
    """A list with the value of this process's slab, if it has any entries.

    All processes cut blocks of one shape, so that the values of their blocks line up.
    """
    shard: Shard | None = processes.held[key]
    total: list[Any] = []
    if shard is not None and shard.array is not None:
        for region in tiles(shard.own(everything(shape)), block, shard.layout.order):
            read = partial(shard.block, processes.backend, region)
            processes.computed(partial(_add, processes.backend, total, reduction, region, read))
    return total


def reduce_exchanged(
    processes: Processes,
    key: int,
    layout: Layout,
    is_sum: bool,
    pending: Array | None,
    regions: Sequence[Region],
    reduction: Reduction,
) -> list[Any]:
    """The same for blocks that are whole along the sharded mode, of which all hold a part.

    The blocks are dealt out in rounds. In a round, each process gets the parts of one block, joins
    or adds them, reduces the block and drops it.

    Parameters
    ----------
    is_sum : bool
        Whether the parts are terms of a sum, and not slabs.
    pending : array, optional
        A matrix that turns each slab into its term, block by block.
    """
    backend, count, mode = processes.backend, processes.count, layout.mode
    # With the sharded mode as the slowest, parts that arrive side by side are already joined.
    axes = [mode, *(axis for axis in layout.order if axis != mode)]

    def entries(region: Region, index: int) -> int:
        return prod(extent(region if is_sum else _with(region, mode, layout.slabs[index])))

    def fill(leaving: Any, dealt: Sequence[Region], sent: list[int]) -> None:
        shard: Shard = processes.held[key]
        if shard.array is None:
            return
        for region, place in zip(dealt, leaving.split(sent), strict=False):
            part = shard.block(backend, shard.own(region))
            if pending is not None:
                part = backend.mode_product(part, pending[:, shard.slab], mode)
            stored = processes.as_tensor(part).permute(axes)
            place.view(stored.shape).copy_(stored)

    def joined(arrived: Any, region: Region) -> Array:
        flat = arrived.view(count, -1).sum(0) if is_sum else arrived
        stored = flat.view([extent(region)[axis] for axis in axes])
        return processes.as_array(stored.permute([axes.index(a) for a in range(len(axes))]))

    # The first block is the largest. Two buffers serve all rounds, which spares the allocator.
    sizes = [entries(regions[0], index) for index in range(count)]
    outgoing, incoming = processes.allocated(
        [count * sizes[processes.index], sum(sizes)], layout.dtype
    )
    total: list[Any] = []
    for first in range(0, len(regions), count):
        dealt = regions[first : first + count]
        mine = dealt[processes.index] if processes.index < len(dealt) else None
        sent = [entries(region, processes.index) for region in dealt] + [0] * (count - len(dealt))
        received = [entries(mine, index) if mine else 0 for index in range(count)]
        leaving, arriving = outgoing[: sum(sent)], incoming[: sum(received)]
        processes.computed(partial(fill, leaving, dealt, sent))
        processes.exchange(leaving, sent, arriving, received)
        if mine:
            read = partial(joined, arriving, mine)
            processes.computed(partial(_add, backend, total, reduction, mine, read))
    return total


def _add(
    backend: Backend,
    total: list[Any],
    reduction: Reduction,
    region: Region,
    read: Callable[[], Array],
) -> None:
    value = reduction.of_block(backend, read(), region)
    total[:] = [reduction.combine(backend, total[0], value) if total else value]
