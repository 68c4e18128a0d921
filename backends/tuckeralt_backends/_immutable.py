"""Adding to part of an array that cannot be changed, with the abstract methods alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._fast_paths import FastPaths
from ._required import Array


def added_in_a_copy(backend: FastPaths, array: Array, index: Any, values: Array) -> Array:
    """A new array that is `array` with `values` added at `index`, as `Backend.added_at` has it."""
    if isinstance(index, int | np.integer):
        first = range(array.shape[0])[index]
        return _added_in_box(backend, array, (slice(first, first + 1),), values[None])
    if isinstance(index, slice | tuple):
        box = index if isinstance(index, tuple) else (index,)
        return _added_in_box(backend, array, box, values)
    # Each row takes its own term, or a row of zeros that follows the terms.
    rows = backend.to_numpy(index)
    source = np.full(array.shape[0], len(rows))
    source[rows] = np.arange(len(rows))
    nothing = backend.zeros((1, *array.shape[1:]), backend.dtype(array))
    terms = backend.concatenate([values, nothing], 0)
    return array + backend.rows_of(terms, backend.asarray(source, np.int64))


def _added_in_box(
    backend: FastPaths, array: Array, box: tuple[slice, ...], values: Array, axis: int = 0
) -> Array:
    """The array is cut in three along each axis in turn, and joined again."""
    if axis == len(box):
        return array + values
    start, stop, _ = box[axis].indices(array.shape[axis])
    cuts = slice(0, start), slice(start, stop), slice(stop, None)
    before, inside, after = (array[(slice(None),) * axis + (cut,)] for cut in cuts)
    inside = _added_in_box(backend, inside, box, values, axis + 1)
    if inside.shape[axis] == array.shape[axis]:
        return inside
    return backend.concatenate([part for part in (before, inside, after) if part.shape[axis]], axis)
