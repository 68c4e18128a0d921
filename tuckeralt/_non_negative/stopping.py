"""When a non-negative fit stops. Its gains are too uneven for their ratio to predict the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._core.measures import SweepReport
from .._core.stopping import Rule, on_kkt, rounding

SLOW_GAIN = 2e-4  # of the squared error
SLOW_FLOOR = 1e-12  # of ‖B‖²: it would creep towards an exact fit for ever
LEAST_SWEEPS = 3
GRADIENT = 0.03  # the largest projected gradient of a fit that has settled


def on_two_small_gains(tol: float | None, eps: float) -> Rule:
    """`on_kkt`, but by default two sweeps in a row that take little from the error."""
    if tol is not None:
        return replace(on_kkt(tol, eps), quantity="projected gradient")

    def two_gains_are_small(r: SweepReport, sweeps: int) -> Any:
        last = r.gain / r.rate if r.rate > 0 else 0.0
        small = SLOW_GAIN * min(r.error, abs(r.objective)) + SLOW_FLOOR + rounding(r, sweeps, eps)
        return sweeps >= LEAST_SWEEPS and max(r.gain, last) <= small

    return Rule(GRADIENT, "projected gradient", lambda r: r.kkt, two_gains_are_small)
