"""The Hessian of f on the product of Grassmannians, as its product with a direction.

With G_i the core's unfolding, a direction is Δ_i = Y_i (G_i G_iᴴ)^(−1/2), at right angles to P_i.
In Y, the Hessian is 2 (K − I) whatever the scale of the data. All of this carries leading axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, adjoint, epsilon, gaussian, left_singular, transpose, unfold
from .._core.products import Products
from .._core.spectrum import Spectrum
from .._tensors.base import Tensor
from .._tensors.matrices import StoredMatrix, unfolding

NULL = 100  # in ε, of the largest singular value: a weaker direction is not there
MAX_KRYLOV_STEPS = 500
LANCZOS_CHECK = 8  # steps between two looks at the eigenvalue


class Hessian:
    def __init__(self, tensor: Tensor, factors: Factors, free: Sequence[int]) -> None:
        self.tensor, self.backend, self.factors, self.free = tensor, tensor.backend, factors, free
        self._eps, self._real = epsilon(tensor.dtype), np.finfo(tensor.dtype).dtype
        self._pairs: dict[frozenset[int], Tensor] = {}
        self._pairs = {frozenset(pair): self._without(*pair) for pair in combinations(free, 2)}
        self._unfolded: dict[tuple[int, int], Array] = {}
        self._parts = {mode: self._without(mode).array() for mode in free}
        self.core = self.backend.mode_product(
            self._parts[free[0]], adjoint(factors[free[0]]), free[0]
        )
        self._C = {mode: self._unfold(part, mode) for mode, part in self._parts.items()}
        self._G = {mode: self._unfold(self.core, mode) for mode in free}
        self._scales, self._values = Factors(), Factors()
        for mode, G in self._G.items():
            vectors, values = left_singular(self.backend, G)
            there = values > NULL * self._eps * values[..., :1]
            inverse = there / self.backend.where(there, values, 1 + 0 * values)
            self._scales[mode] = (vectors * inverse[..., None, :]) @ adjoint(vectors)
            self._values[mode] = values

    def scaled(self, direction: Factors) -> Factors:
        """From Y to Δ, and from a gradient in Δ to one in Y."""
        P, scales = self.factors, self._scales
        return {m: (x - P[m] @ (adjoint(P[m]) @ x)) @ scales[m] for m, x in direction.items()}

    def core_change(self, direction: Factors) -> Array:
        """The core's derivative along Δ."""
        times = self.backend.mode_product
        return sum(times(self._parts[m], adjoint(x), m) for m, x in direction.items())

    def coupling(self, Y: Factors) -> Factors:
        """K Y: the derivative of each C_i G_iᴴ along Δ."""
        direction, image = self.scaled(Y), Factors()
        change = self.core_change(direction)
        for mode in self.free:
            terms = (self._cross(mode, m, x) for m, x in direction.items() if m != mode)
            image[mode] = sum(terms, self._against(self._C[mode], self._unfold(change, mode)))
        return self.scaled(image)

    def _cross(self, mode: int, other: int, delta: Array) -> Array:
        """The derivative of C along one other factor, times Gᴴ. The lower rank meets the pair."""
        pair = self._pairs[frozenset((mode, other))]
        if self.core.shape[mode] >= self.core.shape[other] or not pair.has_array:
            moved = pair.times(adjoint(delta), other).array()
            return self._against(self._unfold(moved, mode), self._G[mode])
        if (mode, other) not in self._unfolded:
            self._unfolded[mode, other] = self._unfold(pair.array(), mode)
        widened = self.backend.mode_product(self.core, delta, other)
        return self._against(self._unfolded[mode, other], self._unfold(widened, mode))

    def _against(self, matrix: Array, rows: Array) -> Array:
        """matrix @ rowsᴴ. BLAS is faster with the thin operand on the left."""
        return transpose(self.backend.overlap(transpose(rows), transpose(matrix)))

    def curvature(self) -> float:
        """The largest eigenvalue of K − I, by Lanczos's method. Below 0 at a strict maximum."""
        from scipy.linalg import eigh_tridiagonal

        rng, dtype = np.random.default_rng(0), self.tensor.dtype
        image = {m: gaussian(self.backend, rng, self.factors[m].shape, dtype) for m in self.free}
        vector, diagonal, beside = {m: 0 * x for m, x in image.items()}, [], list[float]()
        length = float(self._dot(image, image)) ** 0.5
        for step in range(1, MAX_KRYLOV_STEPS + 1):
            old, vector = vector, {mode: x / length for mode, x in image.items()}
            image = self._plus(self.coupling(vector), -length, old)
            diagonal.append(float(self._dot(vector, image)))
            image = self._plus(image, -diagonal[-1], vector)
            length = float(self._dot(image, image)) ** 0.5
            if (is_invariant := length <= self._eps**0.5) or step % LANCZOS_CHECK == 0:
                values, vectors = eigh_tridiagonal(diagonal, beside)
                error_bound = length * abs(vectors[-1, -1])
                if is_invariant or error_bound <= 1e-3 * abs(values[-1] - 1) + self._eps**0.5:
                    break
            beside.append(length)
        return float(values[-1] - 1)

    def tensor_gradient(self, of_core: Array, of_factors: Factors, tol: float) -> tuple[Array, Any]:
        """A loss's gradient in the tensor, from that in the optimum, and where it is unreliable.

        The gradient of f vanishes at the optimum of every tensor. Differentiating that gives this.
        """
        backend, factors, times = self.backend, self.factors, self.backend.mode_product
        right = {
            m: g + self._C[m] @ adjoint(self._unfold(of_core, m)) for m, g in of_factors.items()
        }
        direction, unreliable = self._solved(right, tol)
        for mode in self.free:
            unreliable = unreliable | self._without_gap(mode)
        model, change = self.core, of_core + self.core_change(direction)
        growth = {m: (m in direction, P.shape[-2] / P.shape[-1]) for m, P in factors.items()}
        *modes, last = sorted(factors, key=lambda mode: growth[mode])
        for mode in modes:
            change = times(change, factors[mode], mode)
            change = change + times(model, direction[mode], mode) if mode in direction else change
            model = times(model, factors[mode], mode)
        both = backend.concatenate([factors[last], direction[last]], -1)
        return times(backend.concatenate([change, model], last), both, last), unreliable

    def _solved(self, right: Factors, tol: float) -> tuple[Factors, Any]:
        """Δ with −Hessian Δ = 2 `right`, by conjugate gradients, and whether that has failed."""
        residual = direction = self.scaled(right)
        Y, square = {mode: 0 * x for mode, x in residual.items()}, self._dot(residual, residual)
        goal, failed = max(tol**2, self._eps**1.25) * square, np.zeros(np.shape(square), bool)
        for _ in range(MAX_KRYLOV_STEPS):
            if not (running := (square > goal) & ~failed).any():
                break
            image = self._plus(direction, -1, self.coupling(direction))
            bend = self._dot(direction, image)
            failed = failed | (running & (bend <= self._eps**0.5 * self._dot(direction, direction)))
            length = np.divide(square, bend, out=np.zeros_like(bend), where=running & ~failed)
            Y, residual = self._plus(Y, length, direction), self._plus(residual, -length, image)
            before, square = square, self._dot(residual, residual)
            carried = np.divide(square, before, out=np.zeros_like(bend), where=running & ~failed)
            direction = self._plus(residual, carried, direction)
        return self.scaled(Y), failed | (square > goal)

    def _without_gap(self, mode: int) -> Any:
        """Whether the weakest direction that is kept ties with the strongest that is not."""
        backend, P, C, close = self.backend, self.factors[mode], self._C[mode], 10 * self._eps**0.5
        values, rank = backend.to_numpy(self._values[mode]).astype(np.float64), P.shape[-1]
        weakest = values[..., -1] ** 2 * (values.shape[-1] == rank)
        rest = Spectrum.of(StoredMatrix(backend, C - P @ self._G[mode]), False, 1).on_host()[..., 0]
        tied = (1 - close) * weakest <= rest + (NULL * self._eps * values[..., 0]) ** 2
        # Zeros can hide a rival from C. It then shows in the tensor's own spectrum.
        dropped = self.tensor.energy() - (values**2).sum(-1)
        if np.any((rest <= close * weakest) & (dropped >= (1 - close) * weakest) & ~tied):
            squares = Spectrum.of(unfolding(self.tensor, mode), False, 1).on_host()
            if squares.shape[-1] > rank:
                tied = tied | ((1 - close) * squares[..., rank - 1] <= squares[..., rank])
        return tied

    def _without(self, *modes: int) -> Tensor:
        """The tensor times the factors of all other modes."""
        if known := next((pair for pair in self._pairs if pair > set(modes)), None):
            (other,) = known - set(modes)
            return self._pairs[known].times(adjoint(self.factors[other]), other)
        others = [mode for mode in self.factors if mode not in modes]
        others.sort(key=lambda mode: self.factors[mode].shape[-1] / self.tensor.shape[mode])
        return Products(self.tensor).extend(self.factors, others)

    def _unfold(self, array: Array, mode: int) -> Array:
        return unfold(self.backend, array, [mode], self.tensor.lead)

    def _dot(self, left: Factors, right: Factors) -> Any:
        total = sum(self.backend.inner_product(left[mode], right[mode]) for mode in left)
        return self.backend.to_numpy(total)

    def _plus(self, left: Factors, weight: Any, right: Factors) -> Factors:
        weight = self.backend.asarray(np.asarray(weight)[..., None, None], self._real)
        return {mode: left[mode] + weight * right[mode] for mode in left}
