"""What back ends on a GPU share. There products are cheap, and solvers and waits are not.

So the device takes the products, and the host factorises a single small matrix. A batch and a
large matrix are factorised on the device, and so is ASI's polar factor, which needs no solver.
"""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import wraps
from math import prod
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _cholesky_qr
from ._cholesky_qr import adjoint
from ._cpu.threads import Outcome
from ._fallback import Method
from ._host import on_host_if_small
from ._numpy import NumpyBackend
from ._protocol import Array, Backend
from ._sparse import Indices, is_canonical
from ._subspace import Measures
from ._uploads import Arrival, in_memory_order, overlapped, transfer_dtype

HOST_ENTRIES = 2**18  # up to a side of 512, a CPU's `eigh` takes about as long as a GPU's
CHUNK = 2**14  # items: cuSOLVER's batched solvers have failed on twice as many
SPECTRAL_CHUNK = 2**10  # items: its batched `eigh` has taken 270 kB of workspace for each
SOLVED_COLUMNS = 524_280  # cuBLAS's batched triangular solver has failed on more
SHORT_MODE = 4  # as for colour: a stack of products this narrow leaves a GPU nearly idle
DOUBLE_ENTRIES = 2**16  # up to here, an array is copied to double precision for its norm
RUN = 256  # entries that are summed in single precision; longer sums lose digits
OUT_OF_MEMORY = (
    "{device} ran out of memory. Keep the tensor on the host and stream it through the device: "
    "pass device='{device}' with a budget such as memory='2GB' (see docs/large-tensors.md)."
)

_HOST = NumpyBackend()
_deferred = threading.local()
CsrProducts = Callable[[Array, Array], list[Array]]
"""From rows of values and a dense matrix, its product with the CSR matrix that has each row."""


def in_chunks(solver: Method) -> Method:
    """Decorates a solver that gives a tuple, so that it takes a large batch part by part."""
    is_spectral = solver.__name__ in ("_svd", "_eigh")

    @wraps(solver)
    def solve(backend: Backend, *arguments: Any) -> Any:
        matrix, chunk = arguments[0], CHUNK
        if is_spectral and backend.device != "cpu":
            chunk = min(chunk, SPECTRAL_CHUNK)
        if matrix.ndim < 3 or matrix.shape[0] <= chunk:
            return solver(backend, *arguments)
        parts = [
            solver(backend, *(x[at : at + chunk] if hasattr(x, "shape") else x for x in arguments))
            for at in range(0, matrix.shape[0], chunk)
        ]
        return tuple(backend.concatenate(pieces, 0) for pieces in zip(*parts, strict=True))

    return cast(Method, solve)


class Accelerator(_cholesky_qr.ByProducts):
    """A library that may run on a GPU. On the CPU it keeps the defaults."""

    # What each library supplies.

    @abstractmethod
    def _svd(self, matrix: Array) -> tuple[Array, Array, Array]: ...

    @abstractmethod
    def _eigh(self, matrix: Array, count: int) -> tuple[Array, Array]: ...

    @abstractmethod
    def _qr(self, matrix: Array) -> tuple[Array, Array]: ...

    def _triangle(self, matrix: Array) -> Array:
        return self._qr(matrix)[1]

    @abstractmethod
    def _cholesky_solve(self, matrix: Array, right: Array) -> tuple[Array]:
        """matrix⁻¹ @ right. It neither waits nor checks."""

    @abstractmethod
    def _csr(self, starts: NDArray[Any], columns: NDArray[Any], width: int) -> CsrProducts:
        """Upload CSR indices. The columns of each row are sorted and distinct."""

    @abstractmethod
    def _sums_of_squares(self, runs: Array) -> Array:
        """Σ |entry|² along the last axis, in the array's own precision and with no temporary."""

    def _joined(self, arrays: Sequence[Array], axis: int, dtype: DTypeLike) -> Array:
        return self.asarray(self.concatenate(arrays, axis), dtype)

    def _upload(self, slab: NDArray[Any], dtype: DTypeLike) -> Arrival:
        """Begin to send a slab, whose axes are in memory order."""
        array = self.asarray(slab, dtype)
        return lambda: array

    # Factorisations.

    def for_small_arrays(self, entries: int) -> Backend:
        return _HOST if self.device != "cpu" and entries <= HOST_ENTRIES else self

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        if self._suits_host(matrix):
            left, values, right = self._on_host(lambda host, x: host.svd(x), matrix)
            return left, values, right
        left, values, right = self._svd(matrix)
        right = self._without_drift(right.swapaxes(-1, -2)).swapaxes(-1, -2)
        return self._without_drift(left), values, right

    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        if self._suits_host(matrix):
            values, vectors = self._on_host(lambda host, x: host.eigh(x, count), matrix)
            return values, vectors
        values, vectors = self._eigh(matrix, int(count))
        return values, self._without_drift(vectors)

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        if self._suits_host(matrix):
            basis, triangle = self._on_host(lambda host, x: host.qr(x), matrix)
            return basis, triangle
        return self._qr(matrix)

    def triangle(self, matrix: Array) -> Array:
        if self._suits_host(matrix):
            return self._on_host(lambda host, x: [host.triangle(x)], matrix)[0]
        return self._triangle(matrix)

    def orthonormal(self, matrix: Array) -> Array:
        if self._prefers_products(matrix):
            return self._checked(matrix, _cholesky_qr.basis, self._householder)
        return self._householder(matrix)

    def polar(self, matrix: Array) -> Array:
        if self._prefers_products(matrix):
            return self._checked(matrix, _cholesky_qr.polar, super().polar)
        if self._suits_host(matrix):
            return self._on_host(lambda host, x: [host.polar(x)], matrix)[0]
        return super().polar(matrix)

    def improve_basis(
        self, tensor: Array, mode: int | None, basis: Array, steps: int, excess: float = 0
    ) -> tuple[Array, Measures]:
        """The device forms the Gram matrix of a wide C, and waits once for the host's steps."""
        size, dtype = basis.shape[-2], self.dtype(basis)
        largest = max(min(prod(tensor.shape), size**2), prod(basis.shape))
        if basis.ndim > 2 or self.for_small_arrays(largest) is self:
            return super().improve_basis(tensor, mode, basis, steps, excess)
        if mode is not None and size**2 <= prod(tensor.shape):
            tensor, mode = self._mode_gram(tensor, mode, dtype), None
        found, measures = on_host_if_small(
            self, [tensor, basis], lambda host, C, P: host.improve_basis(C, mode, P, steps, excess)
        )
        return self.asarray(found, dtype), measures

    def solve_definite(self, matrix: Array, right: Array) -> Array:
        return self._cholesky_solve(matrix, right)[0]

    def _householder(self, matrix: Array) -> Array:
        if self._suits_host(matrix):
            return self._on_host(lambda host, x: [host.orthonormal(x)], matrix)[0]
        return self._qr(matrix)[0]

    def _suits_host(self, matrix: Array) -> bool:
        return matrix.ndim == 2 and self.for_small_arrays(prod(matrix.shape)) is not self

    def _on_host(self, solver: Callable[..., Sequence[Any]], matrix: Array) -> list[Array]:
        return [self.asarray(x, x.dtype) for x in on_host_if_small(self, [matrix], solver)]

    def _without_drift(self, vectors: Array) -> Array:
        """A GPU's Jacobi solvers lose about 5nε of orthonormality. A Newton–Schulz step squares
        that loss, and keeps the span.
        """
        if self.device == "cpu":
            return vectors
        return self.less_product(1.5 * vectors, vectors, adjoint(vectors) @ vectors, 0.5)

    # Results from products alone, and their deferred checks.

    def _prefers_products(self, matrix: Array) -> bool:
        """The libraries loop over a batch's QR. One matrix gains only if its check can wait."""
        if self.device == "cpu" or matrix.shape[-2] < matrix.shape[-1]:
            return False
        return matrix.ndim > 2 or _indicators() is not None

    def _checked(
        self,
        matrix: Array,
        fast: Callable[[Accelerator, Array], tuple[Array, Array]],
        accurate: Callable[[Array], Array],
    ) -> Array:
        """The result of `fast`, or of `accurate` for the items on which that fails."""
        dtype = self.dtype(matrix)
        result, indicator = fast(self, self.asarray(matrix, np.result_type(dtype, np.float64)))
        result = self.asarray(result, dtype)
        if (indicators := _indicators()) is not None:
            indicators.append(self.peak(indicator) if indicator.ndim else indicator)
            return result
        if not len(failed := np.flatnonzero(~(self.to_numpy(indicator) < 1))):
            return result
        source = np.arange(matrix.shape[0])
        source[failed] = len(source) + np.arange(len(failed))
        again = accurate(self.rows_of(matrix, self.asarray(failed, np.int64)))
        return self.rows_of(self.concatenate([result, again], 0), self.asarray(source, np.int64))

    def attempt(self, work: Callable[[], Outcome]) -> Outcome | None:
        _deferred.indicators = []
        try:
            return work()
        except FloatingPointError:
            return None
        finally:
            _deferred.indicators = None

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        if not (indicators := _indicators()):
            return super().read_scalars(values)
        total = self.zeros(values[0].shape, np.float64) + sum(indicators[1:], indicators[0])
        indicators.clear()
        if not np.all((host := super().read_scalars([*values, total]))[-1] < 1):
            raise FloatingPointError("a matrix is too ill-conditioned for products")
        return host[:-1]

    def _by_columns(self, solve: Callable[[Array], Array], right: Array, axis: int = -1) -> Array:
        """`solve(right)`, for right-hand sides along `axis` that may be too many for one call."""
        if right.ndim == 2 or right.shape[axis] <= SOLVED_COLUMNS:
            return solve(right)
        return self.concatenate([solve(part) for part in cut(right, axis, SOLVED_COLUMNS)], axis)

    # Products and reductions.

    def _folds(self, stack: Array, matrix: Array) -> bool:
        """Whether the last mode is short, and the wider matrix of `_folded` is not too large."""
        left, _, right = stack.shape[-3:]
        return self.device != "cpu" and 1 < right <= SHORT_MODE and left > matrix.shape[-2] * right

    def _folded(self, stack: Array, matrix: Array) -> Array:
        """One product with matrix ⊗ I, which takes each matrix of the stack as a row."""
        (*items, left, size, right), rank = stack.shape, matrix.shape[-2]
        identity = self.asarray(self._identity(right), self.dtype(matrix))
        wide = matrix[..., :, None, :, None] * identity[:, None, :]
        wide = wide.reshape((*matrix.shape[:-2], rank * right, size * right))
        product = self.stack_product(stack.reshape((*items, left, size * right, 1)), wide)
        return product.reshape((*items, left, rank, right))

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        if self._folds(stack, matrix):
            return self._folded(stack, matrix)
        return super().stack_product(stack, matrix)

    def inner_products(self, *matrices: Array) -> Callable[[int, int], Array]:
        if self.device == "cpu":
            return super().inner_products(*matrices)
        wide = np.result_type(self.dtype(matrices[0]), np.float64)
        rows = self._joined([matrix[..., None, :, :] for matrix in matrices], -3, wide)
        table = self.gram(rows.reshape((*rows.shape[:-2], -1))).real
        return lambda i, j: table[..., i, j]

    def _is_large(self, array: Array) -> bool:
        """Whether a copy in double precision would cost the device real time and memory."""
        return self.device != "cpu" and prod(array.shape) > DOUBLE_ENTRIES

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        """Short runs of a large array are summed in its own precision, and their sums in double."""
        if not self._is_large(array):
            return super().squared_norm(array, lead)
        items, length = array.shape[:lead], prod(array.shape[lead:])
        flat = self.permute(array, self.memory_order(array, lead)).reshape((*items, length))
        # A run that divides the length leaves no remainder, so that the runs are a plain view.
        dividing = (run for run in range(min(length, 2 * RUN), RUN // 8, -1) if not length % run)
        run = next(dividing, min(length, RUN))
        whole = length - length % run
        sums = self._sums_of_squares(flat[..., :whole].reshape((*items, -1, run)))
        if whole < length:
            sums = self.concatenate([sums, self._sums_of_squares(flat[..., None, whole:])], -1)
        return self.asarray(sums, np.float64).sum(-1)

    def sparse_product(self, pattern: Indices, weights: Array, dense: Array) -> Array:
        if self.device == "cpu":
            return super().sparse_product(pattern, weights, dense)
        return self._csr_products(pattern, weights, dense)

    def _csr_products(self, pattern: Indices, weights: Array, dense: Array) -> Array:
        """One product of the library's for each column of `weights`, or of `dense` if fewer."""
        kept, (entries, count) = pattern.kept, weights.shape
        if not entries:
            return self.zeros((pattern.height, count, dense.shape[1]), self.dtype(dense))
        if "is canonical" not in kept:
            kept["is canonical"] = is_canonical(pattern)
        if kept["is canonical"] and count <= dense.shape[1]:
            if (key := ("direct", dense.shape[0])) not in kept:
                kept[key] = self._csr(pattern.starts, pattern.columns, dense.shape[0])
            return self._stacked(kept[key], weights, dense, 1)
        # With a row of `dense` gathered for each entry, no column repeats, and either operand
        # can supply the sparse matrix's values.
        if "gathered" not in kept:
            positions = np.arange(entries, dtype=pattern.starts.dtype)
            columns = self.asarray(pattern.columns, np.int64)
            kept["gathered"] = self._csr(pattern.starts, positions, entries), columns
        products, columns = kept["gathered"]
        dense = self.rows_of(dense, columns)
        if count <= dense.shape[1]:
            return self._stacked(products, weights, dense, 1)
        return self._stacked(products, dense, weights, 2)

    def _stacked(self, products: CsrProducts, values: Array, dense: Array, axis: int) -> Array:
        dtype = np.result_type(self.dtype(values), self.dtype(dense))
        rows = self.contiguous(self.asarray(values, dtype).swapaxes(0, 1))
        parts = products(rows, self.asarray(dense, dtype))
        return self.concatenate([part[(slice(None),) * axis + (None,)] for part in parts], axis)

    def uploaded(self, slabs: Iterable[NDArray[Any]], dtype: DTypeLike) -> Iterator[Array]:
        """Each slab travels while the one before it is in use, and is widened on the device."""
        if self.device == "cpu":
            return super().uploaded(slabs, dtype)

        def begin(slab: NDArray[Any]) -> Arrival:
            stored, axes = in_memory_order(slab)
            arrival = self._upload(stored, transfer_dtype(slab.dtype, dtype))
            return lambda: self.permute(arrival(), axes)

        return (self.asarray(array, dtype) for array in overlapped(map(begin, slabs)))


def cut(array: Array, axis: int, most: int) -> list[Array]:
    """Views of at most `most` indices along an axis, which counts from the last."""
    after = (slice(None),) * (-1 - axis)
    return [array[..., slice(at, at + most), *after] for at in range(0, array.shape[axis], most)]


def _indicators() -> list[Array] | None:
    """The error indicators that wait for the next read, or None outside `attempt`."""
    return getattr(_deferred, "indicators", None)
