"""CuPy. It has run on a stand-in only, whose calls are checked against the real library."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import cupy
import cupyx
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._accelerator import Accelerator, in_chunks, transfer_dtype
from ._cpu.threads import SharedSetting
from ._protocol import OUT_OF_MEMORY, Array, BackendUnavailableError
from ._rescue import rescued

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
                array = cupy.asarray(np.asarray(array, transfer_dtype(array.dtype, dtype)))
            elif not isinstance(array, cupy.ndarray):
                array = cupy.from_dlpack(array)
            return cupy.asarray(array, dtype=dtype)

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
    @rescued()
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        basis = None
        if matrix.shape[-2] > 2 * matrix.shape[-1]:  # 32-bit gesvd has failed on long matrices
            basis, matrix = self.qr(matrix)
        left, values, right = cupy.linalg.svd(matrix, full_matrices=False)
        return (left if basis is None else basis @ left), values, right

    @in_chunks
    @rescued()
    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        values, vectors = cupy.linalg.eigh(matrix)
        return values[..., ::-1], vectors[..., ::-1][..., :count]

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        basis, triangle = cupy.linalg.qr(matrix, mode="reduced")
        return basis, triangle

    def triangle(self, matrix: Array) -> Array:
        return cupy.linalg.qr(matrix, mode="r")

    def overlap(self, left: Array, right: Array) -> Array:
        """cuBLAS conjugates a Fortran-ordered operand as it reads it, where `conj` would copy."""
        if (left.ndim, right.ndim, left.dtype.kind) != (2, 2, "c") or left.dtype != right.dtype:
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
        if left.ndim > 2:
            return super().inner_product(left, right)
        wide = self.asarray(left, np.result_type(left.dtype, np.float64))
        return cupy.vdot(wide, wide if right is left else self.asarray(right, wide.dtype)).real

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        if array.ndim == 2 and not lead:
            return self.inner_product(array, array)
        return super().squared_norm(array, lead)

    @in_chunks
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        from cupyx.scipy.linalg import solve_triangular

        rows = matrix.conj().swapaxes(-1, -2)
        with cupyx.errstate(linalg="ignore"):  # checking would wait
            lower = cupy.linalg.cholesky(squares := rows @ matrix)
        return solve_triangular(lower, rows, lower=True).conj().swapaxes(-1, -2), lower, squares

    def _scattered(self, array: Array, rows: Array, values: Array) -> Array:
        cupy.add.at(array.real, rows, values.real)  # it takes no complex numbers
        if array.dtype.kind == "c":
            cupy.add.at(array.imag, rows, values.imag)
        return array

    def _upload(self, slab: NDArray[Any], dtype: DTypeLike) -> Callable[[], Array]:
        pinned = cupyx.empty_pinned(slab.shape, dtype)
        pinned[...] = slab
        array, side = cupy.empty(slab.shape, dtype), cupy.cuda.Stream(non_blocking=True)
        side.wait_event(cupy.cuda.get_current_stream().record())  # queued work may use its memory
        array.set(pinned, side)

        def arrive(keeping: object = pinned) -> Array:
            side.synchronize()
            return array

        return arrive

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
