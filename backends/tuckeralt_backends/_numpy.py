"""NumPy, with the work on large arrays shared among threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from functools import partial
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._cpu import blas, lapack
from ._cpu.compiled import FEW_PASSES_BYTES, MIN_BYTES, compiled_product
from ._cpu.long_sums import in_runs, is_long
from ._cpu.threads import Item, Outcome, has_team, in_worker, parallel_map, split, team
from ._fallback import with_host_fallback
from ._protocol import Array, Backend, BackendUnavailableError

THREAD_WORK = 2**25  # multiply-adds that repay starting a thread: about half a millisecond
PLAIN_WORK = 2**19  # multiply-adds: below, a product is not worth cutting into tiles
BATCH_WORK = 2**22  # the same as THREAD_WORK for a batch, whose small matrices run far below peak
READ_WORK = 24  # multiply-adds that take as long as reading an entry from memory
LAPACK_WORK = 2**28  # the work from which a factorisation gains by BLAS's own threads
SMALL_ENTRIES = 2**12  # up to here, choosing a method costs more than it can save
TILE_WORK = 2**19  # multiply-adds that stay in cache, and that BLAS may do without packing
TILE_ROWS = 32
CALL_WORK = 2**12  # multiply-adds: the time that NumPy takes to begin one product of a stack
NARROW = 32  # rows: with fewer, a Gram matrix is faster as a sum of small products
DOT_LENGTH = 1024  # longer single-precision sums lose digits


class NumpyBackend(Backend):
    name = "numpy"
    _in_slabs, _compiles = False, True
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
        if matrix.size < SMALL_ENTRIES:
            values, vectors = lapack.eigh(matrix, count)
        else:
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

    def mode_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        if matrix.ndim > 2 or not (tensor.size and tensor.flags.c_contiguous):
            return super().mode_product(tensor, matrix, mode)
        shape, is_small = tensor.shape, tensor.size < SMALL_ENTRIES
        size, after = shape[mode], shape[mode + 1 :]
        if is_small and not mode:
            product = matrix.dot(tensor.reshape(size, -1))
        elif is_small and not after:
            product = tensor.reshape(-1, size).dot(matrix.T)
        else:
            stack = tensor.reshape(-1, size, prod(after))
            product = matrix @ stack if is_small else self.stack_product(stack, matrix)
        return product.reshape((*shape[:mode], len(matrix), *after))

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        rank, right = matrix.shape[-2], stack.shape[-1]
        if right == 1 and is_long(stack[..., 0], rank):
            return in_runs(stack[..., 0], matrix.swapaxes(-1, -2), self.map)[..., None]
        if right > 1 and is_long(matrix, right):
            return in_runs(matrix[..., None, :, :], stack, self.map)
        if (
            matrix.ndim == 2
            and right > 1
            and matrix.size * right**2 <= CALL_WORK <= 16 * len(stack)
        ):
            # Many tiny products are faster as one, with each matrix of the stack as a row.
            wide = np.zeros((rank, right, matrix.shape[1], right), matrix.dtype)
            np.einsum("ijkj->jik", wide)[:] = matrix
            wide = wide.reshape(rank * right, -1)
            rows = stack.reshape(len(stack), -1, 1)
            return self.stack_product(rows, wide).reshape(len(stack), rank, right)
        if stack.size * max(rank, 8) < PLAIN_WORK or (
            matrix.ndim > 2 and stack.size * rank < BATCH_WORK
        ):
            return super().stack_product(stack, matrix)
        workers = self.workers() if matrix.ndim > 2 or _work(stack, rank) >= THREAD_WORK else 1
        if self._compiles:
            out = compiled_product(stack, matrix, self._threads(), self._in_slabs)
            if out is not None:
                return out
        if matrix.ndim > 2:
            plain = partial(Backend.stack_product, self)
            parts = split(len(stack), workers)
            return np.concatenate(self.map(lambda s: plain(stack[s], matrix[s]), parts))
        left = len(stack)
        out = np.empty((left, rank, right), np.result_type(stack, matrix))
        if right == 1:
            weights = np.ascontiguousarray(matrix.T)
            rows = max(TILE_ROWS, min(left // workers, TILE_WORK // matrix.size))
            whole = left - left % rows
            np.matmul(stack[whole:, :, 0], weights, out=out[whole:, :, 0])
            tiles, places = (x[:whole].reshape(-1, rows, x.shape[1]) for x in (stack, out))
            self.map(
                lambda s: np.matmul(tiles[s], weights, out=places[s]),
                split(len(tiles), 4 * workers - 3),
            )
        elif left >= 4 * workers:
            self.map(
                lambda s: np.matmul(matrix, stack[s], out=out[s]), split(left, 4 * workers - 3)
            )
        else:
            parts = split(right, workers)
            self.map(lambda s: np.matmul(matrix, stack[..., s], out=out[..., s]), parts)
        return out

    def matmul(self, left: Array, right: Array) -> Array:
        if left.size < SMALL_ENTRIES > right.size and left.ndim == right.ndim == 2:
            return left.dot(right)  # which takes less time to begin
        if is_long(left, right.shape[-1]):
            return in_runs(left, right, self.map)
        if _work(left, right.shape[-1], 0) < (THREAD_WORK if left.ndim == 2 else BATCH_WORK):
            return left @ right
        if left.ndim > 2:
            parts = split(len(left), self.workers())
            return np.concatenate(self.map(lambda s: left[s] @ right[s], parts))
        if len(right) > 8 * max(len(left), right.shape[1]):  # a long sum of small products
            parts = split(len(right), self.workers())
            return sum(self.map(lambda s: left[:, s] @ right[s], parts))
        if len(left) >= right.shape[1]:
            return np.concatenate(
                self.map(lambda s: left[s] @ right, split(len(left), self.workers()))
            )
        parts = split(right.shape[1], self.workers())
        return np.concatenate(self.map(lambda s: left @ right[:, s], parts), 1)

    def overlap(self, left: Array, right: Array) -> Array:
        if left.size < SMALL_ENTRIES > right.size and left.ndim == right.ndim == 2:
            return left.conj().T.dot(right)
        return super().overlap(left, right)

    def gram(self, matrix: Array) -> Array:
        if matrix.size < SMALL_ENTRIES and matrix.ndim == 2:  # a copy avoids the symmetric update
            return matrix.dot(np.conjugate(matrix).T)
        rows, columns = matrix.shape[-2:]
        if matrix.ndim == 2 and rows <= NARROW and columns * rows**2 >= 2 * TILE_WORK:
            return lapack.tiled_gram(matrix, TILE_WORK // (2 * rows**2))
        if 1 < rows <= NARROW and columns >= 16 * NARROW and matrix.size * rows < THREAD_WORK:
            return lapack.narrow_gram(matrix)
        if matrix.ndim > 2 or _work(matrix, rows, 0) < BATCH_WORK:
            return self.matmul(matrix, matrix.conj().swapaxes(-1, -2))
        if columns < 2 * rows * self.workers() or in_worker():  # partial sums would outweigh it
            return self._factorise(lambda whole: [lapack.gram(whole)], matrix)[0]
        parts = split(columns, min(self.workers(), _work(matrix, rows, 0) // THREAD_WORK))
        return sum(self.map(lambda s: lapack.gram(matrix[:, s]), parts))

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
        return _NESTED if has_team() else _running()

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        return (_UNTHREADED, array) if array.size <= SMALL_ENTRIES else None

    def for_slabs(self) -> Self:
        tuned = copy(self)
        tuned._in_slabs = True
        return tuned

    def for_few_passes(self, nbytes: int) -> Self:
        if not MIN_BYTES <= nbytes < FEW_PASSES_BYTES:
            return self
        plain = copy(self)
        plain._compiles = False
        return plain

    def with_threads(self, count: int) -> Self:
        limited = copy(self)
        limited._most_threads = count
        return limited

    def _threads(self) -> int:
        return min(self._most_threads, blas.allowed_threads())

    def workers(self) -> int:
        return self._threads() if blas.IS_HELD and not in_worker() else 1

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        if len(items) == 1:
            return [function(items[0])]
        with self.running():
            return parallel_map(blas.on_one_thread(function), items, self.workers())

    def _factorise(self, routine: Callable[[Any], Sequence[Any]], matrix: Array) -> Sequence[Any]:
        """Give a large matrix BLAS's threads, and share a batch among ours."""
        work = matrix.size * min(matrix.shape[-2:])
        if matrix.ndim > 2 and 64 * work >= BATCH_WORK:
            parts = self.map(lambda s: routine(matrix[s]), split(len(matrix), self.workers()))
            return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
        if work < LAPACK_WORK or self.workers() == 1:
            return routine(matrix)
        with blas.pool_threads.lifted():
            return routine(matrix)


def _work(array: Array, rank: int, read: int = READ_WORK) -> int:
    """The real multiply-adds of a product with `rank` columns, with those of reading the array."""
    return int(array.size * (rank * (4 if array.dtype.kind == "c" else 1) + read))


class _Unthreaded(NumpyBackend):
    """For a tensor so small that BLAS starts no thread, and holding it to one would take longer."""

    def running(self) -> AbstractContextManager[object]:
        return _NESTED

    def workers(self) -> int:
        return 1


_NESTED, _UNTHREADED = nullcontext(), _Unthreaded()


@contextmanager
def _running() -> Iterator[None]:
    with blas.pool_threads.held(), team(blas.allowed_threads()):
        yield
