"""A Dask array. Its chunks stay on the workers, which run the same NumPy back end on them.

Only blockwise work and sums go through Dask: several of its own factorisations are wrong for
complex data.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from typing import Any

import dask
import dask.array as da
import numpy as np

from tuckeralt_backends import Array, Backend, get_backend

from .._base.linalg import times_power_of_two
from .base import Reduction, Tensor
from .blocks import Region, block_shape
from .memory import InMemory

GATHER_BYTES = 2**24  # a product up to this size comes to the client
FAN_IN = 4  # partial results that one task combines


class Distributed(Tensor):
    read_cost = 64.0

    def __init__(self, array: Any, gather: int) -> None:
        self.backend, self._array = get_backend("numpy"), array
        self.shape, self.dtype = tuple(map(int, array.shape)), array.dtype
        self.matrix_entries, self.keep_entries = gather, self.size // 8

    @classmethod
    def of_input(cls, array: Any, dtype: np.dtype[Any], memory: int | None) -> Distributed:
        """The user's array. `memory` bounds what the client gathers."""
        if any(0 in sizes for sizes in array.chunks):
            array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
        gather = (GATHER_BYTES if memory is None else memory // 8) // dtype.itemsize
        tensor = cls(array.astype(dtype), min(gather, array.size // 4))
        tensor.is_input = tensor._unchecked = True
        return tensor

    def array(self) -> Array:
        return np.asarray(self._array.compute())

    def _times(self, matrix: Array, mode: int) -> Tensor:
        modes, row = list(range(self._array.ndim)), self._array.ndim
        pieces = da.from_array(matrix, chunks=(-1, self._array.chunks[mode]))
        term = partial(_term, self._array.npartitions, mode)
        # Each chunk gives a term of the sum, along a new first axis.
        terms = da.blockwise(
            term, [mode, *modes[:mode], row, *modes[mode + 1 :]],
            self._array, modes, pieces, [row, mode],
            adjust_chunks={mode: 1}, meta=np.empty((0,) * (row + 1), self.dtype),
        )  # fmt: skip
        total = terms[0] if len(terms) == 1 else terms.sum(0)
        if total.size <= self.matrix_entries:
            return InMemory(self.backend, np.asarray(total.compute()))
        return Distributed(total.persist(), self.matrix_entries)

    def _rescale(self) -> None:
        self._array = times_power_of_two(self.backend, self._array, self.exponent)

    def _reduce(self, reduction: Reduction) -> Any:
        array = self._array
        if any(array.numblocks[mode] > 1 for mode in reduction.whole):
            order, entries = range(array.ndim), int(np.prod(array.chunksize))
            block = block_shape(self.shape, entries, order, reduction.whole, array.chunksize)
            array = array.rechunk(tuple(block), method="tasks")
        intervals = [[slice(*p) for p in pairwise(accumulate(c, initial=0))] for c in array.chunks]
        shared = dask.delayed(reduction, traverse=False)
        values = [
            dask.delayed(_of_chunk)(array.npartitions, shared, chunk, region)
            for chunk, region in zip(array.to_delayed().ravel(), product(*intervals), strict=True)
        ]
        while len(values) > 1:
            groups = (values[i : i + FAN_IN] for i in range(0, len(values), FAN_IN))
            values = [
                dask.delayed(_combined)(array.npartitions, shared, *group) for group in groups
            ]
        return values[0].compute()


def _on_worker(tasks: int, work: Callable[[Backend], Any]) -> Any:
    """Dask runs the tasks side by side, so each takes only its share of our threads."""
    backend = get_backend("numpy")
    with backend.running():
        return work(backend.with_threads(max(1, backend.workers() // tasks)))


def _term(tasks: int, mode: int, chunk: Array, matrix: Array) -> Array:
    return _on_worker(tasks, lambda backend: backend.mode_product(chunk, matrix, mode)[None])


def _of_chunk(tasks: int, reduction: Reduction, chunk: Array, region: Region) -> Any:
    reference_size = 8 * chunk.size
    return _on_worker(
        tasks, lambda backend: InMemory(backend, chunk).reduce_at(reduction, region, reference_size)
    )


def _combined(tasks: int, reduction: Reduction, *values: Any) -> Any:
    return _on_worker(tasks, lambda backend: reduce(partial(reduction.combine, backend), values))
