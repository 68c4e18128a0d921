"""The values of a batch of models at listed entries."""

from __future__ import annotations

from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.coordinates import Coords
from .._base.linalg import Factors


def entries_at(backend: Backend, cores: Array, factors: Factors, places: Coords) -> Array:
    """One value for each column of `places`, whose first row picks the item."""
    whole = [0, *(1 + mode for mode in range(cores.ndim - 1) if mode not in factors)]
    stored = backend.contiguous(backend.permute(cores, [*whole, *(1 + mode for mode in factors)]))
    table = stored.reshape((prod(stored.shape[: len(whole)]), -1))

    def rows(array: Array, sides: tuple[int, ...], index: Coords) -> Array:
        flat = np.ravel_multi_index(tuple(index), sides)
        return backend.rows_of(array.reshape((prod(sides), -1)), backend.asarray(flat, np.int64))

    def of_part(part: Coords) -> Array:
        block = rows(table, stored.shape[: len(whole)], part[whole])
        for mode, factor in factors.items():
            row = rows(factor, factor.shape[:2], part[[0, 1 + mode]])
            block = backend.matmul(row[:, None, :], block.reshape((*row.shape, -1)))[:, 0]
        return block[:, 0]

    step = max(64, backend.block_bytes // (16 * table.shape[1]))
    parts = [of_part(places[:, at : at + step]) for at in range(0, places.shape[1], step)]
    return backend.concatenate(parts or [table[:0, 0]], 0)
