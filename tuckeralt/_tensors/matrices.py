"""A stored matrix and an unfolding of the big tensor, behind the same few operations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, Protocol, cast

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint, fibres, single, transpose, unfold
from .._base.small_steps import in_small_steps
from .base import Reduction, Tensor
from .blocks import Region
from .memory import CACHED_ENTRIES

SKETCH_SUMS = 8  # of each group of columns: with fewer, a short burst could nearly cancel in all
SKETCH_ASPECT = 12  # columns of a sketch for each row: a shorter one distorts the spectrum
SKETCH_SAVING = 8  # a sketch must have this many times fewer columns than the matrix
STACK_ASPECT = 4  # slices this wide have Gram matrices that are small beside them
SINGLE_SAVING = 1 / 4  # of a Gram matrix's side: the multiply-adds per entry that single saves


class Matrix(Protocol):
    """A matrix X. Its short side S is X itself if it is wide, and Xᵀ if it is tall."""

    @property
    def backend(self) -> Backend: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def gram(self) -> Array:
        """S Sᴴ."""

    def square_factor(self) -> Array:
        """A square L with L Lᴴ = S Sᴴ, computed without squaring."""

    def times(self, right: Array) -> Array:
        """X @ right."""

    def gram_times(self, basis: Array) -> Array:
        """X Xᴴ @ basis."""

    def projected(self, basis: Array) -> Array:
        """basisᴴ @ X."""


def is_tall(matrix: Matrix) -> bool:
    return matrix.shape[0] > matrix.shape[1]


class StoredMatrix:
    """A matrix that is small enough to be held as an array."""

    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self.array = backend, array
        self.shape: tuple[int, int] = array.shape[-2:]
        self._gram: Array = None

    def gram(self) -> Array:
        if self._gram is None:
            rows, columns = self.shape
            self._gram = self.backend.gram(transpose(self.array) if rows > columns else self.array)
        return self._gram

    def gram_times(self, basis: Array) -> Array:
        """X Xᴴ @ basis, as X (Xᴴ basis) unless X Xᴴ has been formed for another reason."""
        if self._gram is None or self.shape[0] > self.shape[1]:
            return self.times(self.adjoint_times(basis))
        return self.backend.matmul(self._gram, basis)

    def objective(self, basis: Array) -> Array:
        """‖basisᴴ X‖²."""
        if self._gram is None or self.shape[0] > self.shape[1]:
            inside = self.projected(basis)
            return self.backend.inner_product(inside, inside)
        return self.backend.inner_product(basis, self.backend.matmul(self._gram, basis))

    def left_out(self, basis: Array) -> Array:
        """‖X − basis basisᴴ X‖²."""
        rest = self.array - basis @ self.projected(basis)
        return self.backend.inner_product(rest, rest)

    def adjoint(self) -> StoredMatrix:
        return StoredMatrix(self.backend, adjoint(self.array))

    def square_factor(self) -> Array:
        return _square_factor(self.backend, transpose(self.array) if is_tall(self) else self.array)

    def times(self, right: Array) -> Array:
        return self.backend.matmul(self.array, right)

    def projected(self, basis: Array) -> Array:
        return self.backend.overlap(basis, self.array)

    def adjoint_times(self, basis: Array) -> Array:
        """Xᴴ @ basis."""
        return self.backend.overlap(self.array, basis)


class Unfolding:
    """The unfolding of a tensor along a mode. It is never formed, except block by block."""

    def __init__(self, tensor: Tensor, mode: int) -> None:
        self.tensor, self.mode, self.backend = tensor, mode, tensor.backend
        self.shape = tensor.shape[mode], tensor.columns(mode)
        self._gram: Array = None

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self.tensor.reduce(self._gram_of(_as_it_is))
        return self._gram

    def square_factor(self) -> Array:
        """From a second Gram matrix, of the rows rotated by the eigenvectors V of the first.

        Those rows are graded: each is either a singular direction, or below √ε of the largest.
        Rounding in a Gram matrix is relative to the norms of the two rows, so the second one,
        scaled to a unit diagonal, keeps what the first has lost. It needs only matrix products.
        """
        backend, side = self.backend, min(self.shape)
        V = backend.eigh(self.gram(), side)[1]
        graded = self.tensor.reduce(self._gram_of(partial(_rotated, V)))
        factor = in_small_steps(backend, [graded, V], _factor_of_graded)
        return backend.asarray(factor, self.tensor.dtype)

    def gram_times(self, basis: Array) -> Array:
        return self.times(adjoint(self.projected(basis)))

    def times(self, right: Array) -> Array:
        others = [self.tensor.shape[mode] for mode in self._others()]
        of_block = partial(_block_product, self.mode, right.reshape((*others, -1)))
        bands = self.tensor.reduce(Reduction(of_block, _add_bands))
        out = self.backend.zeros((self.shape[0], right.shape[-1]), self.tensor.dtype)
        for rows in sorted(bands):  # they overlap where chunks of different sizes are split
            out = self.backend.added_at(out, slice(*rows), bands[rows])
        return out

    def projected(self, basis: Array) -> Array:
        product = self.tensor.times(adjoint(basis), self.mode)
        return unfold(self.backend, product.array(), [self.mode])

    def _others(self) -> list[int]:
        return [mode for mode in range(len(self.tensor.shape)) if mode != self.mode]

    def _rows(self) -> list[int]:
        return self._others() if is_tall(self) else [self.mode]

    def _gram_of(self, change: Callable[[Backend, Array], Array]) -> Reduction:
        """The Gram matrix of the short side, each block of which is first put through `change`."""
        of_block = partial(_block_gram, self._rows(), change)
        return Reduction(of_block, whole=self._rows(), entries=min(self.shape) ** 2)


class _SingleUnfolding(Unfolding):
    """Its Gram matrix is formed in single precision, unless the entries are out of that range."""

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self._in_single()
        return super().gram()

    def _in_single(self) -> Array | None:
        of_block = partial(_single_gram, self._rows(), single(self.tensor.dtype))
        reduction = replace(self._gram_of(_as_it_is), of_block=of_block, combine=_quiet_sum)
        gram = self.tensor.reduce(reduction)
        if 1e-20 < self.backend.to_numpy(self.backend.peak(gram)) < 1e30:
            return self.backend.asarray(gram, self.tensor.dtype)
        return None


class _SketchedUnfolding(Unfolding):
    """Its Gram matrix is that of far fewer columns, each of which is a sum with random signs.

    Every entry is in those sums, and the signs make the estimate unbiased.
    """

    def gram(self) -> Array:
        if self._gram is None:
            group = SKETCH_SUMS * self.shape[1] // (SKETCH_ASPECT * self.shape[0])
            of_block, entries = partial(_signed_sums, self.mode, group), self.shape[0] ** 2
            reduction = Reduction(of_block, _add_sums, [self.mode], entries, in_place=True)
            self._gram = _with_sums(self.backend, *self.tensor.reduce(reduction)) / SKETCH_SUMS
        return self._gram


def sketched(matrix: Matrix) -> Matrix | None:
    """The same matrix with an estimated Gram matrix, if that saves more than a second read."""
    if not isinstance(matrix, Unfolding):
        return None
    rows, columns = matrix.shape
    is_faster = SINGLE_SAVING * rows >= matrix.tensor.read_cost + SKETCH_SUMS
    if is_faster and columns >= SKETCH_SAVING * SKETCH_ASPECT * rows:
        return _SketchedUnfolding(matrix.tensor, matrix.mode)
    return None


def in_single_precision(matrix: Matrix) -> Matrix | None:
    """The same matrix with a faster Gram matrix, if that saves more than a second read."""
    if not isinstance(matrix, Unfolding) or matrix.tensor.dtype.char in "fF":
        return None
    parts = 4 if matrix.tensor.dtype.kind == "c" else 1
    is_faster = SINGLE_SAVING * parts * min(matrix.shape) >= matrix.tensor.read_cost
    return _SingleUnfolding(matrix.tensor, matrix.mode) if is_faster else None


def unfolding(tensor: Tensor, mode: int) -> Matrix:
    """The unfolding of a tensor, or of each tensor of a batch."""
    if own := tensor.unfolded(mode):
        return cast(StoredMatrix, own)
    if tensor.has_array and tensor.size <= CACHED_ENTRIES:
        return StoredMatrix(tensor.backend, fibres(tensor.backend, tensor.array(), mode))
    return Unfolding(tensor, mode)


def _square_factor(backend: Backend, matrix: Array) -> Array:
    return transpose(backend.triangle(transpose(matrix)))


def _factor_of_graded(backend: Backend, gram: Array, V: Array) -> Array:
    """An L with L Lᴴ = V gram Vᴴ, from `gram` scaled to a unit diagonal."""
    rows = backend.asarray(np.arange(side := gram.shape[0]), np.int64)
    norms = gram[rows, rows].real ** 0.5
    scales = 1 / (norms + (norms == 0))
    squares, vectors = backend.eigh(scales[:, None] * gram * scales, side)
    return (V * norms) @ (vectors * abs(squares) ** 0.5)


def _short_side(rows: list[int], backend: Backend, block: Array) -> Array:
    return fibres(backend, block, rows[0]) if len(rows) == 1 else unfold(backend, block, rows)


def _block_gram(
    rows: list[int], change: Callable[..., Array], backend: Backend, block: Array, _: Region
) -> Array:
    order = backend.memory_order(block)
    at, stored = order.index(rows[0]), backend.permute(block, order)
    side, after = stored.shape[at], prod(stored.shape[at + 1 :])
    if len(rows) == 1 and at and after >= STACK_ASPECT * side:  # its unfolding would be a copy
        return backend.gram(change(backend, stored.reshape((-1, side, after)))).sum(0)
    return backend.gram(change(backend, _short_side(rows, backend, block)))


def _signed_sums(mode: int, group: int, backend: Backend, block: Array, region: Region) -> Any:
    """Each `group` of columns gives a few sums, and so do the columns left over.

    The block is viewed as (left, n, right), and the groups run along left if that is long enough.
    The value is a Gram matrix, at first 0, and the sums that are not yet in it, as rows.
    """
    order, rng = backend.memory_order(block), np.random.default_rng(_corner(region))
    stored, rows = backend.permute(block, order), block.shape[mode]
    stack = stored.reshape((prod(stored.shape[: order.index(mode)]), rows, -1))
    left, _, right = stack.shape
    along_left = left >= min(right, 4 * SKETCH_SUMS)
    count, sums = left if along_left else right, []
    for part in filter(len, (range(count % group), range(count % group, count))):
        size, columns = min(group, len(part)), slice(part.start, part.stop)
        bits = rng.integers(0, 2, (len(part) // size, SKETCH_SUMS, size), np.int8)
        signs = backend.asarray(2 * bits - 1, backend.dtype(block))
        if along_left:
            summed = signs @ stack[columns].reshape((-1, size, rows * right))
            sums.append(transpose(summed.reshape((-1, rows, right))).reshape((-1, rows)))
        else:
            groups = stack[..., columns].reshape((left * rows, -1, size)).swapaxes(0, 1)
            sums.append((signs @ transpose(groups)).reshape((-1, rows)))
    return _add_sums(backend, (0, []), (0, sums))


def _add_sums(backend: Backend, first: Any, second: Any) -> Any:
    """A Gram matrix of few columns is slow, so the sums wait until they are enough."""
    gram, sums = (
        first[0] if isinstance(second[0], int) else first[0] + second[0],
        first[1] + second[1],
    )
    is_enough = sums and sum(part.shape[0] for part in sums) >= 2 * sums[0].shape[1]
    return (_with_sums(backend, gram, sums), []) if is_enough else (gram, sums)


def _with_sums(backend: Backend, gram: Array, sums: list[Array]) -> Array:
    return gram + backend.gram(transpose(backend.concatenate(sums, 0))) if sums else gram


def _corner(region: Region) -> list[int]:
    return [part.start for part in region]


def _as_it_is(_: Backend, matrix: Array) -> Array:
    return matrix


def _rotated(basis: Array, backend: Backend, matrix: Array) -> Array:
    return backend.overlap(basis, matrix)


def _single_gram(rows: list[int], dtype: Any, backend: Backend, block: Array, _: Region) -> Array:
    with np.errstate(all="ignore"):  # the sum will tell
        return backend.gram(_short_side(rows, backend, backend.asarray(block, dtype)))


def _quiet_sum(_: Backend, first: Array, second: Array) -> Array:
    with np.errstate(all="ignore"):
        return first + second


def joint_factor(backend: Backend, first: Array, second: Array) -> Array:
    return _square_factor(backend, backend.concatenate([first, second], -1))


def _block_product(mode: int, right: Array, backend: Backend, block: Array, region: Region) -> Any:
    part = right[region[:mode] + region[mode + 1 :]].reshape((-1, right.shape[-1]))
    rows = region[mode].start, region[mode].stop
    return {rows: backend.matmul(unfold(backend, block, [mode]), part)}


def _add_bands(_: Backend, first: dict[Any, Array], second: dict[Any, Array]) -> Any:
    both = {rows: first[rows] + second[rows] for rows in first.keys() & second.keys()}
    return first | second | both
