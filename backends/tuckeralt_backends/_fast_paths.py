"""The methods of a back end that have a default. Override them to tune it.

The defaults are right for any library whose arrays behave like NumPy's, mutable or not. The
parameter `lead` is the number of leading axes that count the items of a batch. A method whose name
begins with an underscore is for the library alone, and may change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _gram, _sparse, _subspace
from ._cpu import memory
from ._cpu.threads import Item, Outcome
from ._required import Array, Required


class FastPaths(Required, Protocol):
    """The part of `Backend` that a subclass need not write."""

    block_bytes: int = 2**23
    """How much of the big tensor to take at a time, where the work needs a temporary."""

    # Viewing, indexing and moving arrays.

    def dtype(self, array: Array) -> np.dtype[Any]:
        """The NumPy dtype that is nearest to the array's."""
        dtype: np.dtype[Any] = np.dtype(array.dtype)
        return dtype

    def strides(self, array: Array) -> Sequence[int]:
        """The step in memory along each axis, in any unit."""
        return tuple(array.strides)

    def memory_order(self, array: Array, lead: int = 0) -> list[int]:
        """The axes from the slowest in memory to the fastest, after `lead` that stay in front."""
        strides = self.strides(array)
        return [*range(lead), *sorted(range(lead, array.ndim), key=lambda a: -abs(strides[a]))]

    def permute(self, array: Array, axes: Sequence[int]) -> Array:
        """A view with the axes in this order."""
        return array.transpose(tuple(axes))

    def rows_of(self, array: Array, rows: Array) -> Array:
        """array[rows], for an array of integers."""
        return array[rows]

    def read_scalars(self, values: Sequence[Array]) -> NDArray[np.float64]:
        """Real values of one shape, stacked and brought to the host in a single transfer."""
        rows = [self.asarray(value, np.float64)[None] for value in values]
        return self.to_numpy(self.concatenate(rows, 0))

    def uploaded(self, slabs: Iterable[NDArray[Any]], dtype: DTypeLike) -> Iterator[Array]:
        """Each of a run of NumPy arrays, on this device and with this dtype."""
        return (self.asarray(slab, dtype) for slab in slabs)

    # Parts of factorisations, which may cost less than the whole.

    def triangle(self, matrix: Array) -> Array:
        """The R of `qr` alone."""
        return self.qr(matrix)[1]

    def orthonormal(self, matrix: Array) -> Array:
        """The Q of `qr` alone, up to a sign or a phase for each column."""
        return self.qr(matrix)[0]

    def solve_definite(self, matrix: Array, right: Array) -> Array:
        """matrix⁻¹ @ right, for a Hermitian positive definite matrix."""
        values, vectors = self.eigh(matrix, matrix.shape[-1])
        return vectors @ ((vectors.conj().swapaxes(-1, -2) @ right) / values[..., None])

    def improve_basis(
        self, tensor: Array, mode: int | None, basis: Array, steps: int, excess: float = 0
    ) -> tuple[Array, _subspace.Measures]:
        """Move a basis towards the leading left singular vectors of C. It is `tucker`'s update.

        Parameters
        ----------
        tensor : array
            C is its unfolding along `mode`. Any leading axes of `basis` are its own too.
        mode : int or None
            With None, `tensor` is not C but H = C Cᴴ.
        basis : array, n × k
            The old basis P, with orthonormal columns. Any other block spoils only its own measures.
        steps : int
            Of subspace iteration, with the shifts of a Chebyshev polynomial. Where a side of C is
            so short that they cost no more, the singular vectors themselves are taken.
        excess : float
            By this share of itself, the step from the old span to the new one is lengthened.

        Returns
        -------
        basis : array, n × k
            With orthonormal columns.
        measures : tuple
            ‖H P − P Pᴴ H P‖², ‖H P‖² and ‖Cᴴ P‖², and then the last for the new basis.
        """
        return _subspace.improved(self, tensor, mode, basis, steps, excess)

    # Products.

    def _reads_in_place(self, tensor: Array) -> bool:
        """Whether `_mode_gram` and `_converted_product` take all of it at once, and copy nothing.

        Otherwise they are given a large tensor in blocks.
        """
        return False

    def _mode_gram(
        self,
        tensor: Array,
        mode: int,
        dtype: DTypeLike,
        lead: int = 0,
        sketch: _gram.Sketch | None = None,
    ) -> Array:
        """X Xᴴ in this dtype, for the unfolding X along `mode`, or for a `sketch` of it."""
        return _gram.mode_gram(self, tensor, mode, dtype, lead, sketch)

    def _gram_with_norm(
        self, tensor: Array, mode: int, dtype: DTypeLike, sketch: _gram.Sketch | None = None
    ) -> tuple[Array, float, float] | None:
        """`_mode_gram`, `squared_norm` and a bound on each squared entry, if one read gives all."""
        return None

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

    def gram(self, matrix: Array) -> Array:
        """matrix @ matrixᴴ."""
        return matrix @ matrix.conj().swapaxes(-1, -2)

    def less_product(self, array: Array, left: Array, right: Array, weight: float = 1) -> Array:
        """array − weight · left @ right."""
        return array - (left @ right if weight == 1 else left @ right * weight)

    def sparse_product(self, pattern: _sparse.Indices, weights: Array, dense: Array) -> Array:
        """The products of one dense matrix with several sparse ones that share a pattern.

        Parameters
        ----------
        pattern
            CSR indices on the host: row i has the columns `columns[starts[i]:starts[i + 1]]`.
            The dict `pattern.kept` is for whatever the back end derives from them.
        weights : array, entries × count
            Column q holds the entries of the sparse matrix S_q.
        dense : array, n × k

        Returns
        -------
        array, rows × count × k
            `out[:, q]` is S_q @ dense.
        """
        operands = self.to_numpy(weights), self.to_numpy(dense)
        out = _sparse.on_host(pattern, *operands, self.workers(), self.map)
        return self.asarray(out, out.dtype)

    # Reductions.

    def squared_norm(self, array: Array, lead: int = 0) -> Array:
        """The sum of the squared moduli over all but `lead` leading axes, as float64."""
        squares = self.asarray((array * array.conj()).real, np.float64)
        return squares.sum(tuple(range(lead, array.ndim)))

    def inner_product(self, left: Array, right: Array) -> Array:
        """Re tr(leftᴴ right) of two matrices, in double precision."""
        asarray, wide = self.asarray, np.result_type(self.dtype(left), np.float64)
        return (asarray(left, wide).conj() * asarray(right, wide)).real.sum((-2, -1))

    def inner_products(self, *matrices: Array) -> Callable[[int, int], Array]:
        """`inner_product` of any two of some matrices of one shape, by their positions."""
        return lambda i, j: self.inner_product(matrices[i], matrices[j])

    def residual_norms(self, basis: Array, image: Array) -> tuple[Array, Array, Array]:
        """‖Y − X Xᴴ Y‖², ‖Y‖² and Re tr(Xᴴ Y), for an orthonormal X and its image Y."""
        rest = self.less_product(image, basis, self.overlap(basis, image))
        inner = self.inner_products(rest, image, basis)
        return inner(0, 0), inner(1, 1), inner(2, 1)

    def peak(self, array: Array, lead: int = 0) -> Array:
        """The largest modulus over all but `lead` leading axes, or NaN if any entry is NaN."""
        return abs(array).max(tuple(range(lead, array.ndim)))

    # The machine.

    def running(self) -> AbstractContextManager[object]:
        """The settings that all our work runs under. It may be nested, and restores them."""
        return nullcontext()

    def attempt(self, work: Callable[[], Outcome]) -> Outcome | None:
        """Call `work`, which ends in `read_scalars`, and return what it does.

        A back end may defer its accuracy checks until that read, and return None if one fails.
        """
        return work()

    def for_slabs(self) -> Self:
        """This back end, tuned for many products of one shape while another thread reads."""
        return self

    def for_few_passes(self, nbytes: int) -> Self:
        """This back end, for a call that takes few passes. The library no longer asks for it."""
        return self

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
