"""CuPy. It has run on a stand-in only, whose calls are checked against the real library."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import cupy
import cupyx
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._accelerator import OUT_OF_MEMORY, Accelerator, CsrProducts, cut, in_chunks
from ._cpu.threads import SharedSetting
from ._fallback import with_host_fallback
from ._protocol import Array, BackendUnavailableError
from ._uploads import Arrival, in_memory_order, overlapped, pieces, transfer_dtype

PINNED_BYTES = 2**23  # a larger array goes up in pieces of this size
LONGEST_SIDE = 2**31 - 1  # CuPy gives cuBLAS the sides of a product as 32-bit integers
PIECES = 32  # of a longer side, for each such length: CuPy copies a piece that has gaps
_DEFAULT_COMPUTE = 1  # CuPy's COMPUTE_TYPE_DEFAULT. CUPY_TF32 sets another, for the whole process.
_full_precision = SharedSetting(
    lambda: cupy._core.get_compute_type(np.float32),
    lambda kind: cupy._core.set_compute_type(np.float32, kind),
    _DEFAULT_COMPUTE,
)


class CupyBackend(Accelerator):
    name = "cupy"
    block_bytes = 2**28

    def __init__(self, device: Any = None) -> None:
        match = re.fullmatch(r"cuda|(?:cuda:)?(\d+)", str(getattr(device, "id", device)))
        if device is not None and not match:
            raise BackendUnavailableError(f"CuPy runs on 'cuda' or 'cuda:N', not {str(device)!r}")
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            index = int(match[1]) if match and match[1] else cupy.cuda.runtime.getDevice()
        except RuntimeError as error:
            raise BackendUnavailableError(
                f"CuPy finds no GPU ({error}). Install the NVIDIA driver for your CUDA version."
            ) from error
        if index >= count:
            raise BackendUnavailableError(f"CuPy finds {count} GPUs, so not 'cuda:{index}'")
        self._index, self.device = index, f"cuda:{index}"

    @classmethod
    def owning(cls, array: object) -> Self | None:
        return cls(array.device) if isinstance(array, cupy.ndarray) else None

    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        with self.running():
            if isinstance(array, np.ndarray | np.generic):
                array = self._from_host(np.asarray(array), transfer_dtype(array.dtype, dtype))
            elif not isinstance(array, cupy.ndarray):
                array = cupy.from_dlpack(array)
            return cupy.asarray(array, dtype=dtype)

    def _from_host(self, host: NDArray[Any], dtype: np.dtype[Any]) -> Array:
        """`cupy.asarray` would pin a copy of the whole array, and keep that memory in its pool."""
        if host.size * dtype.itemsize <= PINNED_BYTES:
            return cupy.asarray(np.asarray(host, dtype))
        stored, axes = in_memory_order(host)
        array = cupy.empty(stored.shape, dtype)
        parts = pieces(stored.shape, PINNED_BYTES // dtype.itemsize)
        for _ in overlapped(_copy(stored[part], array[part]) for part in parts):
            pass
        return self.permute(array, axes)

    def to_numpy(self, array: Array) -> NDArray[Any]:
        host: NDArray[Any] = cupy.asnumpy(array)
        return host

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        return cupy.zeros(tuple(shape), dtype=dtype)

    def contiguous(self, array: Array) -> Array:
        return cupy.asarray(array, order="C")

    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        return cupy.concatenate(list(arrays), axis=axis)

    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        return cupy.where(condition, chosen, otherwise)

    @in_chunks
    @with_host_fallback()
    def _svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        basis = None
        if matrix.shape[-2] > 2 * matrix.shape[-1]:  # 32-bit gesvd has failed on long matrices
            basis, matrix = self._qr(matrix)
        left, values, right = cupy.linalg.svd(matrix, full_matrices=False)
        return (left if basis is None else basis @ left), values, right

    @in_chunks
    @with_host_fallback()
    def _eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        values, vectors = cupy.linalg.eigh(matrix)
        return values[..., ::-1], vectors[..., ::-1][..., :count]

    def _qr(self, matrix: Array) -> tuple[Array, Array]:
        with cupyx.errstate(linalg="ignore"):  # QR cannot fail, and checking would wait twice
            basis, triangle = cupy.linalg.qr(matrix, mode="reduced")
        return basis, triangle

    def _triangle(self, matrix: Array) -> Array:
        with cupyx.errstate(linalg="ignore"):
            return cupy.linalg.qr(matrix, mode="r")

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        for axis in -3, -1:
            if stack.shape[axis] > LONGEST_SIDE:
                parts = [self.stack_product(part, matrix) for part in _pieces(stack, axis)]
                return self.concatenate(parts, axis)
        return super().stack_product(stack, matrix)

    def matmul(self, left: Array, right: Array) -> Array:
        if left.shape[-2] > LONGEST_SIDE:
            return self.concatenate([self.matmul(part, right) for part in _pieces(left, -2)], -2)
        if right.shape[-1] > LONGEST_SIDE:
            return self.concatenate([self.matmul(left, part) for part in _pieces(right, -1)], -1)
        if left.shape[-1] > LONGEST_SIDE:
            return sum(map(self.matmul, _pieces(left, -1), _pieces(right, -2)))
        return left @ right

    def overlap(self, left: Array, right: Array) -> Array:
        """cuBLAS conjugates a Fortran-ordered operand as it reads it, where `conj` would copy."""
        if left.shape[-2] > LONGEST_SIDE:
            return sum(map(self.overlap, _pieces(left, -2), _pieces(right, -2)))
        is_plain = (left.ndim, right.ndim, left.dtype.kind) == (2, 2, "c")
        if (
            not is_plain
            or left.dtype != right.dtype
            or max(left.shape + right.shape) > LONGEST_SIDE
        ):
            return super().overlap(left, right)
        from cupy.cublas import gemm

        if left.flags.f_contiguous:
            return gemm("H", "N", left, right)
        return gemm("N", "H", right.swapaxes(0, 1), left.swapaxes(0, 1)).swapaxes(0, 1)

    def gram(self, matrix: Array) -> Array:
        columns = matrix.swapaxes(-1, -2)
        return self.overlap(columns, columns).swapaxes(-1, -2)

    def _joined(self, arrays: Sequence[Array], axis: int, dtype: DTypeLike) -> Array:
        return cupy.concatenate(list(arrays), axis=axis, dtype=dtype)

    def inner_product(self, left: Array, right: Array) -> Array:
        if right is left and self._is_large(left):
            return super().squared_norm(left, left.ndim - 2)
        if left.ndim > 2:
            return super().inner_product(left, right)
        wide = self.asarray(left, np.result_type(left.dtype, np.float64))
        return cupy.vdot(wide, wide if right is left else self.asarray(right, wide.dtype)).real

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        if lead or self._is_large(array):
            return super().squared_norm(array, lead)
        column = array if array.ndim == 2 else array.reshape((-1, 1))
        return self.inner_product(column, column)

    def _sums_of_squares(self, runs: Array) -> Array:
        """As a batch of dot products, since CuPy's norms make a temporary of the array's size."""
        shape, runs = runs.shape[:-1], self.contiguous(runs)
        reals = runs.view(np.finfo(runs.dtype).dtype)
        length = reals.shape[-1]
        return (reals.reshape((-1, 1, length)) @ reals.reshape((-1, length, 1))).reshape(shape)

    @in_chunks
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        from cupyx.scipy.linalg import solve_triangular

        rows = matrix.conj().swapaxes(-1, -2)
        with cupyx.errstate(linalg="ignore"):  # checking would wait
            lower = cupy.linalg.cholesky(squares := rows @ matrix)
        solved = self._by_columns(partial(solve_triangular, lower, lower=True), rows)
        return solved.conj().swapaxes(-1, -2), lower, squares

    @in_chunks
    def _cholesky_solve(self, matrix: Array, right: Array) -> tuple[Array]:
        from cupyx.scipy.linalg import solve_triangular

        with cupyx.errstate(linalg="ignore"):  # checking would wait
            lower = cupy.linalg.cholesky(matrix)
        half = solve_triangular(lower, right, lower=True)
        return (solve_triangular(lower.conj().swapaxes(-1, -2), half, lower=False),)

    def _csr(self, starts: NDArray[Any], columns: NDArray[Any], width: int) -> CsrProducts:
        from cupyx.scipy.sparse import csr_matrix

        indices = [self.asarray(x, np.result_type(starts, columns)) for x in (columns, starts)]
        # Making a matrix waits for the device, so one is made, and its values are replaced.
        nothing = self.zeros((len(columns),), np.float32)
        matrix = csr_matrix((nothing, *indices), shape=(len(starts) - 1, width))
        matrix.has_canonical_format = True

        def products(rows: Array, dense: Array) -> list[Array]:
            dense, parts = cupy.asarray(dense, order="F"), []  # as cuSPARSE takes it
            for index in range(rows.shape[0]):
                matrix.data = rows[index]
                parts.append(matrix @ dense)
            matrix.data = nothing
            return parts

        return products

    def _upload(self, slab: NDArray[Any], dtype: DTypeLike) -> Arrival:
        return _copy(slab, cupy.empty(slab.shape, dtype))

    @contextmanager
    def running(self) -> Iterator[None]:
        # Work goes to the current device, and cuSOLVER fails silently unless told otherwise.
        with cupy.cuda.Device(self._index), cupyx.errstate(linalg="raise"), _full_precision.held():
            try:
                yield
            except cupy.cuda.memory.OutOfMemoryError as error:
                raise MemoryError(OUT_OF_MEMORY.format(device=self.device)) from error

    def free_bytes(self) -> int:
        with self.running():
            cached = cupy.get_default_memory_pool().free_bytes()
            return int(cupy.cuda.runtime.memGetInfo()[0] + cached)


def _pieces(array: Array, axis: int) -> list[Array]:
    return cut(array, axis, LONGEST_SIDE // PIECES)


def _copy(host: NDArray[Any], target: Array) -> Arrival:
    """Begin to fill a C-ordered array, from pinned memory and on a stream of its own."""
    pinned = cupyx.empty_pinned(host.shape, target.dtype)
    pinned[...] = host
    side = cupy.cuda.Stream(non_blocking=True)
    side.wait_event(cupy.cuda.get_current_stream().record())  # queued work may use its memory
    target.set(pinned, side)

    def arrive(keeping: object = pinned) -> Array:
        side.synchronize()
        return target

    return arrive
