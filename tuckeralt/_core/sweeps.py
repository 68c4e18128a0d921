"""A sweep: lines 2 to 5 of the paper's Algorithms 4.1 (HOOI) and 5.1 (ASI)."""

from __future__ import annotations

from .measures import SweepStatistics, statistics_of, step_to
from .state import State, Sweep
from .updates import Update


def gauss_seidel(update: Update) -> Sweep:
    """The paper's order (3.7), in which each update sees the ones before it."""

    def sweep(state: State) -> SweepStatistics:
        if not state.free:
            return at_rest(state)
        steps = []
        for mode in state.free:  # line 2
            problem = state.subproblem(mode)  # line 3
            factor = update(problem)  # line 4
            state.move_to({mode: factor})
            steps.append(step_to(factor, problem))
        return statistics_of(steps)

    return sweep


def jacobi(update: Update) -> Sweep:
    """Every update sees the factors of the last sweep."""

    def sweep(state: State) -> SweepStatistics:
        if not state.free:
            return at_rest(state)
        factors, steps = {}, []
        for mode in state.free:
            problem = state.subproblem(mode)
            factors[mode] = update(problem)
            steps.append(step_to(factors[mode], problem))
        state.move_to(factors)
        # The objective needs one more C. The next sweep begins with it.
        following = state.subproblem(state.free[0])
        return statistics_of(steps, following.C.objective(following.P))

    return sweep


def at_rest(state: State) -> SweepStatistics:
    """The sweep of a run that has no factor to update."""
    objective = state.backend.squared_norm(state.projection(), len(state.tensor.batch_shape))
    return SweepStatistics(objective, objective, [], [], [])
