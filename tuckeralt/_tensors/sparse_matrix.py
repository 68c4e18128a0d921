"""A sparse matrix, where a small dense one would otherwise stand."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.cached import cached_property
from .._base.linalg import adjoint, transpose
from .._base.pattern import Pattern
from .budget import format_bytes
from .matrices import StoredMatrix, is_tall, joint_factor
from .memory import SMALL

GRAM_COPIES = 4


class SparseMatrix(StoredMatrix):
    is_dense = False

    def __init__(self, backend: Backend, matrix: Any) -> None:
        """From SciPy's, on the host."""
        self.backend, self.on_host, self.shape = backend, matrix, matrix.shape
        self._gram: Array = None

    @cached_property
    def array(self) -> Array:
        self._check_workspace(self.shape[0] * self.shape[1])
        return self._on_device(self.on_host)

    def adjoint(self) -> StoredMatrix:
        return self._adjoint

    def gram(self) -> Array:
        if self._gram is None:
            self._check_workspace(min(self.shape) ** 2)
            short = self.on_host.T if is_tall(self) else self.on_host
            self._gram = self._on_device(short @ short.conj().T)
        return self._gram

    def square_factor(self) -> Array:
        self._check_workspace(min(self.shape) ** 2)
        blocks = self._blocks(self.on_host.T if is_tall(self) else self.on_host)
        nothing = self.backend.zeros((min(self.shape), 0), self.on_host.dtype)
        return reduce(partial(joint_factor, self.backend), blocks, nothing)

    def top_squares(self, count: int) -> Any:
        """The largest squared singular values, by ARPACK, which may miss a repeat of one."""
        from scipy.sparse.linalg import svds

        matrix = self.on_host[np.flatnonzero(np.diff(self.on_host.indptr))]
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float64))
        if min(matrix.shape) <= 8 * count or not matrix.count_nonzero():
            short = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
            gram = (
                (short @ short.conj().T).toarray() if matrix.count_nonzero() else np.zeros((1, 1))
            )
            return abs(np.linalg.eigvalsh(gram))[::-1][:count]
        rng = np.random.default_rng(0)
        values = svds(matrix, count, tol=1e-6, rng=rng, return_singular_vectors=False)
        return np.sort(values)[::-1] ** 2

    def left_out(self, basis: Array) -> Array:
        return sum(
            StoredMatrix(self.backend, x).left_out(basis) for x in self._blocks(self.on_host)
        )

    def times(self, right: Array) -> Array:
        return self.backend.sparse_product(*self._entries, right)[:, 0]

    def projected(self, basis: Array) -> Array:
        return adjoint(self.adjoint_times(basis))

    def adjoint_times(self, basis: Array) -> Array:
        return self._adjoint.times(basis)

    @cached_property
    def _adjoint(self) -> SparseMatrix:
        return SparseMatrix(self.backend, self.on_host.conj().T.tocsr())

    @cached_property
    def _entries(self) -> tuple[Pattern, Array]:
        matrix = self.on_host
        values = self.backend.asarray(matrix.data[:, None], matrix.dtype)
        return Pattern(matrix.indptr, matrix.indices), values

    def _blocks(self, matrix: Any) -> Iterator[Array]:
        """Its columns, a few at a time and dense."""
        columns = matrix.T.tocsr()
        step = max(SMALL // matrix.shape[0], min(min(self.shape), 16 * SMALL // matrix.shape[0]), 1)
        for first in range(0, columns.shape[0], step):
            yield transpose(self._on_device(columns[first : first + step]))

    def _on_device(self, matrix: Any) -> Array:
        return self.backend.asarray(matrix.toarray(), matrix.dtype)

    def _check_workspace(self, entries: int) -> None:
        needed = GRAM_COPIES * entries * np.dtype(self.on_host.dtype).itemsize
        if needed > self.backend.free_bytes():
            raise MemoryError(
                f"all singular values of a sparse unfolding of shape {self.shape} need "
                f"{format_bytes(needed)}, which is more than is free"
            )
