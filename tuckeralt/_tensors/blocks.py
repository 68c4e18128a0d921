"""Cutting a tensor into blocks that are cheap to read."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from math import prod

Region = tuple[slice, ...]
"""A box of a tensor: for each mode, a slice with its start and stop."""


def everything(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def extent(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def shifted(region: Region, origin: Region, sign: int = 1) -> Region:
    """The region, moved by the corner of `origin`."""
    steps = (sign * part.start for part in origin)
    return tuple(slice(p.start + d, p.stop + d) for p, d in zip(region, steps, strict=True))


def block_shape(
    shape: Sequence[int],
    entries: int,
    order: Sequence[int],
    whole: Collection[int] = (),
    grain: Sequence[int] | None = None,
    thick: Mapping[int, int] | None = None,
) -> list[int]:
    """A block of at most `entries` entries, with runs in memory that are as long as they can be.

    `order` lists the modes from slowest to fastest. The modes in `whole` are never cut, even if
    the block is then too large. If there is room, the block is made of whole chunks of shape
    `grain`, and is at least `thick[mode]` long.
    """
    thick = thick or {}
    block = [
        size if mode in whole else min(size, -(-thick.get(mode, 1) // step) * step)
        for mode, (size, step) in enumerate(zip(shape, grain or [1] * len(shape), strict=True))
    ]
    for mode in [*thick, *order]:
        if prod(block) > entries and mode not in whole:
            step = grain[mode] if grain else 1
            fits = max(1, block[mode] * entries // prod(block))
            block[mode] = max(fits - fits % step, min(step, block[mode]))
    for mode in order:  # chunks have to be split
        if prod(block) > entries and mode not in whole:
            block[mode] = max(1, block[mode] * entries // prod(block))
    for mode in reversed(order):
        block[mode] = min(shape[mode], block[mode] * max(1, entries // prod(block)))
    return block


def tiles(region: Region, block: Sequence[int], order: Sequence[int]) -> list[Region]:
    """The blocks that cover `region`, in the order that they are stored in."""
    intervals = [
        [
            slice(start, min(start + block[mode], region[mode].stop))
            for start in range(region[mode].start, region[mode].stop, block[mode])
        ]
        for mode in order
    ]
    places = [order.index(mode) for mode in range(len(order))]
    return [tuple(parts[place] for place in places) for parts in product(*intervals)]
