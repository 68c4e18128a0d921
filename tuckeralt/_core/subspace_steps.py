"""The stopping rule on the distance of the factors' spans from their limits.

Near a limit the steps of the sweeps fall geometrically, so those still to come add up to the last
one times ρ / (1 − ρ). The KKT residual bounds that distance only through the gap in the singular
values, which at a high rank may be a millionth of the largest.
"""

from __future__ import annotations

from math import inf

from .._base.linalg import adjoint
from .._base.tolerances import ROUNDING_FLOOR, default_tol
from .measures import SweepReport, SweepStatistics
from .state import State, Sweep
from .stopping import Rule

WINDOW = 10  # sweeps over which the rate is taken, since one ratio of two small steps is noisy
SLOWEST = 0.999  # the rate that is assumed until three steps have shown one
AT_FLOOR = 0.9  # the same for a run whose steps were rounding from the start
MARGIN = 2  # the rate rises as the faster parts of the error die out


class SubspaceSteps:
    """A sweep that records how far it moves the factors, as the largest ‖sin Θ‖_F of a mode."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._steps = sweep, list[float]()
        self._rate: float | None = None
        """Of the last steps that all fell."""
        self._distance, self._has_stalled = inf, False

    def __call__(self, state: State) -> SweepStatistics:
        backend, old = state.backend, state.factors
        statistics = self._sweep(state)
        pairs = [(old[mode], state.factors[mode]) for mode in state.free]
        squares = [backend.squared_norm(new - P @ (adjoint(P) @ new)) for P, new in pairs]
        self._steps.append(float(backend.read_scalars(squares).max()) ** 0.5 if pairs else 0.0)
        return statistics

    def rule(self, tol: float | None, eps: float) -> Rule:
        def estimate(report: SweepReport, sweeps: int) -> bool:
            self._estimate(report.kkt < ROUNDING_FLOOR * eps)
            return True

        return Rule(
            default_tol(eps) if tol is None else tol,
            "estimated distance of the subspaces from their limit",
            lambda _: self._distance,
            estimate,
            lambda: self._has_stalled and tol != 0,
        )

    def _estimate(self, is_stationary: bool) -> None:
        steps, last = self._steps, self._steps[-1]
        recent, earlier = steps[-WINDOW - 1 :], steps[:-WINDOW]
        rate = SLOWEST
        if len(recent) > 2 and 0 < last < min(recent[:-1]):
            mean = (last / recent[0]) ** (1 / (len(recent) - 1))
            rate = self._rate = min(max(mean, last / recent[-2]), SLOWEST)
        if is_stationary and earlier and min(recent[1:]) >= min(earlier):
            self._has_stalled, rate = True, min(self._rate or AT_FLOOR, AT_FLOOR)
        self._distance = min(1.0, MARGIN * last / (1 - rate))
