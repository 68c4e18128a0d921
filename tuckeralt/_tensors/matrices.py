"""A stored matrix and an unfolding of the big tensor, behind the same few operations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, Protocol, cast

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._gram import Sketch
from tuckeralt_backends._host import on_host_if_small
from tuckeralt_backends._subspace import Measures

from .._base.cached import cached_property
from .._base.linalg import adjoint, double, fibres, single, transpose, unfold
from .base import Reduction, Tensor
from .blocks import Region
from .memory import CACHED_ENTRIES, TINY_ENTRIES

SKETCH_ASPECT = 12  # columns of a sketch for each row: a shorter one distorts the spectrum
LEAST_GROUP = 16  # columns in each sum of a sketch: with fewer, it saves too little for its error
SINGLE_SAVING = 1 / 4  # of a Gram matrix's side: the multiply-adds per entry that single saves


class Matrix(Protocol):
    """A matrix X. Its short side S is X itself if it is wide, and Xᵀ if it is tall."""

    is_dense: bool
    """Whether it is held whole, with every entry."""

    @property
    def backend(self) -> Backend: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def gram(self) -> Array:
        """S Sᴴ."""

    def gram_in_double(self) -> Array | None:
        """That in double precision, if X is in single and that costs less than `square_factor`.

        It resolves every singular value that single precision holds.
        """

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

    is_dense = True

    def __init__(self, backend: Backend, array: Array) -> None:
        self.backend, self.array = backend, array
        self.shape: tuple[int, int] = array.shape[-2:]
        self._gram: Array = None

    def gram(self) -> Array:
        if self._gram is None:
            rows, columns = self.shape
            self._gram = self.backend.gram(transpose(self.array) if rows > columns else self.array)
        return self._gram

    def gram_in_double(self) -> Array | None:
        if not self.is_dense or (dtype := self.backend.dtype(self.array)).char not in "fF":
            return None
        lead = self.array.ndim - 2
        return self.backend._mode_gram(self.array, lead + is_tall(self), double(dtype), lead)

    def in_double(self) -> StoredMatrix:
        """The same in double precision, for a matrix that `is_dense`."""
        dtype = double(self.backend.dtype(self.array))
        return StoredMatrix(self.backend, self.backend.asarray(self.array, dtype))

    def improved(self, basis: Array, steps: int, excess: float = 0) -> tuple[Array, Measures]:
        """`Backend.improve_basis`, for a matrix that `is_dense`."""
        return self.backend.improve_basis(self.array, basis.ndim - 2, basis, steps, excess)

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


class StoredUnfolding(StoredMatrix):
    """The unfolding of a small tensor. It is formed only for what cannot be had without it."""

    def __init__(self, backend: Backend, tensor: Array, mode: int, lead: int = 0) -> None:
        self.backend, self._stored, self._mode, self._lead = backend, tensor, mode, lead
        shape = tensor.shape
        self.shape, self._gram = (shape[mode], prod(shape[lead:]) // shape[mode]), None

    @cached_property
    def array(self) -> Array:
        if self._lead or self.shape[0] * self.shape[1] > TINY_ENTRIES:
            return fibres(self.backend, self._stored, self._mode, self._lead)
        return self._stored.swapaxes(0, self._mode).reshape(self.shape)  # quicker to begin

    def gram(self) -> Array:
        if self._gram is None and self.shape[0] <= self.shape[1]:
            dtype = self.backend.dtype(self._stored)
            self._gram = self.backend._mode_gram(self._stored, self._mode, dtype, self._lead)
        return super().gram()

    def gram_in_double(self) -> Array | None:
        if is_tall(self) or (dtype := self.backend.dtype(self._stored)).char not in "fF":
            return super().gram_in_double()
        return self.backend._mode_gram(self._stored, self._mode, double(dtype), self._lead)

    def in_double(self) -> StoredMatrix:
        tensor = self.backend.asarray(self._stored, double(self.backend.dtype(self._stored)))
        return StoredUnfolding(self.backend, tensor, self._mode, self._lead)

    def improved(self, basis: Array, steps: int, excess: float = 0) -> tuple[Array, Measures]:
        return self.backend.improve_basis(self._stored, self._mode, basis, steps, excess)


class Unfolding:
    """The unfolding of a tensor along a mode. It is never formed, except block by block."""

    is_dense = False

    def __init__(self, tensor: Tensor, mode: int) -> None:
        self.tensor, self.mode, self.backend = tensor, mode, tensor.backend
        self.shape = tensor.shape[mode], tensor.columns(mode)
        self._gram: Array = None

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self._gram_in(self.tensor.dtype)
        return self._gram

    def gram_in_double(self) -> Array | None:
        """Most GPUs are too slow in double precision for a pass over the input."""
        tensor = self.tensor
        if tensor.dtype.char not in "fF" or (tensor.is_input and self.backend.device != "cpu"):
            return None
        return self._gram_in(double(tensor.dtype))

    def square_factor(self) -> Array:
        """From a second Gram matrix, of the rows rotated by the eigenvectors V of the first.

        Those rows are graded: each is either a singular direction, or below √ε of the largest.
        Rounding in a Gram matrix is relative to the norms of the two rows, so the second one,
        scaled to a unit diagonal, keeps what the first has lost. It needs only matrix products.
        """
        backend, side = self.backend, min(self.shape)
        V = backend.eigh(self.gram(), side)[1]
        graded = self._summed(partial(_rotated_gram, self._rows(), V))
        factor = on_host_if_small(backend, [graded, V], _factor_of_graded)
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

    def _gram_in(self, dtype: np.dtype[Any], group: int = 1) -> Array:
        """The Gram matrix in a precision, of a sketch with `group` columns in each sum."""
        if len(rows := self._rows()) > 1:
            return self._summed(partial(_joint_gram, rows, dtype))
        gram, with_norm = (partial(f, rows[0], dtype, group) for f in (_gram, _gram_with_norm))
        return self._summed(gram, with_norm)

    def _summed(self, of_block: Callable[..., Array], with_norm: Any = None) -> Array:
        side, rows = min(self.shape), self._rows()
        return self.tensor.reduce(
            Reduction(of_block, whole=rows, entries=side**2, with_norm=with_norm)
        )


class _SingleUnfolding(Unfolding):
    """Its Gram matrix is formed in single precision, unless the entries are out of that range."""

    def gram(self) -> Array:
        if self._gram is None:
            with np.errstate(all="ignore"):  # the norm will tell
                gram = self._gram_in(single(self.tensor.dtype))
            if self.tensor.fits_single_precision():
                self._gram = self.backend.asarray(gram, self.tensor.dtype)
        return super().gram()


class _SketchedUnfolding(Unfolding):
    """Its Gram matrix is that of far fewer columns, each of which is a sum with random signs."""

    def gram(self) -> Array:
        if self._gram is None:
            self._gram = self._gram_in(self.tensor.dtype, _group(self))
        return self._gram


def _group(matrix: Matrix) -> int:
    return matrix.shape[1] // (SKETCH_ASPECT * matrix.shape[0])


def _is_dear(matrix: Unfolding) -> bool:
    """Whether a cheaper Gram matrix is worth the risk of a second read."""
    parts = 4 if matrix.tensor.dtype.kind == "c" else 1
    return SINGLE_SAVING * parts * min(matrix.shape) >= matrix.tensor.read_cost


def sketched(matrix: Matrix, least_group: int = LEAST_GROUP) -> Matrix | None:
    """The same matrix with an estimated Gram matrix, if that saves more than a second read.

    On a GPU it never does, since a product there takes little longer than a read.
    """
    if not isinstance(matrix, Unfolding) or matrix.backend.device != "cpu":
        return None
    pays = _group(matrix) >= least_group and _is_dear(matrix)
    return _SketchedUnfolding(matrix.tensor, matrix.mode) if pays else None


def in_single_precision(matrix: Matrix) -> Matrix | None:
    """The same matrix with a faster Gram matrix, if that saves more than a second read."""
    if isinstance(matrix, Unfolding) and matrix.tensor.dtype.char in "dD" and _is_dear(matrix):
        return _SingleUnfolding(matrix.tensor, matrix.mode)
    return None


def unfolding(tensor: Tensor, mode: int) -> Matrix:
    """The unfolding of a tensor, or of each tensor of a batch."""
    if own := tensor.unfolded(mode):
        return cast(StoredMatrix, own)
    if tensor.has_array and tensor.size <= CACHED_ENTRIES:
        return stored_unfolding(tensor, mode)
    return Unfolding(tensor, mode)


def stored_unfolding(tensor: Tensor, mode: int) -> StoredUnfolding:
    """The unfolding of a product that is small enough to be held."""
    return StoredUnfolding(tensor.backend, tensor.array(), mode, tensor.lead)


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


def _gram(
    mode: int, dtype: Any, group: int, backend: Backend, block: Array, region: Region
) -> Array:
    return backend._mode_gram(block, mode, dtype, 0, _sketch(block, mode, group, region))


def _gram_with_norm(
    mode: int, dtype: Any, group: int, backend: Backend, block: Array, region: Region
) -> Any:
    if not backend._reads_in_place(block):
        return None
    return backend._gram_with_norm(block, mode, dtype, _sketch(block, mode, group, region))


def _sketch(block: Array, mode: int, group: int, region: Region) -> Sketch | None:
    if group == 1:
        return None
    columns, corner = prod(block.shape) // block.shape[mode], [part.start for part in region]
    bits = np.frombuffer(np.random.default_rng(corner).bytes(columns // 8 + 1), np.uint8)
    return Sketch(2 * np.unpackbits(bits, count=columns).view(np.int8) - 1, min(group, columns))


def _joint_gram(rows: list[int], dtype: Any, backend: Backend, block: Array, _: Region) -> Array:
    return backend.gram(_short_side(rows, backend, backend.asarray(block, dtype)))


def _rotated_gram(
    rows: list[int], basis: Array, backend: Backend, block: Array, _: Region
) -> Array:
    return backend.gram(backend.overlap(basis, _short_side(rows, backend, block)))


def joint_factor(backend: Backend, first: Array, second: Array) -> Array:
    return _square_factor(backend, backend.concatenate([first, second], -1))


def _block_product(mode: int, right: Array, backend: Backend, block: Array, region: Region) -> Any:
    part = right[region[:mode] + region[mode + 1 :]].reshape((-1, right.shape[-1]))
    rows = region[mode].start, region[mode].stop
    return {rows: backend.matmul(unfold(backend, block, [mode]), part)}


def _add_bands(_: Backend, first: dict[Any, Array], second: dict[Any, Array]) -> Any:
    both = {rows: first[rows] + second[rows] for rows in first.keys() & second.keys()}
    return first | second | both
