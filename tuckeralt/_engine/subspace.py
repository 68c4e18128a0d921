"""Leading singular vectors of a small matrix by subspace iteration, with no large eigenproblem."""

from __future__ import annotations

from math import cos, pi

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint
from .._tensors.matrices import Small, is_tall
from .spectrum import Condensed, Spectrum

GUARDS = 8  # columns beyond the rank: they widen the gap that the iteration sees
GRAM_WIDTHS = 16  # up to a side of this many blocks, products with C Cᴴ repay forming it
STEPS = 2  # products with C Cᴴ between two Rayleigh–Ritz steps
SPARE = 0.03  # of a pass: what an update may spend on coming closer to the exact one
CALL_WORK = 2**19  # multiply-adds: the time of a step's calls
LEAST_DEGREE, MOST_DEGREE = 3, 16


def pays(shape: tuple[int, int], rank: int) -> bool:
    """Whether a matrix of this shape is long both ways, beside a block."""
    return min(shape) > 2 * rank + GUARDS


def affordable(shape: tuple[int, int], width: int, pass_work: float) -> int:
    """The filter's degree that costs next to nothing beside a pass of so many multiply-adds."""
    side = min(shape)
    step = side * width * (side + 4 * width) + CALL_WORK
    return min(MOST_DEGREE, int(SPARE * pass_work / step))


def refined(C: Small, block: Array, precise: bool, steps: int, degree: int = 0) -> Array:
    """Orthonormal Ritz vectors, nearer to C's leading left singular vectors than `block` is."""
    backend = C.backend
    if is_tall(C):  # iterate on the short side
        short, right = C.adjoint(), C.adjoint_times(block)
        return backend.orthonormal(C.times(refined(short, right, precise, steps, degree)))
    if not precise and (isinstance(C, Condensed) or C.shape[0] <= GRAM_WIDTHS * block.shape[-1]):
        values, block = ritz_pairs(backend, C.gram(), block, steps)
        if degree >= LEAST_DEGREE:
            values, block = ritz_pairs(backend, C.gram(), block, degree, values[-1])
        return block
    for _ in range(steps):  # orthonormalising halfway keeps the conditioning from being squared
        halfway = backend.orthonormal(C.adjoint_times(block))
        block = backend.orthonormal(C.times(halfway))
    return block @ Spectrum.of(Small(backend, C.projected(block)), precise).vectors


def ritz_pairs(
    backend: Backend, H: Array, block: Array, degree: int, edge: Array = None
) -> tuple[Array, Array]:
    """The Ritz values and vectors of H in the span of p(H) times `block`.

    p is a power or, given the block's least Ritz value as `edge`, the Chebyshev polynomial that
    is smallest from 0 to there. That one is far better on a flat spectrum.
    """
    image = backend.matmul(H, block)
    for step in range(degree):
        if edge is not None:
            image = image - (edge * cos(pi * (step + 0.5) / (2 * degree)) ** 2) * block
        block = backend.orthonormal(image)
        image = backend.matmul(H, block)
    values, turn = backend.eigh(adjoint(block) @ image, block.shape[-1])
    return values, block @ turn
