"""What the algorithms ask of an array library."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import prod
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _sparse
from ._cpu import memory
from ._cpu.threads import Item, Outcome

Array: TypeAlias = Any
"""An array of some back end. The algorithms use its arithmetic, comparisons, `@`, `abs`, basic
slices, `shape`, `ndim`, `real`, `reshape`, `conj`, `swapaxes`, `sum` and `argmax`."""


class BackendUnavailableError(RuntimeError):
    """The library or the device that was asked for is missing."""


class Backend(Protocol):
    """An array library on one device. Subclass it and write the abstract methods.

    Matrices may carry leading axes, which count independent problems. No method changes its
    arguments, and only `to_numpy` and `read_scalars` bring values to the host.
    """

    name: str
    device: str = "cpu"
    block_bytes: int = 2**23
    """How much of the big tensor to take at a time, where the work needs a temporary."""

    @abstractmethod
    def __init__(self, device: Any = None) -> None:
        """Bind to `device`, or raise `BackendUnavailableError`."""

    @classmethod
    @abstractmethod
    def owning(cls, array: object) -> Self | None:
        """The back end on the device of `array`, or None if it is another library's array."""

    # Moving and viewing arrays.

    @abstractmethod
    def asarray(self, array: Array, dtype: DTypeLike) -> Array:
        """A NumPy array or one of ours, on this device with this dtype. Copies only if it must."""

    @abstractmethod
    def to_numpy(self, array: Array) -> NDArray[Any]:
        """The values on the host."""

    @abstractmethod
    def zeros(self, shape: Sequence[int], dtype: DTypeLike) -> Array:
        """A new array of zeros."""

    @abstractmethod
    def contiguous(self, array: Array) -> Array:
        """The array in C order. Copies only if it must."""

    @abstractmethod
    def concatenate(self, arrays: Sequence[Array], axis: int) -> Array:
        """The arrays, joined along an axis."""

    @abstractmethod
    def where(self, condition: Array, chosen: Array, otherwise: Array) -> Array:
        """Entries of `chosen` where `condition` holds, and of `otherwise` elsewhere."""

    def dtype(self, array: Array) -> np.dtype[Any]:
        """The NumPy dtype that is nearest to the array's."""
        dtype: np.dtype[Any] = np.dtype(array.dtype)
        return dtype

    def strides(self, array: Array) -> Sequence[int]:
        """The step in memory along each axis, in any unit."""
        return tuple(array.strides)

    def permute(self, array: Array, axes: Sequence[int]) -> Array:
        """A view with the axes in this order."""
        return array.transpose(tuple(axes))

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        """Real values of one shape, stacked and brought to the host in a single transfer."""
        rows = [self.asarray(value, np.float64)[None] for value in values]
        return self.to_numpy(self.concatenate(rows, 0))

    def added_at(self, array: Array, index: Any, values: Array) -> Array:
        """`array` after `array[index] += values`. This alone may change its first argument."""
        array[index] += values
        return array

    def uploaded(self, slabs: Iterable[NDArray[Any]], dtype: DTypeLike) -> Iterator[Array]:
        """Each of a run of NumPy arrays, on this device."""
        return (self.asarray(slab, dtype) for slab in slabs)

    # Factorisations of small matrices.

    @abstractmethod
    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The thin SVD (U, σ, Vᴴ), with σ descending."""

    @abstractmethod
    def eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """All eigenvalues of a Hermitian matrix, descending, and the first `count` vectors."""

    @abstractmethod
    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """The thin QR decomposition."""

    def triangle(self, matrix: Array) -> Array:
        """The R of `qr` alone."""
        return self.qr(matrix)[1]

    def orthonormal(self, matrix: Array) -> Array:
        """The Q of `qr` alone, up to a sign or a phase for each column."""
        return self.qr(matrix)[0]

    def polar(self, matrix: Array) -> Array:
        """The orthonormal polar factor UVᴴ of a matrix that is not wide."""
        left, _, right = self.svd(matrix)
        return left @ right

    def solve_definite(self, matrix: Array, right: Array) -> Array:
        """matrix⁻¹ @ right, for a Hermitian positive definite matrix."""
        values, vectors = self.eigh(matrix, matrix.shape[-1])
        return vectors @ ((vectors.conj().swapaxes(-1, -2) @ right) / values[..., None])

    # Products. These defaults are right for any library, and are where a back end is tuned.

    def mode_product(self, tensor: Array, matrix: Array, mode: int) -> Array:
        """tensor ×_mode matrix, for a k × n matrix. The result is laid out as the tensor is.

        A permuted array is a C-ordered one with its modes renamed, and a C-ordered one is a
        stack of n × right matrices, so a dense tensor is never copied.
        """
        lead = matrix.ndim - 2
        axes = self.memory_order(tensor, lead)
        stored = self.contiguous(self.permute(tensor, axes))
        at = axes.index(mode)
        before, size, after = stored.shape[:at], stored.shape[at], stored.shape[at + 1 :]
        stack = stored.reshape((*before[:lead], prod(before[lead:]), size, prod(after)))
        product = self.stack_product(stack, matrix).reshape((*before, matrix.shape[-2], *after))
        return self.permute(product, [axes.index(axis) for axis in range(len(axes))])

    def stack_product(self, stack: Array, matrix: Array) -> Array:
        """`matrix` times each matrix of a C-ordered (left, n, right) stack."""
        if stack.shape[-1] == 1:
            return (stack[..., 0] @ matrix.swapaxes(-1, -2))[..., None]
        if stack.shape[-3] == 1:
            return (matrix @ stack[..., 0, :, :])[..., None, :, :]
        return (matrix if matrix.ndim == 2 else matrix[..., None, :, :]) @ stack

    def matmul(self, left: Array, right: Array) -> Array:
        """left @ right, for matrices that may be worth several threads."""
        return left @ right

    def overlap(self, left: Array, right: Array) -> Array:
        """leftᴴ @ right. Only the smaller is conjugated."""
        if left.shape[-1] <= right.shape[-1]:
            return self.matmul(left.conj().swapaxes(-1, -2), right)
        return self.overlap(right, left).conj().swapaxes(-1, -2)

    def sparse_product(self, pattern: _sparse.Pattern, weights: Array, dense: Array) -> Array:
        """out[:, q] = S_q @ dense, where the sparse S_q has `pattern` and entries weights[:, q]."""
        operands = self.to_numpy(weights), self.to_numpy(dense)
        out = _sparse.on_host(pattern, *operands, self.workers(), self.map)
        return self.asarray(out, out.dtype)

    def rows_of(self, array: Array, rows: Array) -> Array:
        """array[rows], for an array of integers."""
        return array[rows]

    def gram(self, matrix: Array) -> Array:
        """matrix @ matrixᴴ."""
        return matrix @ matrix.conj().swapaxes(-1, -2)

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        """The sum of |entry|² over all but `lead` leading axes, as float64."""
        squares = self.asarray((array * array.conj()).real, np.float64)
        return squares.sum(tuple(range(lead, array.ndim)))

    def inner_product(self, left: Array, right: Array) -> Array:
        """Re tr(leftᴴ right) of two matrices, in double precision."""
        wide = np.result_type(self.dtype(left), np.float64)
        return (self.asarray(left, wide).conj() * self.asarray(right, wide)).real.sum((-2, -1))

    def inner_products(self, *matrices: Array) -> Callable[[int, int], Array]:
        """`inner_product` of any two of some matrices of one shape, by their places."""
        return lambda i, j: self.inner_product(matrices[i], matrices[j])

    def less_product(self, array: Array, left: Array, right: Array, weight: float = 1) -> Array:
        """array − weight · left @ right."""
        return array - (left @ right if weight == 1 else left @ right * weight)

    def peak(self, array: Array, lead: int = 0) -> Array:
        """The largest |entry| over all but `lead` leading axes. NaN wins."""
        return abs(array).max(tuple(range(lead, array.ndim)))

    def memory_order(self, array: Array, lead: int = 0) -> list[int]:
        """The axes from the slowest in memory to the fastest, after `lead` that stay in front."""
        strides = self.strides(array)
        return [*range(lead), *sorted(range(lead, array.ndim), key=lambda a: -abs(strides[a]))]

    # The machine.

    def running(self) -> AbstractContextManager[object]:
        """The settings that all our work runs under. It may be nested, and restores them."""
        return nullcontext()

    def attempt(self, work: Callable[[], Outcome]) -> Outcome | None:
        """`work`, which ends in `read_scalars`. Checks may wait for that: None if one fails."""
        return work()

    def for_slabs(self) -> Self:
        """This back end, tuned for many products of one shape while another thread reads."""
        return self

    def shortcut(self, array: Array) -> tuple[Backend, Array] | None:
        """A faster back end that can work on `array` where it lies, with its view of the array."""
        return None

    def with_threads(self, count: int) -> Self:
        """This back end, with at most `count` threads of its own."""
        return self

    def workers(self) -> int:
        """How many calls `map` makes at once."""
        return 1

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """`function` of each item, in order."""
        return [function(item) for item in items]

    def free_bytes(self) -> int:
        """The memory that is free on the device."""
        return memory.free_bytes()


OUT_OF_MEMORY = (
    "{device} ran out of memory. Keep the tensor on the host and stream it through the device: "
    "pass device='{device}' with a budget such as memory='2GB' (see docs/large-tensors.md)."
)
