"""The update rules: line 4 of the paper's two algorithms, and their variants."""

from __future__ import annotations

from collections.abc import Callable
from math import isnan

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.items import any_of
from .._base.linalg import aligned, double, epsilon, gaussian
from .._base.tolerances import ROUNDING
from . import subspace
from .subproblem import Basis, Subproblem

LATER_STEPS = 3  # of `chebyshev`, from a factor that a sweep has already updated
LEAST_EXCESS = 0.1  # of the relaxation factor ω over 1: less does not repay its arithmetic
MOST_EXCESS = 0.6  # on a plateau, Young's formula would ask for 1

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


def iterative(rng: np.random.Generator, side: float = subspace.DIRECT_SIDE) -> Update:
    """HOOI by subspace iteration from P, where both sides of C are longer than `side`.

    It gains at least what an ASI step would, so (4.1) holds and f never falls. Random guard vectors
    let it leave an invariant subspace that is not the top one.
    """

    def update(problem: Subproblem) -> Array:
        backend, P = problem.backend, problem.P
        if not subspace.pays(problem.C.shape, problem.rank, side):
            return hooi(problem)
        guards = gaussian(backend, rng, (P.shape[0], subspace.GUARDS), backend.dtype(P))
        block = subspace.refined(problem.C, backend.concatenate([P, guards], -1), problem.precise)
        return backend.contiguous(block[:, : problem.rank])

    return update


def chebyshev(otherwise: Update, steps: int, excess: float, problem: Subproblem) -> Array:
    """HOOI to a few digits, since the next sweep changes C by more than those leave out.

    It is a few steps of ASI with the shifts of a Chebyshev polynomial, on the Gram matrix of C's
    shorter side, and the step is then lengthened by the share `excess`. If that lowers f, a plain
    ASI step is taken, which cannot. Where that Gram matrix is too dear, or too inaccurate even
    in double precision, the update `otherwise` is taken.
    """
    backend, C, P, dtype = problem.backend, problem.C, problem.P, None
    if not C.is_dense or min(C.shape) > subspace.GRAM_BLOCKS * (problem.rank + subspace.GUARDS):
        return otherwise(problem)
    if problem.precise:
        if (dtype := backend.dtype(P)) == double(dtype):
            return otherwise(problem)
        C, P = C.in_double(), backend.asarray(P, double(dtype))
        # A Newton–Schulz step makes it orthonormal in double precision too.
        P = backend.less_product(1.5 * P, P, backend.overlap(P, P), 0.5)
    factor, measures = C.improved(P, steps, excess)
    if _has_fallen(backend, P, *measures[2:]):
        factor, measures = C.improved(P, 1)
    if dtype is not None:
        factor = backend.asarray(factor, dtype)
    problem.measured = factor, measures
    return factor


def _has_fallen(backend: Backend, P: Array, before: Array, after: Array) -> bool:
    """Whether f has fallen. In a batch, rounding alone would nearly always say so of some item."""
    if P.ndim > 2:
        before = before * (1 - ROUNDING * epsilon(backend.dtype(P)))
    return after < before if type(after) is float else any_of(backend.to_numpy(after < before))


class Overrelaxed:
    """The default call's update: `chebyshev`, whose steps grow once the sweeps converge slowly.

    That is successive over-relaxation. Unlike mixing whole iterates, it leaves every shared product
    valid, and so takes no pass.

    Subspace iteration cannot leave an invariant subspace, and factors that `are_given` may span one
    that is not the top one. So their first sweep takes the update `otherwise`, which can.
    """

    def __init__(self, otherwise: Update, are_given: bool = False) -> None:
        self._otherwise, self._are_given = otherwise, are_given
        self._excess, self._seen = 0.0, None

    def __call__(self, problem: Subproblem) -> Array:
        if (last := problem.last) is None:
            if self._are_given:
                return self._otherwise(problem)
            return chebyshev(self._otherwise, subspace.GRAM_STEPS, 0, problem)
        if last is not self._seen and not isnan(last.kkt_rate):
            self._excess, self._seen = _best_excess(self._excess, last.kkt_rate), last
        excess = self._excess if self._excess > LEAST_EXCESS else 0
        return chebyshev(self._otherwise, LATER_STEPS, excess, problem)


def _best_excess(excess: float, rate: float) -> float:
    """Young's optimal ω − 1, from the rate at which the residual fell with ω = 1 + `excess`."""
    if rate <= excess:
        return 0.8 * excess
    rate = min(rate, 1.0)
    plain_rate = (rate + excess) ** 2 / (rate * (1 + excess) ** 2)
    return float(min(MOST_EXCESS, 2 / (1 + abs(1 - plain_rate) ** 0.5) - 1))
