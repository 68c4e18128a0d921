"""NumPy with the compiled kernels. Plain NumPy does whatever they decline."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ._cpu.kernels import Absent, kernels
from ._gram import Sketch
from ._numpy_plain import SMALL_ENTRIES, PlainNumpy
from ._protocol import Array, Backend
from ._subspace import Measures

EIGH_SIZE = 500  # the side and twice the vectors: beyond, LAPACK's blocked code is faster
BASIS_COLUMNS = 256  # the same for the columns of a QR decomposition
POLAR_COLUMNS = 24  # and for the SVD behind a polar factor
_BYPASSED = "mode_product", "stack_product", "matmul", "gram", "eigh", "qr", "orthonormal", "svd"


class NumpyBackend(PlainNumpy):
    _kernels = _fused = kernels

    def __init_subclass__(cls, **options: Any) -> None:
        """A kernel that does the work of several methods would pass by a user's own."""
        super().__init_subclass__(**options)
        if any(getattr(cls, name) is not getattr(NumpyBackend, name) for name in _BYPASSED):
            cls._fused = Absent()

    def _threads_for(self, array: Array) -> int:
        return 1 if array.size <= SMALL_ENTRIES else self._threads()

    def _reads_in_place(self, tensor: Array) -> bool:
        return bool(self._fused.reads(tensor))

    def mode_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        if tensor.dtype == matrix.dtype:
            threads = 1 if tensor.size <= SMALL_ENTRIES else self._threads()
            out = self._fused.mode_product(tensor, matrix, mode, threads)
            if out is not None:
                return out
        return super().mode_product(tensor, matrix, mode)

    def _converted_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        out = self._fused.mode_product(tensor, matrix, mode, self._threads_for(tensor))
        return super()._converted_product(tensor, matrix, mode) if out is None else out

    def _projected(self, tensor: Array, bases: dict[int, Array], modes: Iterable[int]) -> Array:
        out = self._fused.projected(tensor, bases, modes)
        return super()._projected(tensor, bases, modes) if out is None else out

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        if stack.dtype == matrix.dtype:
            out = self._kernels.mode_product(
                stack, matrix, stack.ndim - 2, self._threads_for(stack)
            )
            if out is not None:
                return out
        return super().stack_product(stack, matrix)

    def matmul(self, left: Array, right: Array) -> Array:
        if left.size <= SMALL_ENTRIES >= right.size and left.ndim == right.ndim == 2:
            return left.dot(right)  # which takes less time to begin
        work = left.shape[-2] * left.shape[-1] * right.shape[-1]
        if work > SMALL_ENTRIES // 4 and left.dtype == right.dtype and left.ndim == right.ndim:
            last, product, threads = left.ndim - 1, self._kernels.mode_product, self._threads()
            if left.size >= right.size:
                out = product(left, right.swapaxes(-1, -2), last, threads)
            else:
                out = product(right, left, last - 1, threads)
            if out is not None:
                return out
        return super().matmul(left, right)

    def overlap(self, left: Array, right: Array) -> Array:
        if left.size <= SMALL_ENTRIES >= right.size and left.ndim == right.ndim == 2:
            return left.conj().T.dot(right)
        return super().overlap(left, right)

    def residual_norms(self, basis: Array, image: Array) -> tuple[Array, Array, Array]:
        out = self._kernels.residual_norms(basis, image, self._threads_for(basis))
        return super().residual_norms(basis, image) if out is None else (out[0], out[1], out[2])

    def gram(self, matrix: Array) -> Array:
        lead, threads = matrix.ndim - 2, self._threads_for(matrix)
        out = self._kernels.mode_gram(matrix, lead, matrix.dtype.num, lead, False, None, 1, threads)
        return super().gram(matrix) if out is None else out

    def _mode_gram(
        self,
        tensor: Array,
        mode: int,
        dtype: DTypeLike,
        lead: int = 0,
        sketch: Sketch | None = None,
    ) -> Array:
        out = self._gram(tensor, mode, dtype, lead, False, sketch)
        return super()._mode_gram(tensor, mode, dtype, lead, sketch) if out is None else out

    def _gram_with_norm(
        self, tensor: Array, mode: int, dtype: DTypeLike, sketch: Sketch | None = None
    ) -> tuple[Array, float, float] | None:
        out: tuple[Array, float, float] | None = self._gram(tensor, mode, dtype, 0, True, sketch)
        return out

    def _gram(
        self, tensor: Array, mode: int, dtype: Any, lead: int, measures: bool, sketch: Sketch | None
    ) -> Any:
        (signs, group), threads = sketch or (None, 1), self._threads_for(tensor)
        number = np.dtype(dtype).num
        return self._fused.mode_gram(tensor, mode, number, lead, measures, signs, group, threads)

    def improve_basis(
        self, tensor: Array, mode: int | None, basis: Array, steps: int, excess: float = 0
    ) -> tuple[Array, Measures]:
        threads = self._threads_for(tensor)
        out = self._fused.improve_basis(tensor, mode, basis, steps, excess, threads)
        return out or super().improve_basis(tensor, mode, basis, steps, excess)

    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        is_small = matrix.shape[-1] + 2 * count <= EIGH_SIZE
        out = is_small and self._kernels.eigh(matrix, count, self._threads_for(matrix))
        return out or super().eigh(matrix, count)

    def orthonormal(self, matrix: Array) -> Array:
        if matrix.shape[-1] <= BASIS_COLUMNS:
            out = self._fused.orthonormal(matrix, self._threads_for(matrix))
            if out is not None:
                return out
        return super().orthonormal(matrix)

    def polar(self, matrix: Array) -> Array:
        if matrix.shape[-1] <= POLAR_COLUMNS:
            out = self._fused.polar(matrix, self._threads_for(matrix))
            if out is not None:
                return out
        return super().polar(matrix)

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        is_tiny = array.size <= SMALL_ENTRIES and type(self) is NumpyBackend
        return (_UNTHREADED, array) if is_tiny else None


class _Unthreaded(NumpyBackend):
    """For a tensor so small that BLAS starts no thread, and holding it to one would take longer."""

    _most_threads = 1

    def running(self) -> AbstractContextManager[object]:
        return _NOTHING


_NOTHING, _UNTHREADED = nullcontext(), _Unthreaded()
