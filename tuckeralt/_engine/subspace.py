"""Subspace iteration with a Chebyshev filter: the one block iteration of the engine.

It improves a block of vectors towards the leading left singular vectors of a matrix X, by products
with X Xᴴ alone (Rutishauser, 1970). Each step ends with the Rayleigh–Ritz procedure, so the only
eigenproblem has the side of the block.
"""

from __future__ import annotations

from math import cos, pi
from typing import NamedTuple

from tuckeralt_backends import Array

from .._base.linalg import adjoint
from .._tensors.matrices import Matrix, StoredMatrix, is_tall
from .spectrum import GramFactor, Spectrum

GUARDS = 8  # columns beyond the rank: they widen the gap that the iteration sees
DEGREE = 3  # of the filter
DIRECT_SIDE = 48  # up to this side, a full eigendecomposition takes less time than the calls here
GRAM_BLOCKS = 16  # up to a side of this many blocks, products with X Xᴴ repay forming it


class RitzPairs(NamedTuple):
    """Estimates of the squared singular values, descending, and their orthonormal vectors."""

    squares: Array
    vectors: Array


def pays(shape: tuple[int, int], rank: int, side: float = DIRECT_SIDE) -> bool:
    """Whether a matrix of this shape is longer than `side` both ways, and long beside a block."""
    return min(shape) > max(side, 3 * (rank + GUARDS))


def entries(shape: tuple[int, int], rank: int) -> int:
    """The size of the blocks on both sides, or of the Gram matrix if that is taken instead."""
    return 3 * (rank + GUARDS) // 2 * sum(shape) if pays(shape, rank) else min(shape) ** 2


def power_step(matrix: Matrix, block: Array, precise: bool) -> RitzPairs:
    """The Ritz pairs in the span of X Xᴴ times `block`."""
    return _rayleigh_ritz(matrix, matrix.backend.orthonormal(matrix.gram_times(block)), precise)


def filter_step(matrix: Matrix, pairs: RitzPairs, precise: bool) -> RitzPairs:
    """The Ritz pairs in the span of p(X Xᴴ) times the vectors of `pairs`.

    p is the Chebyshev polynomial that is smallest between 0 and the least Ritz value. It grows
    beyond that interval, so no Ritz value falls. It is applied one linear factor at a time, since
    the columns would otherwise all turn towards the first.
    """
    block, edge = pairs.vectors, pairs.squares[-1]
    for root in range(DEGREE):
        shift = edge * cos(pi * (root + 0.5) / (2 * DEGREE)) ** 2
        block = matrix.backend.orthonormal(matrix.gram_times(block) - shift * block)
    return _rayleigh_ritz(matrix, block, precise)


def refined(C: StoredMatrix, block: Array, precise: bool) -> Array:
    """Orthonormal vectors that are nearer to the leading left singular vectors than `block` is.

    The first k of them capture at least as much of C as the span of C Cᴴ times the first k of
    `block` does.
    """
    if is_tall(C):  # the vectors of the short side are cheaper to orthonormalise
        right = refined(C.adjoint(), C.adjoint_times(block), precise)
        return C.backend.orthonormal(C.times(right))
    if not precise and C.shape[0] <= GRAM_BLOCKS * block.shape[-1]:
        C = GramFactor(C.backend, C.gram())
    return filter_step(C, power_step(C, block, precise), precise).vectors


def _rayleigh_ritz(matrix: Matrix, basis: Array, precise: bool) -> RitzPairs:
    backend, width = matrix.backend, basis.shape[-1]
    if isinstance(matrix, GramFactor):
        squares, rotation = backend.eigh(adjoint(basis) @ matrix.gram_times(basis), width)
    else:
        _, squares, rotation = Spectrum.of(StoredMatrix(backend, matrix.projected(basis)), precise)
    return RitzPairs(squares, basis @ rotation)
