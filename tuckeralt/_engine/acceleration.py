"""Making sweeps converge faster: by over-relaxation, and by LOCG."""

from __future__ import annotations

from math import isnan

from tuckeralt_backends import Array

from .._base.linalg import Factors, adjoint, aligned
from .measures import Tally
from .run_state import State, Sweep
from .subproblem import Subproblem
from .sweeps import gauss_seidel
from .updates import Update, hooi

INNER_SWEEPS = 2
LEAST_REACH = 0.1  # less does not repay its arithmetic
MOST_REACH = 0.6  # on a plateau, Young's formula would ask for 1


class Overrelaxed:
    """Once the sweeps converge slowly, carry each update further along its own direction.

    That is successive over-relaxation. Unlike mixing whole iterates, it leaves every shared
    product valid, and so takes no pass. A step that would lower f is not carried further.
    """

    def __init__(self, update: Update) -> None:
        self._update, self._reach = update, 0.0
        self._plain, self._relaxed = gauss_seidel(update), gauss_seidel(self._further)

    def __call__(self, state: State) -> Tally:
        if state.report and not isnan(rate := state.report.kkt_rate):
            self._reach = _best_reach(self._reach, rate)
        return (self._relaxed if self._reach > LEAST_REACH else self._plain)(state)

    def _further(self, problem: Subproblem) -> Array:
        backend, old, new = problem.backend, problem.P, self._update(problem)
        overlap = adjoint(old) @ new
        # The old span, seen from the new.
        behind = old @ overlap - new @ (adjoint(overlap) @ overlap)
        further = backend.orthonormal(new - self._reach * behind)
        before, after = backend.inner_product(old, problem.HP), problem.C.captured(further)
        return backend.where(problem.gain(further, before, after)[0] >= 0, further, new)


def _best_reach(reach: float, rate: float) -> float:
    """Young's optimal ω − 1, from the rate at which the residual fell with ω = 1 + `reach`."""
    if rate <= reach:
        return 0.8 * reach
    rate = min(rate, 1.0)
    plain_rate = (rate + reach) ** 2 / (rate * (1 + reach) ** 2)
    return float(min(MOST_REACH, 2 / (1 + abs(1 - plain_rate) ** 0.5) - 1))


def widened(rank: int) -> int:
    """The room of twice the ranks holds the tensor of side 3k."""
    return 2 * rank


class Locg:
    """After a sweep, maximise f with each factor held to the span of its last three iterates.

    That is a Tucker problem on a tensor of side 3k, which HOOI solves from the better of the
    last two iterates. So the objective never falls, even in the Jacobi order.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._older: list[Factors] = []

    def __call__(self, state: State) -> Tally:
        backend, old = state.backend, state.factors
        tally = self._sweep(state)
        new = state.factors
        iterates, self._older = [new, old, *self._older], [old]
        spans = {
            mode: backend.qr(backend.concatenate([factors[mode] for factors in iterates], -1))[0]
            for mode in state.free
        }
        rose = tally.objective >= tally.previous
        better = {mode: backend.where(rose, new[mode], old[mode]) for mode in spans}

        inner = state.within(spans, {mode: adjoint(spans[mode]) @ better[mode] for mode in spans})
        tallies = [gauss_seidel(hooi)(inner) for _ in range(INNER_SWEEPS)]

        state.move_to({m: aligned(backend, spans[m] @ inner.factors[m], new[m]) for m in spans})
        gains = [gain for each in [tally, *tallies] for gain in each.gains]
        return tally._replace(objective=tallies[-1].objective, gains=gains, blurs=tallies[-1].blurs)
