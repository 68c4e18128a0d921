"""The values of a model at listed entries, in time and memory that grow with their number."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend

from .coordinates import Coords
from .linalg import Factors, multiply

TABLE_SHARE = 2  # the core is expanded while that gives at most so many rows for each entry


class Sampler:
    def __init__(self, backend: Backend, coords: Coords, shape: Sequence[int]) -> None:
        self._backend, self._coords, self._shape = backend, coords, shape
        self._rows: dict[tuple[int, ...], Array] = {}

    def values(self, core: Array, factors: Factors) -> Array:
        """One for each entry. Along a mode with no factor, the core has the tensor's size."""
        return self._sampled(core, factors, [])[:, 0]

    def design(self, core: Array, factors: Factors, mode: int) -> Array:
        """For each entry, the vector that its row of the factor of `mode` is multiplied by."""
        return self._sampled(core, {m: f for m, f in factors.items() if m != mode}, [mode])

    def rows(self, *modes: int) -> Array:
        """The flat index of each entry along these modes."""
        if modes not in self._rows:
            sides = [self._shape[mode] for mode in modes]
            flat = np.ravel_multi_index(tuple(self._coords[list(modes)]), sides)
            self._rows[modes] = self._backend.asarray(flat, np.int64)
        return self._rows[modes]

    def _sampled(self, core: Array, factors: Factors, left: list[int]) -> Array:
        """Expand the core along the short modes, look those up, and multiply by the other rows."""
        backend, shape, count = self._backend, self._shape, self._coords.shape[1]
        table = [mode for mode in range(len(shape)) if mode not in factors and mode not in left]
        rest = sorted(factors, key=lambda mode: shape[mode])
        while rest and self._fits([*table, rest[0]], core):
            table.append(rest.pop(0))
        core = multiply(backend, core, {mode: factors[mode] for mode in table if mode in factors})
        core = backend.contiguous(backend.permute(core, [*table, *rest, *left]))
        first = table or [rest.pop(0)]
        flat = core.reshape((prod(core.shape[: len(first)]), -1))
        index, others = self.rows(*first), [(factors[mode], self.rows(mode)) for mode in rest]

        def of_part(part: slice) -> Array:
            if table:
                block = backend.rows_of(flat, index[part])
            else:
                block = backend.matmul(backend.rows_of(factors[first[0]], index[part]), flat)
            for factor, rows in others:
                block = block.reshape((block.shape[0], factor.shape[1], -1))
                block = backend.matmul(backend.rows_of(factor, rows[part])[:, None, :], block)[:, 0]
            return block

        step = max(64, backend.block_bytes // (64 * flat.shape[1]))
        parts = [slice(start, start + step) for start in range(0, count, step)]
        return backend.concatenate(backend.map(of_part, parts), 0)

    def _fits(self, table: list[int], core: Array) -> bool:
        width = prod(size for mode, size in enumerate(core.shape) if mode not in table)
        entries = TABLE_SHARE * self._coords.shape[1] * max(1, min(core.shape))
        return bool(prod(self._shape[mode] for mode in table) * width <= entries)
