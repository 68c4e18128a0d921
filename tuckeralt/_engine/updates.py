"""The update rules. Each takes the problem of one mode, and returns its new factor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import adjoint, aligned, completed, gaussian
from .._tensors.budget import krylov_width
from .._tensors.matrices import Small
from . import krylov
from .spectrum import Spectrum

ITERATIVE_SIDE = 1000  # from about this size, a Krylov step is several times faster than `eigh`


@dataclass(frozen=True)
class Subproblem:
    """Maximise tr(Pᴴ H P), where H = C Cᴴ, from the current factor P."""

    mode: int
    C: Small
    P: Array
    precise: bool
    """Whether the error is too small for anything that squares C."""

    @property
    def backend(self) -> Backend:
        return self.C.backend

    @property
    def rank(self) -> int:
        return int(self.P.shape[-1])

    @cached_property
    def HP(self) -> Array:
        return self.C.gram_times(self.P)


Update = Callable[[Subproblem], Array]
Basis = Callable[[Backend, Array], Array]


def hooi(problem: Subproblem) -> Array:
    """HOOI: the top k left singular vectors of C."""
    k = problem.rank
    return Spectrum.of(problem.C, problem.precise, k).leading(k, spare=problem.P)


def asi(basis: Basis) -> Update:
    """ASI: the orthonormal `basis` of H P = C (Cᴴ P), such as its polar factor."""

    def update(problem: Subproblem) -> Array:
        backend, C, HP = problem.backend, problem.C, problem.HP
        if not problem.precise and problem.rank <= C.shape[1]:
            return basis(backend, HP)
        # Rounding has taken from H P what lies below √ε, so find its span in two half steps.
        span = completed(
            backend,
            C.times(backend.qr(adjoint(C.projected(problem.P)))[0]),
            problem.rank,
            problem.P,
        )
        return span @ basis(backend, adjoint(span) @ HP)

    return update


def polar(backend: Backend, matrix: Array) -> Array:
    return backend.polar(matrix)


def greedy(update: Update) -> Update:
    """Xu's variant: of all bases of the new subspace, the one nearest to P."""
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
            shape = P.shape[0], krylov_width(rank) - rank
            self._guards[problem.mode] = gaussian(backend, self._rng, shape, backend.dtype(P))
        block = backend.concatenate([P, self._guards[problem.mode]], -1)
        block, _ = krylov.step(problem.C, block, problem.precise)
        self._guards[problem.mode] = block[:, rank:]
        return backend.contiguous(block[:, :rank])


def fastest_hooi(rng: np.random.Generator) -> Update:
    """`Iterative` where C is long both ways, and `hooi` elsewhere."""
    iterative = Iterative(rng)
    return lambda p: iterative(p) if krylov.pays(p.C, p.rank, ITERATIVE_SIDE) else hooi(p)
