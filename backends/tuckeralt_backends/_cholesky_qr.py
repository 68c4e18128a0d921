"""An orthonormal basis and a polar factor from products and Cholesky factorisations alone.

Neither waits for the device, and both are batched there. Each comes with an error indicator for
every matrix: the result is accurate where that is below 1. The input is in double precision.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cache

import numpy as np

from ._protocol import Array, Backend

CONDITION = 1e6  # up to here, the polar factor comes from products
DRIFT = 0.25  # of ‖QᴴQ − I‖²: below, a second Cholesky-QR leaves only rounding
UNITARY = 1e-26  # of ‖UᴴU − I‖², for each entry


class ByProducts(Backend):
    """What these factorisations need of a library."""

    @abstractmethod
    def _cholesky_qr(self, matrix: Array) -> tuple[Array, Array, Array]:
        """X L⁻ᴴ, L and XᴴX, which is L Lᴴ. It neither waits nor checks."""

    def _identity(self, size: int) -> Array:
        kept = vars(self).setdefault("_identities", {})  # an upload would wait for the device
        if size not in kept:
            kept[size] = self.asarray(np.eye(size), np.float64)
        return kept[size]


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def basis(backend: ByProducts, matrix: Array) -> tuple[Array, Array]:
    """The Q of Cholesky-QR taken twice, and its error indicator."""
    return _twice(backend, matrix)[:2]


def polar(backend: ByProducts, matrix: Array) -> tuple[Array, Array]:
    """That Q times the polar factor of its R, by Newton–Schulz steps, and its error indicator."""
    Q, indicator, first, second = _twice(backend, matrix)
    U = adjoint(first @ second)
    U = U * (backend.inner_product(U, U) ** -0.5)[..., None, None]
    weights, scale = _newton_schulz()
    for weight in weights:
        U = backend.less_product(U, U, adjoint(U) @ U, weight)
    U = U * scale
    return Q @ U, indicator + _drift(backend, adjoint(U) @ U) / (UNITARY * U.shape[-1] ** 2)


def _twice(backend: ByProducts, matrix: Array) -> tuple[Array, Array, Array, Array]:
    """Q, its error indicator, and the two Cholesky factors."""
    once, first, _ = backend._cholesky_qr(matrix)
    Q, second, gram = backend._cholesky_qr(once)
    return Q, _drift(backend, gram) / DRIFT, first, second


def _drift(backend: ByProducts, gram: Array) -> Array:
    difference = gram - backend._identity(gram.shape[-1])
    return backend.inner_product(difference, difference)


@cache
def _newton_schulz() -> tuple[list[float], float]:
    """Weights w of steps X − w X XᴴX, and a last scale, that take each σ in [1/CONDITION, 1] to 1.

    A step is σ → s σ (3 − s²σ²) / 2, with the s of Chen and Chow (2014). That s is capped, since
    a step that sent the largest σ near zero would cost it its digits.
    """
    weights, scale, least = [], 1.0, 1 / CONDITION
    while least < 1 - 1e-15:
        stretch = min(1.7, (3 / (1 + least + least**2)) ** 0.5)
        weights.append((stretch * scale) ** 2 / 3)
        scale, least = 1.5 * stretch * scale, stretch * least * (3 - (stretch * least) ** 2) / 2
    return weights, scale
