"""The truncated SVD of an unfolding, to full accuracy or to the few digits of a start.

Both take the cheapest arithmetic that resolves the singular values that they keep. A Gram matrix
loses every eigenvalue below ε times its largest, in the precision that it was formed in, and the
KKT residual cannot see that loss. So its own eigenvalues decide whether it is trusted.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.linalg import epsilon, gaussian
from .._base.log import logger
from .._base.small_steps import in_small_steps
from .._tensors.base import Tensor
from .._tensors.matrices import Matrix, in_single_precision, sketched, unfolding
from . import subspace
from .spectrum import GramFactor, Spectrum, gram_floor
from .subspace import GUARDS, RitzPairs

WELL_CONDITIONED = 1e-3  # if λ_k is this share of λ_1, a Gram matrix loses at most two digits
RESOLVED = 30  # in ε λ_1: a larger eigenvalue of a Gram matrix has an eigenvector good for a start
FLAT = 0.75  # of λ_k: if the last guard is above this, iterating takes longer than `eigh`
MAX_STEPS = 60  # only a spectrum that is flat at the rank needs more, and there they gain nothing


def accurate(tensor: Tensor, mode: int, rank: int) -> tuple[Array, Any]:
    """The top `rank` left singular vectors, and the share of the squared norm that they drop."""
    matrix = unfolding(tensor, mode)
    if not tensor.batch_axes and subspace.pays(matrix.shape, rank, tensor.gram_side):
        energy = max(float(tensor.energy()), 1e-300)
        squares, vectors = converged(matrix, rank, tensor.dtype)
        return vectors, max(0.0, 1 - float(squares.sum()) / energy)
    spectrum = Spectrum.of(matrix, precise=False, count=rank)
    squares = spectrum.on_host()
    dropped = _share_beyond(squares, rank)
    resolved = squares[..., :rank].min(-1) >= WELL_CONDITIONED * squares[..., 0]
    if np.count_nonzero(lost := ~resolved & (dropped < gram_floor(tensor.dtype, rank))):
        spectrum = Spectrum.of(matrix, lost, rank)
    return spectrum.leading(rank), dropped


def approximate(tensor: Tensor, mode: int, rank: int, width: int) -> Array:
    """`width` vectors whose span holds the top `rank` left singular vectors to a few digits."""
    matrix = unfolding(tensor, mode)
    if subspace.pays(matrix.shape, rank, tensor.gram_side):
        logger.debug("mode %d: subspace iteration, since its Gram matrix is too large", mode)
        tensor.energy()  # which checks the input
        pairs = _iterated(matrix, rank, tensor.dtype, False, 2)
        if not _is_resolved(tensor.backend.to_numpy(pairs.squares), rank, tensor.dtype):
            pairs = _iterated(matrix, rank, tensor.dtype, True, 2)
        return tensor.backend.contiguous(pairs.vectors[:, :width])
    if subspace.pays(matrix.shape, rank) and (sketch := sketched(matrix)):
        spectrum, squares = _iterated_on_gram(sketch, rank)
        if _is_resolved(squares, rank, tensor.dtype) and not _is_flat(squares, rank):
            logger.debug("mode %d: a sketch, since its spectrum falls beyond the rank", mode)
            return spectrum.leading(width)
    for form, dtype in (in_single_precision(matrix), np.float32), (matrix, tensor.dtype):
        if form:
            spectrum, squares = _of_gram(form, rank, width)
            if _is_resolved(squares, rank, dtype):
                logger.debug("mode %d: a Gram matrix in %s resolves it", mode, np.dtype(dtype))
                return spectrum.leading(width)
    logger.debug("mode %d: an SVD, since a Gram matrix loses singular value %d", mode, rank)
    return Spectrum.of(matrix, precise=True, count=width).leading(width)


def converged(matrix: Matrix, rank: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], Array]:
    """The top `rank` squared singular values, on the host, and their vectors, by products alone."""
    backend, eps = matrix.backend, epsilon(dtype)
    pairs, before = _iterated(matrix, rank, dtype, True, 1), np.zeros(rank)
    for _ in range(MAX_STEPS):
        values = np.sqrt(backend.to_numpy(pairs.squares[:rank]), dtype=np.float64)
        if np.all(abs(values - before) <= eps**0.5 * values + 16 * eps * values[0]):
            break
        pairs, before = subspace.filter_step(matrix, pairs, precise=True), values
    return values**2, backend.contiguous(pairs.vectors[:, :rank])


def _of_gram(matrix: Matrix, rank: int, width: int) -> tuple[Spectrum, NDArray[Any]]:
    """At least `width` eigenpairs of the Gram matrix, and the values on the host."""
    if subspace.pays(matrix.shape, rank):
        spectrum, squares = _iterated_on_gram(matrix, rank)
        if not _is_flat(squares, rank):
            return spectrum, squares
    spectrum = Spectrum.of(matrix, precise=False, count=width)
    return spectrum, spectrum.on_host()


def _iterated_on_gram(matrix: Matrix, rank: int) -> tuple[Spectrum, NDArray[Any]]:
    backend, gram = matrix.backend, matrix.gram()
    dtype = backend.dtype(gram)

    def iterate(worker: Backend, gram: Array) -> tuple[Array, NDArray[Any]]:
        squares, vectors = _iterated(GramFactor(worker, gram), rank, dtype, False, 1)
        return vectors, np.maximum(worker.to_numpy(squares), 0, dtype=np.float64)

    vectors, squares = in_small_steps(backend, [gram], iterate)
    on_backend = backend.asarray(squares, np.finfo(dtype).dtype), backend.asarray(vectors, dtype)
    return Spectrum(matrix, *on_backend), squares


def _is_resolved(squares: NDArray[Any], rank: int, dtype: Any) -> bool:
    return bool(squares[:rank].min() >= RESOLVED * epsilon(dtype) * squares[0])


def _is_flat(squares: NDArray[Any], rank: int) -> bool:
    """Where noise dominates, the start decides the optimum, and a few steps miss the signal."""
    return bool(squares[-1] > FLAT * squares[rank - 1])


def _iterated(matrix: Matrix, rank: int, dtype: Any, precise: bool, steps: int) -> RitzPairs:
    """A power step and some steps of the filter, from a fixed random block."""
    shape = matrix.shape[0], rank + GUARDS
    block = gaussian(matrix.backend, np.random.default_rng(0), shape, dtype)
    pairs = subspace.power_step(matrix, block, precise)
    for _ in range(steps):
        pairs = subspace.filter_step(matrix, pairs, precise)
    return pairs


def _share_beyond(squares: NDArray[np.float64], rank: int) -> Any:
    """A zero tensor has nothing to be precise about, so it counts as dropping everything."""
    total = squares.sum(-1)
    return np.where(total > 0, squares[..., rank:].sum(-1) / np.where(total > 0, total, 1), 1.0)
