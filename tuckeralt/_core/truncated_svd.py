"""The truncated SVD of an unfolding, to full accuracy or to the few digits of a start.

Both take the cheapest arithmetic that resolves the singular values that they keep. A Gram matrix
loses every eigenvalue below ε times its largest, in the precision that it was formed in, and the
KKT residual cannot see that loss. So its own eigenvalues decide whether it is trusted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend, get_backend
from tuckeralt_backends._host import on_host_if_small

from .._base.linalg import epsilon, gaussian, single
from .._base.tolerances import RESOLVED, gram_floor
from .._tensors.base import Tensor
from .._tensors.matrices import Matrix, in_single_precision, sketched, unfolding
from . import subspace
from .spectrum import GramFactor, Spectrum
from .subspace import GUARDS

WELL_CONDITIONED = 1e-3  # if λ_k is this share of λ_1, a Gram matrix loses at most two digits
FLAT = 0.75  # of λ_k: if the last guard is above this, iterating takes longer than `eigh`
PASSES = 20  # an iteration's passes, over the share of the side that a Gram matrix costs an entry
WHOLE_SIDE = 256  # up to this side, all eigenvectors cost little more than a few
KEPT_BLOCK = 2**15  # entries: drawing a small block takes as long as a step with it
MAX_STEPS = 60  # only a spectrum that is flat at the rank needs more, and there they gain nothing


def accurate(tensor: Tensor, mode: int, rank: int) -> tuple[Array, Any]:
    """The top `rank` left singular vectors, and the share of the squared norm that they drop."""
    matrix = unfolding(tensor, mode)
    if not tensor.batch_shape and subspace.pays(matrix.shape, rank, tensor.gram_side):
        energy = max(float(tensor.energy()), 1e-300)
        squares, vectors = converged(matrix, rank, tensor.dtype)
        return vectors, max(0.0, 1 - float(squares.sum()) / energy)
    # In a batch some item nearly always needs the double precision, which a kernel has for little.
    is_precise = (
        bool(tensor.batch_shape)
        and tensor.dtype.char in "fF"
        and tensor.backend._reads_in_place(tensor.array())
    )
    spectrum = Spectrum.of(matrix, is_precise, rank)
    squares = spectrum.on_host()
    dropped = _share_beyond(squares, rank)
    resolved = squares[..., :rank].min(-1) >= WELL_CONDITIONED * squares[..., 0]
    lost = ~resolved & (dropped < gram_floor(tensor.dtype, rank))
    if not is_precise and np.count_nonzero(lost):
        spectrum = Spectrum.of(matrix, lost, rank)
    return spectrum.leading(rank), dropped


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

    1. An estimate, where that costs less than a Gram matrix: the Gram matrix of a sketch, or
       subspace iteration on a long mode. It does not count if the spectrum is flat beyond the rank.
    2. The Gram matrix in single precision, where that saves more than a second read.
    3. The Gram matrix in the `working` precision, which may be higher than the tensor's.
    4. An SVD.

    A mode that is too long for a Gram matrix has subspace iteration in place of all but the first.
    """
    backend, dtype, matrix = tensor.backend, tensor.dtype, unfolding(tensor, mode)
    attempts = _attempts(tensor, mode, matrix, rank, width, working or dtype)
    for found, precision, is_estimate in attempts:
        squares = found.squares
        count = min(rank, len(squares))
        rounding, last = RESOLVED * epsilon(precision) * squares[0], squares[count - 1]
        guards = squares[count : rank + GUARDS]
        is_flat = bool(guards) and guards[-1] > max(FLAT, rank / (rank + len(guards))) * last
        if last >= rounding and not (is_flat and is_estimate):
            break
    dropped = guards[0] if guards else 0.0
    has_gap = dropped * (min(matrix.shape) - rank) < last
    vectors = backend.asarray(found.leading(width), dtype)
    return Approximation(vectors, dropped * (dropped >= rounding), is_flat, has_gap)


class Leading(NamedTuple):
    """Some of the largest squared singular values, on the host, and the means to their vectors."""

    squares: list[float]
    leading: Callable[[int], Array]


def _attempts(
    tensor: Tensor, mode: int, matrix: Matrix, rank: int, width: int, working: np.dtype[Any]
) -> Iterator[tuple[Leading, np.dtype[Any], bool]]:
    """The list of `approximate`, each with its precision and whether it is an estimate."""
    dtype = tensor.dtype
    if min(matrix.shape) > subspace.DIRECT_SIDE or not matrix.is_dense:
        if subspace.pays(matrix.shape, rank, tensor.gram_side):
            for precise in False, True:
                yield by_passes(tensor, matrix, rank, precise, 2 * subspace.STEPS), dtype, False
            return
        if sketch := sketched(matrix):
            yield by_gram(sketch, rank, width), dtype, True
        elif passes_pay(tensor, matrix, rank):
            yield by_passes(tensor, matrix, rank), dtype, True
        if rounded := in_single_precision(matrix):
            yield by_gram(rounded, rank, width, exact_if_flat=True), single(dtype), False
    yield by_gram(matrix, rank, width, exact_if_flat=True), dtype, False
    if working != dtype:
        matrix = unfolding(tensor.in_precision(working), mode)
        yield by_gram(matrix, rank, width, exact_if_flat=True), working, False
    spectrum = Spectrum.of(matrix, True, width)
    squares = tensor.backend.to_numpy(spectrum.squares).tolist()
    yield Leading(squares, spectrum.leading), working, False


def by_passes(
    tensor: Tensor, matrix: Matrix, rank: int, precise: bool = False, steps: int = subspace.STEPS
) -> Leading:
    """Subspace iteration on the tensor itself, with guard vectors beyond the rank."""
    backend = tensor.backend
    tensor.energy()  # which checks the input
    block = _random_block(backend, matrix.shape[0], rank, tensor.dtype)
    squares, vectors = subspace.ritz_pairs(matrix, block, precise, steps)
    return Leading(
        backend.to_numpy(squares).tolist(), lambda count: backend.contiguous(vectors[:, :count])
    )


def by_gram(matrix: Matrix, rank: int, width: int, exact_if_flat: bool = False) -> Leading:
    """The eigenpairs of the Gram matrix, or its Ritz pairs if it is large. A device waits once."""
    backend, gram = matrix.backend, matrix.gram()
    side, dtype = gram.shape[0], backend.dtype(gram)

    def solve(worker: Backend, gram: Array) -> tuple[list[float], Array]:
        if subspace.pays(matrix.shape, rank):
            block = _random_block(worker, side, rank, dtype)
            values, vectors = subspace.ritz_pairs(
                GramFactor(worker, gram), block, False, subspace.GRAM_STEPS
            )
            squares = worker.to_numpy(values).tolist()
            # Where noise dominates, the start decides the optimum, and a few steps miss the signal.
            if not (exact_if_flat and squares[-1] > FLAT * squares[rank - 1]):
                return squares, vectors
        values, vectors = worker.eigh(gram, min(width, side))
        return worker.to_numpy(values).tolist(), vectors

    squares, vectors = on_host_if_small(backend, [gram], solve)
    return Leading(squares, Spectrum(matrix, None, backend.asarray(vectors, dtype)).leading)


def converged(matrix: Matrix, rank: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], Array]:
    """The top `rank` squared singular values, on the host, and their vectors, by products alone."""
    backend, eps = matrix.backend, epsilon(dtype)
    block, before = _random_block(backend, matrix.shape[0], rank, dtype), np.zeros(rank)
    for _ in range(MAX_STEPS):
        pairs = subspace.ritz_pairs(matrix, block, precise=True)
        values = np.sqrt(backend.to_numpy(pairs.squares[:rank]), dtype=np.float64)
        if np.all(abs(values - before) <= eps**0.5 * values + 16 * eps * values[0]):
            break
        block, before = pairs.vectors, values
    return values**2, backend.contiguous(pairs.vectors[:, :rank])


def is_long(shape: tuple[int, int], rank: int) -> bool:
    """Whether all eigenvectors of a Gram matrix would take longer than many passes for a few."""
    short, long = sorted(shape)
    return short > max(WHOLE_SIDE, 8 * rank) and short**2 > 4 * long


def passes_pay(tensor: Tensor, matrix: Matrix, rank: int) -> bool:
    """Whether iterating on the tensor itself costs less than a Gram matrix, or is the only way."""
    side = inf if sketched(matrix) else PASSES * (rank + GUARDS + tensor.read_cost)
    return subspace.pays(matrix.shape, rank, min(side, tensor.gram_side))


def _random_block(backend: Backend, size: int, rank: int, dtype: np.dtype[Any]) -> Array:
    """The same for every call."""
    shape = size, rank + GUARDS
    return backend.asarray(
        (_kept_draw if size * shape[1] <= KEPT_BLOCK else _draw)(shape, dtype), dtype
    )


def _draw(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    return gaussian(get_backend("numpy"), np.random.default_rng(0), shape, dtype)


_kept_draw = lru_cache(16)(_draw)


def _share_beyond(squares: NDArray[np.float64], rank: int) -> Any:
    """A zero tensor has nothing to be precise about, so it counts as dropping everything."""
    total = squares.sum(-1)
    return np.where(total > 0, squares[..., rank:].sum(-1) / np.where(total > 0, total, 1), 1.0)
