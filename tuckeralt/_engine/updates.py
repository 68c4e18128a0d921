"""The update rules: line 4 of the paper's two algorithms, and their variants."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, adjoint, aligned, gaussian
from . import krylov, subspace
from .subproblem import Basis, Subproblem

ITERATIVE_SIDE = 1000  # from about this size, a Krylov step is several times faster than `eigh`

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


class Iterative:
    """HOOI by one block Krylov step from P.

    Guard vectors, random at first and then carried from sweep to sweep, let it leave an
    invariant subspace that is not the top one.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._guards: dict[int, Array] = {}

    def __call__(self, problem: Subproblem) -> Array:
        backend, P, rank = problem.backend, problem.P, problem.rank
        if problem.mode not in self._guards:
            shape = P.shape[0], krylov.width(rank) - rank
            self._guards[problem.mode] = gaussian(backend, self._rng, shape, backend.dtype(P))
        block = backend.concatenate([P, self._guards[problem.mode]], -1)
        block, _ = krylov.step(problem.C, block, problem.precise)
        self._guards[problem.mode] = block[:, rank:]
        return backend.contiguous(block[:, :rank])


def fastest_hooi(rng: np.random.Generator) -> Update:
    """`Iterative` where C is long both ways, and `hooi` elsewhere."""
    iterative = Iterative(rng)
    return lambda p: iterative(p) if krylov.pays(p.C, p.rank, ITERATIVE_SIDE) else hooi(p)


class Guarded:
    """HOOI by a few steps of subspace iteration from P, and from the last sweep's guard vectors.

    It gains at least what an ASI step would, so (4.1) holds and f never falls.
    """

    def __init__(self, rng: np.random.Generator, guards: Factors, entries: int) -> None:
        self._rng, self._guards, self._entries = rng, dict(guards), entries

    def __call__(self, problem: Subproblem) -> Array:
        backend, P, rank, steps = problem.backend, problem.P, problem.rank, subspace.STEPS
        if not subspace.pays(problem.C.shape, rank):
            return hooi(problem)
        if (guards := self._guards.get(problem.mode)) is None:
            guards = gaussian(backend, self._rng, (P.shape[0], subspace.GUARDS), backend.dtype(P))
            guards, steps = guards - P @ (adjoint(P) @ guards), steps + 2
        block = backend.concatenate([P, guards], -1)
        degree = subspace.affordable(problem.C.shape, block.shape[-1], self._entries * (16 + rank))
        block = subspace.refined(problem.C, block, problem.precise, steps, degree)
        self._guards[problem.mode] = block[:, rank:]
        return backend.contiguous(block[:, :rank])
