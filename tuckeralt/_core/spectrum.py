"""Leading left singular vectors: by a Gram matrix where that is safe, by QR and SVD where not."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import on_host_if_small
from tuckeralt_backends._subspace import Measures

from .._base.cached import cached_property
from .._base.items import Pick, by_kind
from .._base.linalg import completed, single
from .._tensors.matrices import Matrix, StoredMatrix, is_tall


class Spectrum(NamedTuple):
    """The squared singular values of a matrix, descending, and the vectors of its short side."""

    matrix: Matrix
    squares: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Matrix, precise: Any, count: int | None = None) -> Spectrum:
        """With `count`, only that many vectors need be there. `precise` may be given by item."""
        backend, count = matrix.backend, min(count or min(matrix.shape), *matrix.shape)
        if precise is False:
            return cls(matrix, *backend.eigh(matrix.gram(), count))

        def of_kind(pick: Pick, is_precise: bool) -> tuple[Array, Array]:
            part = (
                StoredMatrix(backend, pick(matrix.array))
                if isinstance(matrix, StoredMatrix) and np.any(precise) != np.all(precise)
                else matrix
            )
            if not is_precise:
                return backend.eigh(part.gram(), count)
            if (gram := part.gram_in_double()) is not None:
                squares, vectors = backend.eigh(gram, count)
                dtype = single(backend.dtype(gram))
                real = np.finfo(dtype).dtype
                return backend.asarray(abs(squares), real), backend.asarray(vectors, dtype)
            vectors, values, _ = backend.svd(part.square_factor())
            return values * values, vectors[..., :count]

        return cls(matrix, *by_kind(backend, precise, of_kind))

    def leading(self, rank: int, spare: Array | None = None) -> Array:
        """The top `rank` left singular vectors, filled up from `spare` if there are fewer."""
        top = self.vectors[..., :rank]
        if is_tall(self.matrix):
            return completed(self.matrix.backend, self.matrix.times(top.conj()), rank, spare)
        return self.matrix.backend.contiguous(top)

    def on_host(self) -> Any:
        """The squared singular values."""
        return np.maximum(self.matrix.backend.to_numpy(self.squares), 0, dtype=np.float64)


def whole_spectrum(matrix: Matrix, precise: bool) -> tuple[Spectrum, Any]:
    """`Spectrum.of`, and its values on the host. A device waits once for both."""
    backend, wide = matrix.backend, matrix.gram_in_double() if precise else None
    is_factor = precise and wide is None
    square = matrix.square_factor() if is_factor else matrix.gram() if wide is None else wide
    dtype = backend.dtype(square) if wide is None else single(backend.dtype(wide))

    def solve(worker: Backend, square: Array) -> tuple[Array, Any]:
        if not is_factor:
            return (pairs := worker.eigh(square, square.shape[0]))[1], worker.to_numpy(pairs[0])
        vectors, values, _ = worker.svd(square)
        return vectors, worker.to_numpy(values).astype(np.float64) ** 2

    vectors, squares = on_host_if_small(backend, [square], solve)
    spectrum = Spectrum(matrix, None, backend.asarray(vectors, dtype))
    return spectrum, np.maximum(squares, 0, dtype=np.float64)


def leading_vectors(matrix: Matrix, count: int, precise: bool, spare: Array | None = None) -> Array:
    """The top `count` left singular vectors, filled up from `spare` if there are fewer."""
    (rows, columns), backend = matrix.shape, matrix.backend
    if precise or count > columns:
        return Spectrum.of(matrix, precise, count).leading(count, spare)
    vectors = backend.eigh(matrix.gram(), count)[1]
    return backend.orthonormal(matrix.times(vectors.conj())) if rows > columns else vectors


class GramFactor(StoredMatrix):
    """A square L that is known by its Gram matrix L Lᴴ, and is formed only if it is asked for."""

    def __init__(self, backend: Backend, gram: Array) -> None:
        self.backend, self.shape, self._gram = backend, gram.shape, gram

    @cached_property
    def array(self) -> Array:
        squares, vectors = self.backend.eigh(self._gram, self.shape[0])
        return vectors * abs(squares) ** 0.5

    def gram_in_double(self) -> None:
        return None

    def improved(self, basis: Array, steps: int, excess: float = 0) -> tuple[Array, Measures]:
        return self.backend.improve_basis(self._gram, None, basis, steps, excess)


class DoubleGramFactor(StoredMatrix):
    """The same for an L in single precision, whose Gram matrix in double has lost nothing of it."""

    def __init__(self, backend: Backend, gram: Array) -> None:
        self.backend, self.shape, self._gram = backend, gram.shape, None
        self._double = GramFactor(backend, gram)

    @cached_property
    def array(self) -> Array:
        return self.backend.asarray(
            factor := self._double.array, single(self.backend.dtype(factor))
        )

    def gram_in_double(self) -> Array:
        return self._double.gram()

    def in_double(self) -> StoredMatrix:
        return self._double
