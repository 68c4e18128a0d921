"""The update of a basis, from a back end's other methods. Its twin is `update.hpp`.

It improves an orthonormal basis P towards the leading left singular vectors of a matrix C, by
subspace iteration with H = C Cᴴ (Rutishauser, 1970). The first step is that of ASI, to a basis of
H P. The others are shifted, so that together they apply a Chebyshev polynomial in H which is
small below the least Rayleigh quotient of P's columns, and grows fast above it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import pi, prod, sin
from typing import TYPE_CHECKING, Any

import numpy as np

from ._gram import unfolded
from ._required import Array

if TYPE_CHECKING:
    from ._fast_paths import FastPaths

# Between these two sides of H, its eigenvectors cost about as much as the steps do if that side is
# half of the rank times the steps.
LEAST_DIRECT, MOST_DIRECT = 16, 200
EDGE = 0.9  # of the least Rayleigh quotient, which may be a little above the least Ritz value

Measures = tuple[Any, Any, Any, Any]
"""For the old basis, ‖H P − P Pᴴ H P‖², ‖H P‖² and ‖Cᴴ P‖². Then the last for the new basis."""


def filtered(
    backend: FastPaths, apply: Callable[[Array], Array], image: Array, steps: int
) -> Array:
    """An orthonormal basis of p(H) times a block, from `image`, which is H times that block.

    `apply` multiplies by H. The polynomial is applied one linear factor at a time, since the
    columns would otherwise all turn towards the first.
    """
    block, tiny = backend.orthonormal(image), float(np.finfo(backend.dtype(image)).tiny)
    for step in range(1, steps):
        image = apply(block)
        quotients = abs((block.conj() * image).sum(-2))[..., None, None, :]
        least = 1 / backend.peak(1 / (quotients + tiny), block.ndim)
        root = sin(pi * step / (2 * steps - 1)) ** 2
        block = backend.orthonormal(image - block * (least * (EDGE * root)))
    return block


def improved(
    backend: FastPaths, tensor: Array, mode: int | None, basis: Array, steps: int, excess: float
) -> tuple[Array, Measures]:
    """`Backend.improve_basis`."""
    (size, rank), lead = basis.shape[-2:], basis.ndim - 2

    def leading(H: Array, image: Callable[[], Array]) -> Array:
        if (side := H.shape[-1]) <= max(min(rank * steps // 2, MOST_DIRECT), LEAST_DIRECT, rank):
            return backend.eigh(H, min(rank, side))[1]
        return filtered(backend, partial(backend.matmul, H), image(), steps)

    def overrelaxed(found: Array) -> Array:
        if not excess:
            return backend.contiguous(found)
        outside = backend.less_product(found, basis, backend.overlap(basis, found))
        return backend.orthonormal(found + excess * outside)

    if mode is None or size * size <= prod(tensor.shape[lead:]):
        H = tensor if mode is None else backend._mode_gram(tensor, mode, backend.dtype(basis), lead)
        image = backend.matmul(H, basis)
        new = overrelaxed(leading(H, lambda: image))
        after = backend.inner_product(new, backend.matmul(H, new))
    else:  # the steps are taken on the right singular vectors, which are shorter
        C = unfolded(backend, tensor, mode, lead)
        half, H = backend.overlap(C, basis), backend.gram(C.swapaxes(-1, -2)).conj()
        image = backend.matmul(C, half)
        left = backend.matmul(C, leading(H, lambda: backend.matmul(H, backend.orthonormal(half))))
        if (count := left.shape[-1]) < rank:  # the old basis fills it up
            left = backend.concatenate([left, basis[..., count:]], -1)
        new = overrelaxed(backend.orthonormal(left))
        after = backend.inner_product(inside := backend.overlap(new, C), inside)
    return new, (*backend.residual_norms(basis, image), after)
