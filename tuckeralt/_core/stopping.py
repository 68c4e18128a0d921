"""The stopping rules. Each looks at the report of one sweep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from .._base.tolerances import ROUNDING, default_tol
from .measures import SweepReport

STRICT_GAIN = 1e-5  # of the squared error: under a large mean, this ends a run of `hooi` or `asi`
SETTLED = 1.5e-4  # of the squared error: the gain that a run may leave to further sweeps
PLATEAU = 0.25  # times the root of a share: with a larger residual, small gains may rise again
RATES = 0.3, 0.9  # of one gain to the last: lower ones do not last, and higher ones are plateaus


@dataclass(frozen=True)
class Rule:
    """When a run has converged. With a `tol` of 0 it never has."""

    tol: float
    quantity: str
    measure: Callable[[SweepReport], Any]
    also: Callable[[SweepReport, int], Any] = lambda report, sweeps: True
    has_stalled: Callable[[], bool] = lambda: False
    """Whether rounding holds the measure above `tol`, so that the run ends without meeting it."""

    def met(self, report: SweepReport, sweeps: int) -> Any:
        if (also := self.also(report, sweeps)) is False:
            return False
        return (self.tol > 0) & (self.measure(report) <= self.tol) & also


def on_kkt(tol: float | None, eps: float) -> Rule:
    """The paper's cheap KKT residual (4.4).

    It is taken before each update, and so is blind to a sweep that leaves a saddle. The gain is
    not. Both are relative to ‖B‖², which a large mean inflates, so by default the gain must also
    be small beside the error.
    """
    bound = default_tol(eps) if tol is None else tol

    def gain_is_small(r: SweepReport, sweeps: int) -> Any:
        settled = tol is not None or r.gain <= STRICT_GAIN * r.error + rounding(r, sweeps, eps)
        return settled & (r.gain <= max(bound, ROUNDING * eps))

    return Rule(bound, "KKT residual", lambda r: r.kkt, gain_is_small)


def on_objective(tol: float | None, eps: float) -> Rule:
    """The objective's relative change (4.2).

    In the Gauss-Seidel order the gains add up to that change. In the Jacobi order they also
    expose a cycle through points of equal objective.
    """

    def change(r: SweepReport) -> Any:
        return np.maximum(abs(r.objective - r.previous), r.gain) / np.maximum(r.objective, 1e-300)

    return Rule(default_tol(eps) if tol is None else tol, "objective's relative change", change)


def when_settled(tol: float | None, eps: float, share: float = SETTLED, at_once: float = 0) -> Rule:
    """`on_kkt`, but by default an error that has settled.

    A run stops when the gains of further sweeps, taken to fall as the last two did, come to less
    than this `share` of the squared error. Or it stops after its first sweep, if the later half of
    that sweep's updates gained less than the share `at_once`. Both ask for a small residual.

    The first sweeps mend the start, so their gains fall faster than later ones will. For the first
    three, the slowest rate is assumed. Both shares are of the smaller of the squared error and f,
    so that neither a large mean nor heavy noise can hide a gain.
    """
    if tol is not None:
        return on_kkt(tol, eps)

    def is_settled(r: SweepReport, sweeps: int) -> Any:
        least, most = (np.fmin, np.fmax) if isinstance(r.gain, np.ndarray) else (min, max)
        scale, (fastest, slowest) = least(known_error(r, eps), abs(r.objective)), RATES
        rate = most(fastest, least(slowest, r.rate)) if sweeps > 3 else slowest
        settled = r.gain <= share * scale * (1 - rate) / rate + rounding(r, sweeps, eps)
        settled &= r.kkt <= PLATEAU * share**0.5
        if sweeps == 1 and at_once and r.kkt <= PLATEAU * at_once**0.5:
            later = r.gains[(len(r.gains) + 1) // 2 :] or r.gains
            return settled or sum(later) <= at_once * scale
        return settled

    return Rule(inf, "KKT residual", lambda r: r.kkt, is_settled)


def known_error(r: SweepReport, eps: float) -> Any:
    """The squared error, less what may be only the rounding of ‖B‖² − f."""
    error = r.error - ROUNDING * eps
    return error * (error > 0)


def rounding(r: SweepReport, sweeps: int, eps: float) -> Any:
    """Rounding can repeat itself at a fixed point. The allowance grows, so that this ends."""
    noise = eps * (2 + sweeps / ROUNDING)
    return noise * (r.rounding_scale + 4 * noise)
