"""The truncated SVD of an unfolding, to full accuracy or to the few digits of a start.

Both take the cheapest arithmetic that resolves the singular values that they keep. A Gram matrix
loses every eigenvalue below ε times its largest, in the precision that it was formed in, and the
KKT residual cannot see that loss. So its own eigenvalues decide whether it is trusted.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from logging import DEBUG
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend, get_backend

from .._base.linalg import epsilon, gaussian, single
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
PASSES = 20  # an iteration's passes, over the share of the side that a Gram matrix costs an entry
KEPT_BLOCK = 2**15  # entries: drawing a small block takes as long as a step with it
MAX_STEPS = 60  # only a spectrum that is flat at the rank needs more, and there they gain nothing


def accurate(tensor: Tensor, mode: int, rank: int) -> tuple[Array, Any]:
    """The top `rank` left singular vectors, and the share of the squared norm that they drop."""
    matrix = unfolding(tensor, mode)
    if not tensor.lead and subspace.pays(matrix.shape, rank, tensor.gram_side):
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


_REASONS = {
    "subspace iteration": ", since its Gram matrix is too large",
    "a short iteration": ", since that costs less than its Gram matrix",
    "a sketch": ", since its spectrum falls beyond the rank",
    "an SVD": ", since a Gram matrix loses a singular value that is kept",
}


class Approximation(NamedTuple):
    """Leading left singular vectors to a few digits, and what their singular values showed."""

    vectors: Array
    beyond: float
    """The first squared singular value that is dropped, or 0 if it is lost in rounding."""
    is_flat: bool
    has_gap: bool
    """Whether all that is dropped is less than the last squared singular value that is kept."""


def approximate(
    tensor: Tensor, mode: int, rank: int, width: int, working: np.dtype[Any] | None = None
) -> Approximation:
    """`width` vectors whose span holds the top `rank` left singular vectors to a few digits.

    They come from the first of these that resolves the last singular value to keep:

    1. Subspace iteration on the tensor, if the mode is too long for a Gram matrix.
    2. A shorter iteration if that costs less than the Gram matrix, or else the Gram matrix of a
       sketch. Neither counts if the spectrum is flat beyond the rank.
    3. The Gram matrix in single precision, in the tensor's, and in a higher `working` one.
    4. An SVD.
    """
    matrix, dtype = unfolding(tensor, mode), tensor.dtype
    for how, form, precision in _attempts(tensor, mode, matrix, rank, working or dtype):
        spectrum, squares = _few_digits(how, form, rank, width, precision)
        count = min(rank, len(squares))
        rounding, last = RESOLVED * epsilon(precision) * squares[0], squares[count - 1]
        guards = squares[count : rank + GUARDS]
        is_flat = bool(guards) and guards[-1] > max(FLAT, rank / (rank + len(guards))) * last
        if how in ("an SVD", "precise iteration") or (
            last >= rounding and not (is_flat and how in ("a sketch", "a short iteration"))
        ):
            break
    if logger.isEnabledFor(DEBUG):
        logger.debug("mode %d: %s%s", mode, how, _REASONS.get(how, f" in {precision.name}"))
    vectors = spectrum.leading(width) if isinstance(spectrum, Spectrum) else spectrum
    dropped = guards[0] if guards else 0.0
    has_gap = dropped * (min(matrix.shape) - rank) < last
    vectors = vectors if precision == dtype else tensor.backend.asarray(vectors, dtype)
    return Approximation(vectors, dropped * (dropped >= rounding), is_flat, has_gap)


def _attempts(
    tensor: Tensor, mode: int, matrix: Matrix, rank: int, working: np.dtype[Any]
) -> Iterator[tuple[str, Matrix, np.dtype[Any]]]:
    """The list of `approximate`, as a method, the matrix that it takes, and its precision."""
    dtype = tensor.dtype
    if subspace.pays(matrix.shape, rank, tensor.gram_side):
        tensor.energy()  # which checks the input
        yield "subspace iteration", matrix, dtype
        yield "precise iteration", matrix, dtype
    if passes_pay(tensor, matrix, rank):
        tensor.energy()
        yield "a short iteration", matrix, dtype
    if sketch := sketched(matrix):
        yield "a sketch", sketch, dtype
    if rounded := in_single_precision(matrix):
        yield "a Gram matrix", rounded, single(dtype)
    yield "a Gram matrix", matrix, dtype
    if working != dtype:
        yield "a Gram matrix", (matrix := unfolding(tensor.in_precision(working), mode)), working
    yield "an SVD", matrix, working


def _few_digits(
    how: str, matrix: Matrix, rank: int, width: int, dtype: np.dtype[Any]
) -> tuple[Spectrum | Array, list[float]]:
    """The spectrum or the vectors, and the squared singular values on the host."""
    backend = matrix.backend
    if how.endswith("iteration"):
        squares, vectors = iterated(
            matrix, rank, dtype, how == "precise iteration", 1 + (how != "a short iteration")
        )
        return backend.contiguous(vectors[:, :width]), backend.to_numpy(squares).tolist()
    if how != "an SVD" and subspace.pays(matrix.shape, rank, 2 * subspace.DIRECT_SIDE):
        spectrum, squares, _ = iterated_on_gram(matrix, rank)
        # Where noise dominates, the start decides the optimum, and a few steps miss the signal.
        if how == "a sketch" or squares[-1] <= FLAT * squares[rank - 1]:
            return spectrum, squares.tolist()
    spectrum = Spectrum.of(matrix, how == "an SVD", width)
    return spectrum, backend.to_numpy(spectrum.squares).tolist()


def converged(matrix: Matrix, rank: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], Array]:
    """The top `rank` squared singular values, on the host, and their vectors, by products alone."""
    backend, eps = matrix.backend, epsilon(dtype)
    pairs, before = iterated(matrix, rank, dtype, True, 1), np.zeros(rank)
    for _ in range(MAX_STEPS):
        values = np.sqrt(backend.to_numpy(pairs.squares[:rank]), dtype=np.float64)
        if np.all(abs(values - before) <= eps**0.5 * values + 16 * eps * values[0]):
            break
        pairs, before = subspace.filter_step(matrix, pairs, precise=True), values
    return values**2, backend.contiguous(pairs.vectors[:, :rank])


def passes_pay(tensor: Tensor, matrix: Matrix, rank: int) -> bool:
    """Whether iterating on the tensor itself costs less than a Gram matrix, or is the only way."""
    side = inf if sketched(matrix) else PASSES * (rank + GUARDS + tensor.read_cost)
    return subspace.pays(matrix.shape, rank, min(side, tensor.gram_side))


def iterated_on_gram(matrix: Matrix, rank: int) -> tuple[Spectrum, NDArray[Any], float]:
    """The Ritz pairs of `iterated` on the Gram matrix, their values on the host, and its trace."""
    backend, gram = matrix.backend, matrix.gram()
    dtype = backend.dtype(gram)

    def iterate(worker: Backend, gram: Array) -> tuple[Array, NDArray[Any], Any]:
        squares, vectors = iterated(GramFactor(worker, gram), rank, dtype)
        diagonal = worker.to_numpy(gram.reshape((-1,))[:: gram.shape[0] + 1].real)
        return vectors, np.maximum(worker.to_numpy(squares), 0, dtype=np.float64), diagonal

    vectors, squares, diagonal = in_small_steps(backend, [gram], iterate)
    on_backend = backend.asarray(squares, np.finfo(dtype).dtype), backend.asarray(vectors, dtype)
    return Spectrum(matrix, *on_backend), squares, float(diagonal.sum(dtype=np.float64))


def iterated(
    matrix: Matrix, rank: int, dtype: Any, precise: bool = False, steps: int = 1
) -> RitzPairs:
    """A power step and some steps of the filter, from a fixed random block."""
    shape = matrix.shape[0], rank + GUARDS
    draw = (_kept_draw if shape[0] * shape[1] <= KEPT_BLOCK else _draw)(shape, dtype)
    block = matrix.backend.asarray(draw, dtype)
    pairs = subspace.from_random(matrix, block, subspace.DEGREE, precise)
    for _ in range(steps - 1):
        pairs = subspace.filter_step(matrix, pairs, precise)
    return pairs


def _draw(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    return gaussian(get_backend("numpy"), np.random.default_rng(0), shape, dtype)


_kept_draw = lru_cache(16)(_draw)


def _share_beyond(squares: NDArray[np.float64], rank: int) -> Any:
    """A zero tensor has nothing to be precise about, so it counts as dropping everything."""
    total = squares.sum(-1)
    return np.where(total > 0, squares[..., rank:].sum(-1) / np.where(total > 0, total, 1), 1.0)
