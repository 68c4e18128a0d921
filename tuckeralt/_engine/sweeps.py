"""A sweep: one update of each free mode, in the Gauss-Seidel or the Jacobi order."""

from __future__ import annotations

from typing import NamedTuple

from tuckeralt_backends import Array

from .._base.linalg import adjoint, trace_of_product
from .state import Report, State, Sweep
from .updates import Subproblem, Update

TINY = 1e-300  # turns 0/0 into 0


def gauss_seidel(update: Update) -> Sweep:
    """Each update sees the ones before it."""

    def sweep(state: State) -> Report:
        steps = []
        for mode in state.free:
            state.factors[mode], step = _take(update, state, mode)
            steps.append(step)
        return _report(state, steps, steps[-1].after)

    return sweep


def jacobi(update: Update) -> Sweep:
    """Every update sees the factors of the last sweep."""

    def sweep(state: State) -> Report:
        factors, steps = zip(*(_take(update, state, mode) for mode in state.free), strict=True)
        state.factors.update(zip(state.free, factors, strict=True))
        # The objective needs one more C. The next sweep begins with it.
        following = state.subproblem(state.free[0])
        return _report(state, list(steps), following.C.captured(following.P))

    return sweep


def stationarity(problem: Subproblem) -> Array:
    """‖H P − P (Pᴴ H P)‖², which vanishes at a KKT point."""
    P, HP = problem.P, problem.HP
    return problem.backend.squared_norm(HP - P @ (adjoint(P) @ HP), P.ndim - 2)


class _Step(NamedTuple):
    before: Array
    after: Array
    gain: Array
    kkt: Array
    blur: Array


def _take(update: Update, state: State, mode: int) -> tuple[Array, _Step]:
    problem = state.subproblem(mode)
    factor = update(problem)
    state.watch(problem, factor)

    C, backend = problem.C, problem.backend
    before, after = abs(trace_of_product(backend, problem.P, problem.HP)), C.captured(factor)
    gain, blur = after - before, after
    if problem.precise:  # that difference is rounding; what the factors leave out is not
        old, new = (_norm(C.array - P @ C.projected(P), state) for P in (problem.P, factor))
        gain, blur = old - new, (old * after) ** 0.5
    # ‖H P‖ / ‖Cᴴ P‖ ≤ ‖C‖₂ ≤ ‖B_ufd‖₂, so this residual is never looser than the paper's.
    kkt = (stationarity(problem) * before / (_norm(problem.HP, state) + TINY)) ** 0.5
    return factor, _Step(before, after, gain, kkt, blur)


def _report(state: State, steps: list[_Step], objective: Array) -> Report:
    gain, kkt = sum(step.gain for step in steps), sum(step.kkt for step in steps)
    error, blur = state.device_total - objective, sum(step.blur for step in steps)
    return Report(objective, steps[0].before, gain, kkt, error, blur)


def _norm(matrix: Array, state: State) -> Array:
    return state.tensor.backend.squared_norm(matrix, state.tensor.lead)
