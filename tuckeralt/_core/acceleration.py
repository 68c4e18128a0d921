"""Making sweeps converge faster: by over-relaxation, and by LOCG."""

from __future__ import annotations

from math import isnan

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, adjoint, aligned
from .._base.small_steps import in_small_steps
from .._tensors.matrices import StoredMatrix
from .measures import Step, SweepStatistics, statistics_of, step_to
from .state import State, Sweep
from .subproblem import Subproblem
from .sweeps import at_rest, gauss_seidel
from .updates import Update, hooi

INNER_SWEEPS = 2
LEAST_EXCESS = 0.1  # of the relaxation factor ω over 1: less does not repay its arithmetic
MOST_EXCESS = 0.6  # on a plateau, Young's formula would ask for 1


class Overrelaxed:
    """Once the sweeps converge slowly, carry each update further along its own direction.

    That is successive over-relaxation. Unlike mixing whole iterates, it leaves every shared
    product valid, and so takes no pass. A step that would lower f is not carried further.
    """

    def __init__(self, update: Update) -> None:
        self._update, self._excess = update, 0.0

    def __call__(self, state: State) -> SweepStatistics:
        if not state.free:
            return at_rest(state)
        if state.report and not isnan(rate := state.report.kkt_rate):
            self._excess = _best_excess(self._excess, rate)
        steps = []
        for mode in state.free:
            problem = state.subproblem(mode)
            factor, step = (self._step if state.backend.device == "cpu" else self._moved)(problem)
            state.move_to({mode: factor})
            steps.append(step)
        return statistics_of(steps)

    def _step(self, problem: Subproblem) -> tuple[Array, Step]:
        backend, old, new = problem.backend, problem.P, self._update(problem)
        if self._excess > LEAST_EXCESS:
            # The part of the old basis, aligned with the new one, that is orthogonal to it.
            old = backend.matmul(old, backend.overlap(old, new))
            back = backend.less_product(old, new, backend.overlap(new, old))
            further = backend.orthonormal(new - self._excess * back)
            if backend.to_numpy((step := step_to(further, problem))[1]) >= 0:
                return further, step
        return new, step_to(new, problem)

    def _moved(self, problem: Subproblem) -> tuple[Array, Step]:
        """A device waits once for a small C, and launches nothing for its update."""
        if type(problem.C) is not StoredMatrix:  # it has no dense array that could be moved
            return self._step(problem)

        def step(worker: Backend, C: Array, P: Array) -> tuple[Array, Step]:
            return self._step(Subproblem(problem.mode, StoredMatrix(worker, C), P, problem.precise))

        backend = problem.backend
        factor, measured = in_small_steps(backend, [problem.C.array, problem.P], step)
        return backend.asarray(factor, backend.dtype(problem.P)), measured


def _best_excess(excess: float, rate: float) -> float:
    """Young's optimal ω − 1, from the rate at which the residual fell with ω = 1 + `excess`."""
    if rate <= excess:
        return 0.8 * excess
    rate = min(rate, 1.0)
    plain_rate = (rate + excess) ** 2 / (rate * (1 + excess) ** 2)
    return float(min(MOST_EXCESS, 2 / (1 + abs(1 - plain_rate) ** 0.5) - 1))


def widened(rank: int) -> int:
    """The workspace of twice the ranks holds the tensor of side 3k."""
    return 2 * rank


class Locg:
    """After a sweep, maximise f with each factor held to the span of its last three iterates.

    That is a Tucker problem on a tensor of side 3k, which HOOI solves from the better of the
    last two iterates. So the objective never falls, even in the Jacobi order.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._older: list[Factors] = []

    def __call__(self, state: State) -> SweepStatistics:
        backend, old = state.backend, state.factors
        statistics = self._sweep(state)
        new = state.factors
        iterates, self._older = [new, old, *self._older], [old]
        spans = {
            mode: backend.qr(backend.concatenate([factors[mode] for factors in iterates], -1))[0]
            for mode in state.free
        }
        rose = statistics.objective >= statistics.previous
        better = {mode: backend.where(rose, new[mode], old[mode]) for mode in spans}

        inner = state.within(spans, {mode: adjoint(spans[mode]) @ better[mode] for mode in spans})
        inner_sweeps = [gauss_seidel(hooi)(inner) for _ in range(INNER_SWEEPS)]

        state.move_to({m: aligned(backend, spans[m] @ inner.factors[m], new[m]) for m in spans})
        gains = [gain for each in [statistics, *inner_sweeps] for gain in each.gains]
        return statistics._replace(
            objective=inner_sweeps[-1].objective,
            gains=gains,
            rounding_scales=inner_sweeps[-1].rounding_scales,
        )
