"""Making sweeps converge faster: by over-relaxation, and by LOCG."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import isnan

from .._base.linalg import Factors, adjoint, aligned
from .measures import SweepStatistics
from .state import State, Sweep
from .subspace import GRAM_STEPS
from .sweeps import gauss_seidel
from .updates import LATER_STEPS, Update, chebyshev, hooi

INNER_SWEEPS = 2
LEAST_EXCESS = 0.1  # of the relaxation factor ω over 1: less does not repay its arithmetic
MOST_EXCESS = 0.6  # on a plateau, Young's formula would ask for 1


class Overrelaxed:
    """The default call's sweep: the paper's, with `chebyshev` as its update.

    Once the sweeps converge slowly, each update goes further along its own direction. That is
    successive over-relaxation. Unlike mixing whole iterates, it leaves every shared product valid,
    and so takes no pass. `otherwise` is as for `chebyshev`, and `watched` may wrap the update.

    Subspace iteration cannot leave an invariant subspace, and factors that `are_given` may span one
    that is not the top one. So their first sweep takes the update `otherwise`, which can.
    """

    def __init__(
        self,
        otherwise: Update,
        watched: Callable[[Update], Update] | None = None,
        are_given: bool = False,
    ) -> None:
        self._otherwise, self._watched, self._are_given = otherwise, watched, are_given
        self._excess = 0.0

    def __call__(self, state: State) -> SweepStatistics:
        if state.report and not isnan(rate := state.report.kkt_rate):
            self._excess = _best_excess(self._excess, rate)
        steps = LATER_STEPS if state.report else GRAM_STEPS
        excess = self._excess if self._excess > LEAST_EXCESS else 0
        update: Update = partial(chebyshev, self._otherwise, steps, excess)
        if self._are_given and not state.report:
            update = self._otherwise
        return gauss_seidel(self._watched(update) if self._watched else update)(state)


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
