"""The update rules: line 4 of the paper's two algorithms, and their variants."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint, aligned, epsilon, gaussian
from .._base.small_steps import in_small_steps
from .._tensors.matrices import Matrix, StoredMatrix
from . import subspace
from .subproblem import Basis, Subproblem

CORRECTED_SIDE = 128  # of H: beyond, even an occasional `eigh` costs more than filters do
LEAST_GAP = 0.01  # of λ_k: added to each gap, which will have moved by about that much
WARM_DEGREE = 2  # of the filter that follows a power step from the current factor

Update = Callable[[Subproblem], Array]
"""Takes the problem of one mode, and returns its new factor."""


def hooi(problem: Subproblem) -> Array:
    """Algorithm 4.1, line 4: the top k left singular vectors of C."""
    return problem.top_singular_vectors(problem.rank)


def polar(backend: Backend, matrix: Array) -> Array:
    return backend.polar(matrix)


def asi(basis: Basis = polar) -> Update:
    """Algorithm 5.1, lines 3 and 4: the orthonormal polar factor of H P = C (Cᴴ P)."""
    return lambda problem: problem.orthonormal_HP(basis)


def greedy(update: Update) -> Update:
    """Xu's variant (Remark 4.1): of all bases of the new subspace, the one nearest to P."""
    return lambda problem: aligned(problem.backend, update(problem), problem.P)


class WarmStarted:
    """HOOI by subspace iteration from P, where both sides of C are longer than `side`.

    It gains at least what an ASI step would, so (4.1) holds and f never falls. Guard vectors,
    random at first and then carried from sweep to sweep, let it leave an invariant subspace that
    is not the top one.
    """

    def __init__(self, rng: np.random.Generator, side: float = 2 * subspace.DIRECT_SIDE) -> None:
        self._rng, self._side = rng, side
        self._guards: dict[tuple[int, str], Array] = {}

    def __call__(self, problem: Subproblem) -> Array:
        backend, C, P = problem.backend, problem.C, problem.P
        if not self._pays(problem):
            return hooi(problem)
        if type(C) is not StoredMatrix:  # it has no dense array that could be moved
            return self._step(problem, C, P)

        def step(worker: Backend, array: Array, P: Array) -> Array:
            return self._step(problem, C if worker is backend else StoredMatrix(worker, array), P)

        return backend.asarray(in_small_steps(backend, [C.array, P], step), backend.dtype(P))

    def _pays(self, problem: Subproblem) -> bool:
        return subspace.pays(problem.C.shape, problem.rank, self._side)

    def _step(self, problem: Subproblem, C: StoredMatrix, P: Array) -> Array:
        backend, rank, key = C.backend, problem.rank, (problem.mode, C.backend.device)
        if (guards := self._guards.get(key)) is None:
            guards = gaussian(backend, self._rng, (P.shape[0], subspace.GUARDS), backend.dtype(P))
            guards = guards - P @ (adjoint(P) @ guards)
        block = self._refined(C, backend.concatenate([P, guards], -1), problem.precise)
        self._guards[key] = block[:, rank:]
        return backend.contiguous(block[:, :rank])

    def _refined(self, C: StoredMatrix, block: Array, precise: bool) -> Array:
        return subspace.refined(C, block, precise)


class Inexact(WarmStarted):
    """HOOI to a few digits, since the next sweep changes C by more than those leave out.

    * A small C takes HOOI's own update.
    * One of medium size takes it now and then. All the eigenpairs of H then precondition the next
      few updates of that mode, which are first-order corrections of P (Davidson, 1975).
    * A large C takes a short filter from P. So does one of medium size in the first sweep, which
      is often the last.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._updates: dict[int, int] = {}
        self._preconditioners: dict[int, tuple[Array, Array, int]] = {}

    def __call__(self, problem: Subproblem) -> Array:
        rows, columns = problem.C.shape
        if rows <= subspace.DIRECT_SIDE or columns <= subspace.DIRECT_SIDE:
            return hooi(problem)
        count = self._updates[problem.mode] = self._updates.get(problem.mode, 0) + 1
        if (
            rows > min(columns, CORRECTED_SIDE)
            or problem.precise
            or (count == 1 and self._pays(problem))
        ):
            return super().__call__(problem)
        backend, P, rank, H = problem.backend, problem.P, problem.rank, problem.C.gram()
        others, weights, expiry = self._preconditioners.get(problem.mode, (None, None, 0))
        if count < expiry:
            residual = backend.less_product(problem.HP, P, backend.overlap(P, problem.HP))
            step = backend.matmul(others, backend.overlap(others, residual) * weights)
            factor = backend.orthonormal(P + step)
            if backend.to_numpy(
                problem.C.objective(factor) >= backend.inner_product(P, problem.HP)
            ):
                return factor
        values, vectors = backend.eigh(H, rows)
        gaps = values[:rank] - values[rank:, None] + LEAST_GAP * values[rank - 1]
        weights = 1 / (abs(gaps) + (epsilon(backend.dtype(P)) * abs(values[0]) + (values[0] == 0)))
        self._preconditioners[problem.mode] = vectors[:, rank:], weights, count + 3 + count // 2
        return backend.contiguous(vectors[:, :rank])

    def _pays(self, problem: Subproblem) -> bool:
        return subspace.few_steps_pay(problem.C.shape, problem.rank)

    def _refined(self, C: StoredMatrix, block: Array, precise: bool) -> Array:
        def steps(matrix: Matrix, block: Array) -> Array:
            return subspace.from_random(matrix, block, WARM_DEGREE, precise).vectors

        return subspace.on_short_side(C, block, precise, steps)
