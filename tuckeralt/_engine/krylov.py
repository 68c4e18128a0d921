"""Leading left singular vectors from products alone, for matrices that are long both ways."""

from __future__ import annotations

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import adjoint, epsilon, gaussian
from .._tensors.matrices import Matrix, Small
from .spectrum import Spectrum

DEPTH = 3  # products with X Xᴴ in one step
MAX_STEPS = 30  # only a spectrum that is flat at the cut needs more, and there it gains nothing


def width(rank: int) -> int:
    """The columns in a block: guard vectors widen the gap that an iteration sees."""
    return rank + max(4, rank // 5)


def entries(shape: tuple[int, int], rank: int) -> int:
    """The size of a basis on both sides, or of the Gram matrix if that is taken instead."""
    basis = (DEPTH + 1) * width(rank)
    return DEPTH * width(rank) * sum(shape) if min(shape) > 2 * basis else min(shape) ** 2


def pays(matrix: Matrix, rank: int, side: int) -> bool:
    """Whether both sides are longer than `side`, and long beside the Krylov basis."""
    return min(matrix.shape) > max(side, 2 * (DEPTH + 1) * width(rank))


def step(matrix: Matrix, block: Array, precise: bool) -> tuple[Array, Array]:
    """The best block within the Krylov space of X Xᴴ on `block`, and its squared Ritz values.

    The space holds `block`, so no leading part of the result captures less than the same part
    of `block` does.
    """
    backend, count = matrix.backend, block.shape[-1]
    basis = backend.orthonormal(block)
    rows = [matrix.projected(basis)]
    for _ in range(DEPTH):
        known = basis.shape[-1]
        if known == matrix.shape[0]:
            break
        # Orthonormalising between the two products keeps the conditioning from being squared.
        image = matrix.times(backend.orthonormal(adjoint(rows[-1])))
        fresh = backend.orthonormal(backend.concatenate([basis, image], -1))[..., known:]
        basis = backend.concatenate([basis, fresh], -1)
        rows.append(matrix.projected(fresh))
    spectrum = Spectrum.of(Small(backend, backend.concatenate(rows, -2)), precise, count)
    return basis @ spectrum.leading(min(count, basis.shape[-1])), spectrum.squares[..., :count]


def leading(matrix: Matrix, rank: int, dtype: np.dtype[np.generic]) -> tuple[Array, Array]:
    """The top `rank` vectors and their squared singular values, from a fixed random block."""
    backend, eps = matrix.backend, epsilon(dtype)
    block = gaussian(backend, np.random.default_rng(0), (matrix.shape[0], width(rank)), dtype)
    before = np.zeros(rank)
    for _ in range(MAX_STEPS):
        block, squares = step(matrix, block, precise=True)
        values = np.sqrt(backend.to_numpy(squares[:rank]))
        if np.all(abs(values - before) <= eps**0.5 * values + 16 * eps * values[0]):
            break
        before = values
    return backend.contiguous(block[:, :rank]), squares[:rank]
