"""The locally optimal conjugate gradient step, which makes sweeps converge faster."""

from __future__ import annotations

from .._base.linalg import Factors, adjoint, aligned
from .measures import SweepStatistics
from .state import State, Sweep
from .sweeps import gauss_seidel
from .updates import hooi

INNER_SWEEPS = 2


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
