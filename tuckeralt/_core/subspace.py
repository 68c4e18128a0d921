"""Leading left singular vectors of a matrix X, by subspace iteration with X Xᴴ.

The Rayleigh–Ritz procedure then sorts the block, so the only eigenproblem has the block's side.
"""

from __future__ import annotations

from typing import NamedTuple

from tuckeralt_backends import Array
from tuckeralt_backends._subspace import filtered

from .._tensors.matrices import Matrix, StoredMatrix, is_tall
from .spectrum import GramFactor, Spectrum

GUARDS = 8  # columns beyond the rank: they widen the gap that the iteration sees
STEPS = 4  # between two Rayleigh–Ritz procedures, where each reads X twice
GRAM_STEPS = 6  # on a Gram matrix, where they cost less than forming it
DIRECT_SIDE = 48  # up to this side, a full eigendecomposition takes less time than iterating
GRAM_BLOCKS = 16  # up to a side of this many blocks, products with X Xᴴ repay forming it


class RitzPairs(NamedTuple):
    """Estimates of the squared singular values, descending, and their orthonormal vectors."""

    squares: Array
    vectors: Array


def pays(shape: tuple[int, int], rank: int, side: float = DIRECT_SIDE) -> bool:
    """Whether a matrix of this shape is longer than `side` both ways, and long beside a block."""
    return min(shape) > max(side, 2 * (rank + GUARDS))


def entries(shape: tuple[int, int], rank: int) -> int:
    """The size of the blocks on both sides, or of the Gram matrix if that is taken instead."""
    return 3 * (rank + GUARDS) // 2 * sum(shape) if pays(shape, rank) else min(shape) ** 2


def ritz_pairs(matrix: Matrix, block: Array, precise: bool, steps: int = STEPS) -> RitzPairs:
    """The Ritz pairs after some steps from a block, which need not be orthonormal."""
    backend, width = matrix.backend, block.shape[-1]
    if isinstance(matrix, GramFactor):
        basis = matrix.improved(block, steps)[0]
        squares, rotation = backend.eigh(backend.overlap(basis, matrix.gram_times(basis)), width)
    else:
        basis = filtered(backend, matrix.gram_times, matrix.gram_times(block), steps)
        _, squares, rotation = Spectrum.of(StoredMatrix(backend, matrix.projected(basis)), precise)
    return RitzPairs(squares, backend.matmul(basis, rotation))


def refined(C: StoredMatrix, block: Array, precise: bool) -> Array:
    """Orthonormal vectors that are nearer to the leading left singular vectors than `block` is.

    The first k of them capture at least as much of C as the span of C Cᴴ times the first k of
    `block` does. The steps are taken in the form of C that costs least.
    """
    if is_tall(C):  # the vectors of the short side are cheaper to orthonormalise
        right = refined(C.adjoint(), C.backend.orthonormal(C.adjoint_times(block)), precise)
        return C.backend.orthonormal(C.times(right))
    if not precise and C.shape[0] <= GRAM_BLOCKS * block.shape[-1]:
        C = GramFactor(C.backend, C.gram())
    return ritz_pairs(C, block, precise).vectors
