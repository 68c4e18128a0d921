"""The update rules: line 4 of the paper's two algorithms, and their variants."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint, aligned, gaussian
from .._base.small_steps import in_small_steps
from .._tensors.matrices import StoredMatrix
from . import subspace
from .subproblem import Basis, Subproblem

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

    def __init__(self, rng: np.random.Generator, side: float = subspace.DIRECT_SIDE) -> None:
        self._rng, self._side = rng, side
        self._guards: dict[tuple[int, str], Array] = {}

    def __call__(self, problem: Subproblem) -> Array:
        backend, C, P = problem.backend, problem.C, problem.P
        if not subspace.pays(C.shape, problem.rank, self._side):
            return hooi(problem)
        if type(C) is not StoredMatrix:  # it has no dense array that could be moved
            return self._step(problem, C, P)

        def step(worker: Backend, array: Array, P: Array) -> Array:
            return self._step(problem, C if worker is backend else StoredMatrix(worker, array), P)

        return backend.asarray(in_small_steps(backend, [C.array, P], step), backend.dtype(P))

    def _step(self, problem: Subproblem, C: StoredMatrix, P: Array) -> Array:
        backend, rank, key = C.backend, problem.rank, (problem.mode, C.backend.device)
        if (guards := self._guards.get(key)) is None:
            guards = gaussian(backend, self._rng, (P.shape[0], subspace.GUARDS), backend.dtype(P))
            guards = guards - P @ (adjoint(P) @ guards)
        block = subspace.refined(C, backend.concatenate([P, guards], -1), problem.precise)
        self._guards[key] = block[:, rank:]
        return backend.contiguous(block[:, :rank])
