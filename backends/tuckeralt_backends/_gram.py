"""The Gram matrix of an unfolding, from a back end's other methods. Its twin is `gram.hpp`."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._required import Array

if TYPE_CHECKING:
    from ._fast_paths import FastPaths

SKETCH_COLUMNS = 127  # a prime, so that columns which are a row or a slice apart do not meet
STACK_ASPECT = 4  # slices this wide have Gram matrices that are small beside them


class Sketch(NamedTuple):
    """A CountSketch of the columns of an unfolding, which are counted as they lie in memory.

    They are taken in spans of `group` · `SKETCH_COLUMNS`. Each is multiplied by its sign, and
    added to one of the sums of its span, to each in turn. Every entry is in those sums, and with
    random signs their Gram matrix is an unbiased estimate.
    """

    signs: NDArray[np.int8]
    group: int


def unfolded(backend: FastPaths, tensor: Array, mode: int, lead: int) -> Array:
    """The unfolding, with its columns as they lie in memory."""
    others = [axis for axis in backend.memory_order(tensor, lead)[lead:] if axis != mode]
    stored = backend.permute(tensor, [*range(lead), mode, *others])
    return stored.reshape((*tensor.shape[:lead], tensor.shape[mode], -1))


def mode_gram(
    backend: FastPaths, tensor: Array, mode: int, dtype: DTypeLike, lead: int, sketch: Sketch | None
) -> Array:
    """`Backend._mode_gram`."""
    tensor = backend.asarray(tensor, dtype)
    if sketch:
        return backend.gram(_sums(backend, unfolded(backend, tensor, mode, lead), sketch))
    order, side = backend.memory_order(tensor, lead), tensor.shape[mode]
    at, stored = order.index(mode), backend.permute(tensor, order)
    if at and not lead and (after := prod(stored.shape[at + 1 :])) >= STACK_ASPECT * side:
        return backend.gram(stored.reshape((-1, side, after))).sum(0)  # unfolding it would copy it
    return backend.gram(unfolded(backend, tensor, mode, lead))


def _sums(backend: FastPaths, matrix: Array, sketch: Sketch) -> Array:
    (rows, columns), width = matrix.shape, SKETCH_COLUMNS
    whole, even = (columns - columns % step for step in (sketch.group * width, width))
    signs = backend.asarray(sketch.signs, np.finfo(backend.dtype(matrix)).dtype)

    def folded(first: int, last: int, group: int) -> Array:
        terms = matrix[:, first:last] * signs[first:last]
        return terms.reshape((rows, -1, group, width)).sum(2).reshape((rows, -1))

    parts = [folded(0, whole, sketch.group)] if whole else []
    if whole < columns:  # the last span is shorter
        filling = backend.zeros((rows, even + width - columns), backend.dtype(matrix))
        last = backend.concatenate([matrix[:, even:] * signs[even:], filling], 1)
        parts.append(last + folded(whole, even, (even - whole) // width) if whole < even else last)
    return backend.concatenate(parts, 1)
