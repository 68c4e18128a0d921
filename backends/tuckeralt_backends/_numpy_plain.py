"""NumPy by itself, with the work on large arrays shared among threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._cpu import blas, lapack
from ._cpu.long_sums import in_runs, is_long
from ._cpu.threads import Item, Outcome, in_worker, parallel_map, split
from ._fallback import with_host_fallback
from ._protocol import Array, Backend, BackendUnavailableError

THREAD_WORK = 2**24  # multiply-adds that repay starting a thread: about half a millisecond
READ_WORK = 16  # multiply-adds that take as long as reading an entry from memory
LAPACK_WORK = 2**28  # the work from which a factorisation gains by BLAS's own threads
SMALL_ENTRIES = 2**12  # up to here, BLAS starts no thread, and a call costs more than its work
DOT_LENGTH = 1024  # longer single-precision sums lose digits


class _Running(threading.local):
    threads = 0
    """Inside `running`, how many the user allows."""


_running, _NESTED = _Running(), nullcontext()


class PlainNumpy(Backend):
    name = "numpy"
    _most_threads = 2**16

    def __init__(self, device: Any = None) -> None:
        if device is not None and str(device) != "cpu":
            raise BackendUnavailableError(
                f"NumPy runs on 'cpu' only, not {str(device)!r}. A GPU needs 'torch' or 'cupy'."
            )

    @classmethod
    def owning(cls, array: object) -> Self | None:
        return cls() if isinstance(array, np.ndarray | np.generic) else None

    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        array = np.asarray(array, dtype)
        return array if array.flags.aligned else array.copy("K")

    def to_numpy(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def dtype(self, array: Array) -> Any:
        return array.dtype

    def permute(self, array: Array, axes: Sequence[int]) -> Array:
        return array.transpose(axes)

    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        return np.zeros(shape, dtype)

    def contiguous(self, array: Array) -> Array:
        return np.asarray(array, order="C")

    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        return np.concatenate(arrays, axis)

    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        return np.where(condition, chosen, otherwise)

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        return np.array(values, np.float64)

    @with_host_fallback()
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        if matrix.ndim == 2 and 0 < matrix.size < SMALL_ENTRIES and matrix.dtype.char in "dD":
            return lapack.svd(matrix)
        left, values, right = self._factorise(partial(np.linalg.svd, full_matrices=False), matrix)
        return left, values, right

    @with_host_fallback()
    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        values, vectors = self._factorise(partial(lapack.eigh, count=count), matrix)
        return values, vectors

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        basis, triangle = self._factorise(np.linalg.qr, matrix)
        return basis, triangle

    def triangle(self, matrix: Array) -> Array:
        return self._factorise(lambda part: [np.linalg.qr(part, "r")], matrix)[0]

    def orthonormal(self, matrix: Array) -> Array:
        if matrix.ndim > 2 or not len(matrix) >= matrix.shape[1] < LAPACK_WORK // matrix.size:
            return self.qr(matrix)[0]
        return lapack.orthonormal(matrix)

    def solve_definite(self, matrix: Array, right: Array) -> Array:
        return np.linalg.solve(matrix, right)

    def rows_of(self, array: Array, rows: Array) -> Array:
        return array.take(rows, 0)

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        if stack.shape[-1] == 1:
            return self.matmul(stack[..., 0], matrix.swapaxes(-1, -2))[..., None]
        if stack.shape[-3] == 1:
            return self.matmul(matrix, stack[..., 0, :, :])[..., None, :, :]
        return self.matmul(matrix[..., None, :, :], stack)

    def matmul(self, left: Array, right: Array) -> Array:
        if is_long(left, right.shape[-1]):
            return in_runs(left, right, self.map)
        work = max(
            left.size * (right.shape[-1] + READ_WORK), right.size * (left.shape[-2] + READ_WORK)
        )
        if work < THREAD_WORK or (workers := self.workers()) == 1:
            return left @ right
        items = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        out = np.empty((*items, left.shape[-2], right.shape[-1]), np.result_type(left, right))
        left, right = (np.broadcast_to(x, (*items, *x.shape[-2:])) for x in (left, right))
        if items and items[0] >= workers:
            shares = [(left[s], right[s], out[s]) for s in split(items[0], workers)]
        elif out.shape[-2] >= out.shape[-1]:
            shares = [
                (left[..., s, :], right, out[..., s, :]) for s in split(out.shape[-2], workers)
            ]
        else:
            shares = [(left, right[..., s], out[..., s]) for s in split(out.shape[-1], workers)]
        self.map(lambda operands: np.matmul(*operands), shares)
        return out

    def gram(self, matrix: Array) -> Array:
        """NumPy takes a real matrix times its own transpose as a symmetric update."""
        other = matrix.conj().swapaxes(-1, -2)
        if matrix.ndim > 2 or is_long(matrix, len(matrix)):
            return self.matmul(matrix, other)
        return self._factorise(lambda _: [matrix @ other], matrix)[0]

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        if not lead and array.dtype.char in "dD":
            return np.vdot(flat := array.ravel("K"), flat).real
        flat = array.reshape(*array.shape[:lead], -1) if lead else array.ravel("K")
        if flat.dtype.char in "dD":
            return np.vecdot(flat, flat).real
        whole = flat.shape[-1] - flat.shape[-1] % DOT_LENGTH
        runs, rest = (
            flat[..., :whole].reshape(*flat.shape[:-1], whole // DOT_LENGTH, DOT_LENGTH),
            flat[..., whole:],
        )
        return np.vecdot(runs, runs).real.sum(-1, np.float64) + np.vecdot(rest, rest).real

    def inner_product(self, left: Array, right: Array) -> Array:
        if left.dtype.char in "fF":
            left = left.astype(np.result_type(left, np.float64))
        if left.ndim == 2:
            return np.vdot(left, right).real
        return np.vecdot(*(x.reshape(*x.shape[:-2], -1) for x in (left, right))).real

    def residual_norms(self, basis: Array, image: Array) -> tuple[Array, Array, Array]:
        if basis.ndim > 2:
            return super().residual_norms(basis, image)
        rest = image - basis.dot(basis.conj().T.dot(image))
        if image.dtype.char in "fF":
            wide = np.result_type(image, np.float64)
            rest, image = rest.astype(wide), image.astype(wide)
        return np.vdot(rest, rest).real, np.vdot(image, image).real, np.vdot(basis, image).real

    def memory_order(self, array: Array, lead: int = 0) -> list[int]:
        if array.flags.c_contiguous:
            return list(range(array.ndim))
        return super().memory_order(array, lead)

    def peak(self, array: Array, lead: int = 0) -> Array:
        axes = tuple(range(lead, array.ndim))
        if array.dtype.kind != "f" or array.size < SMALL_ENTRIES:
            return abs(array).max(axes)
        return np.maximum(array.max(axes), -array.min(axes))

    def running(self) -> AbstractContextManager[object]:
        return _NESTED if _running.threads else _blas_held()

    def with_threads(self, count: int) -> Self:
        limited = copy(self)
        limited._most_threads = count
        return limited

    def _threads(self) -> int:
        """How many a kernel may use. It calls no BLAS, so that need not be held."""
        if self._most_threads == 1 or in_worker():
            return 1
        return min(self._most_threads, _running.threads or blas.allowed_threads())

    def workers(self) -> int:
        return self._threads() if blas.IS_HELD else 1

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        if len(items) == 1:
            return [function(items[0])]
        with self.running():
            return parallel_map(blas.on_one_thread(function), items, self.workers())

    def _factorise(self, routine: Callable[[Any], Sequence[Any]], matrix: Array) -> Sequence[Any]:
        """Give a large matrix BLAS's threads, and share a batch among ours."""
        work = matrix.size * min(matrix.shape[-2:])
        if matrix.ndim > 2 and 256 * work >= THREAD_WORK:
            parts = self.map(lambda s: routine(matrix[s]), split(len(matrix), self.workers()))
            return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
        if work < LAPACK_WORK or self.workers() == 1:
            return routine(matrix)
        with blas.pool_threads.lifted():
            return routine(matrix)


@contextmanager
def _blas_held() -> Iterator[None]:
    with blas.pool_threads.held():
        try:
            _running.threads = blas.allowed_threads()
            yield
        finally:
            _running.threads = 0
