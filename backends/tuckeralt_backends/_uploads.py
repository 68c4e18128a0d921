"""Sending NumPy arrays to a device."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._protocol import Array

Arrival = Callable[[], Array]
"""Waits until a copy has ended, and gives the array on the device. It holds the copy's buffers."""


def transfer_dtype(given: DTypeLike, wanted: DTypeLike) -> np.dtype[Any]:
    """The dtype in which host data goes to a device: its own if that is narrower."""
    given, wanted = np.dtype(given), np.dtype(wanted)
    is_standard = given.kind in "biufc" and given.isbuiltin != 2  # unlike bfloat16
    return given.newbyteorder("=") if is_standard and given.itemsize < wanted.itemsize else wanted


def in_memory_order(array: NDArray[Any]) -> tuple[NDArray[Any], list[int]]:
    """A view with the slowest axis first, and the permutation that undoes that."""
    order = np.argsort([-abs(step) for step in array.strides], kind="stable")
    return array.transpose(order), np.argsort(order).tolist()


def pieces(shape: Sequence[int], entries: int) -> Iterator[tuple[Any, ...]]:
    """Indices that cut a C-ordered array into contiguous pieces of at most `entries` entries."""
    axis = next(axis for axis in range(len(shape)) if prod(shape[axis + 1 :]) <= entries)
    step = entries // prod(shape[axis + 1 :])
    for outer in np.ndindex(*shape[:axis]):
        for first in range(0, shape[axis], step):
            yield (*outer, slice(first, first + step))


def overlapped(copies: Iterable[Arrival]) -> Iterator[Array]:
    """The array of each copy, while the next one travels. Iterating `copies` begins them."""
    travelling: deque[Arrival] = deque()
    try:
        for arrival in copies:
            travelling.append(arrival)
            if len(travelling) > 1:
                yield _first(travelling)
        while travelling:
            yield _first(travelling)
    finally:  # after an exception too, no buffer may be freed while it is being copied
        for arrival in travelling:
            arrival()


def _first(travelling: deque[Arrival]) -> Array:
    array = travelling[0]()
    travelling.popleft()
    return array
