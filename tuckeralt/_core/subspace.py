"""Subspace iteration with a Chebyshev filter: the one block iteration of the engine.

It improves a block of vectors towards the leading left singular vectors of a matrix X, by products
with X Xᴴ alone (Rutishauser, 1970). The Rayleigh–Ritz procedure then sorts the block, so the only
eigenproblem has the block's side.
"""

from __future__ import annotations

from collections.abc import Callable
from math import cos, pi
from typing import NamedTuple

from tuckeralt_backends import Array

from .._base.linalg import adjoint
from .._tensors.matrices import Matrix, StoredMatrix, is_tall
from .spectrum import GramFactor, Spectrum

GUARDS = 8  # columns beyond the rank: they widen the gap that the iteration sees
DEGREE = 3  # of the filter
EDGE = 0.6  # of the guards' mean Rayleigh quotient: about the least Ritz value, at no cost
DIRECT_SIDE = 24  # up to this side, a full eigendecomposition takes less time than the calls here
GRAM_BLOCKS = 16  # up to a side of this many blocks, products with X Xᴴ repay forming it


class RitzPairs(NamedTuple):
    """Estimates of the squared singular values, descending, and their orthonormal vectors."""

    squares: Array
    vectors: Array


def pays(shape: tuple[int, int], rank: int, side: float) -> bool:
    """Whether a matrix of this shape is longer than `side` both ways, and long beside a block."""
    return min(shape) > max(side, 3 * (rank + GUARDS))


def few_steps_pay(shape: tuple[int, int], rank: int) -> bool:
    """Whether one filter and its Rayleigh–Ritz step cost less than a full eigendecomposition."""
    (rows, columns), width = shape, rank + GUARDS
    if rows > columns and rows * width > 3 * columns**2:  # then the block's products cost more
        return pays(shape, rank, 2 * DIRECT_SIDE)
    return min(shape) > DIRECT_SIDE and 2 * min(shape) >= 3 * width


def entries(shape: tuple[int, int], rank: int) -> int:
    """The size of the blocks on both sides, or of the Gram matrix if that is taken instead."""
    is_iterated = pays(shape, rank, 2 * DIRECT_SIDE)
    return 3 * (rank + GUARDS) // 2 * sum(shape) if is_iterated else min(shape) ** 2


def power_step(matrix: Matrix, block: Array) -> Array:
    """An orthonormal basis of X Xᴴ times `block`."""
    return matrix.backend.orthonormal(matrix.gram_times(block))


def filtered(matrix: Matrix, block: Array, degree: int, edge: Callable[..., Array]) -> Array:
    """An orthonormal basis of p(X Xᴴ) times an orthonormal `block`.

    p is the Chebyshev polynomial that is smallest between 0 and `edge(block, X Xᴴ block)`. It
    grows beyond that interval, so no Ritz value above the edge falls. It is applied one linear
    factor at a time, since the columns would otherwise all turn towards the first.
    """
    image = matrix.gram_times(block)
    end = edge(block, image)
    for root in range(degree):
        image = matrix.gram_times(block) if root else image
        shift = end * cos(pi * (root + 0.5) / (2 * degree)) ** 2
        block = matrix.backend.orthonormal(image - shift * block)
    return block


def from_random(matrix: Matrix, block: Array, degree: int, precise: bool) -> RitzPairs:
    """Ritz pairs after a power step and one filter, from a block whose guards may be random."""

    def edge(block: Array, image: Array) -> Array:
        return (block[:, -GUARDS:].conj() * image[:, -GUARDS:]).real.sum() * (EDGE / GUARDS)

    return rayleigh_ritz(matrix, filtered(matrix, power_step(matrix, block), degree, edge), precise)


def filter_step(matrix: Matrix, pairs: RitzPairs, precise: bool) -> RitzPairs:
    """Better Ritz pairs. The least Ritz value is the filter's edge, so none of them falls."""
    block = filtered(matrix, pairs.vectors, DEGREE, lambda *_: pairs.squares[-1])
    return rayleigh_ritz(matrix, block, precise)


def rayleigh_ritz(matrix: Matrix, basis: Array, precise: bool) -> RitzPairs:
    """The Ritz pairs in the span of an orthonormal basis."""
    backend, width = matrix.backend, basis.shape[-1]
    if isinstance(matrix, GramFactor):
        squares, rotation = backend.eigh(adjoint(basis) @ matrix.gram_times(basis), width)
    else:
        _, squares, rotation = Spectrum.of(StoredMatrix(backend, matrix.projected(basis)), precise)
    return RitzPairs(squares, basis @ rotation)


def refined(C: StoredMatrix, block: Array, precise: bool) -> Array:
    """Orthonormal vectors that are nearer to the leading left singular vectors than `block` is.

    The first k of them capture at least as much of C as the span of C Cᴴ times the first k of
    `block` does.
    """

    def steps(matrix: Matrix, block: Array) -> Array:
        pairs = rayleigh_ritz(matrix, power_step(matrix, block), precise)
        return filter_step(matrix, pairs, precise).vectors

    return on_short_side(C, block, precise, steps)


def on_short_side(
    C: StoredMatrix, block: Array, precise: bool, steps: Callable[[Matrix, Array], Array]
) -> Array:
    """`steps(C, block)`, taken in the form of C that costs least."""
    if is_tall(C):  # the vectors of the short side are cheaper to orthonormalise
        right = on_short_side(C.adjoint(), C.adjoint_times(block), precise, steps)
        return C.backend.orthonormal(C.times(right))
    if not precise and C.shape[0] <= GRAM_BLOCKS * block.shape[-1]:
        C = GramFactor(C.backend, C.gram())
    return steps(C, block)
