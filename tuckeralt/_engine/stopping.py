"""The stopping rules. Each looks at the report of one sweep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .state import Report

ROUNDING = 16  # a measured gain below this many ε may be rounding alone
DOUBLE_TOL = 1e-8  # the paper's
SINGLE_TOL = 50  # in ε: rounding holds the residual at a tenth of this
SETTLED_KKT = 1e-3
SETTLED_GAIN = 1e-4  # at every error this is stricter than TensorLy's and pyttb's default rules
SETTLED_SWEEPS = 3  # TensorLy never takes fewer


@dataclass(frozen=True)
class Rule:
    """When a run has converged. With a `tol` of 0 it never has."""

    tol: float
    quantity: str
    measure: Callable[[Report], Any]
    also: Callable[[Report, int], Any] = lambda report, sweeps: True

    def met(self, report: Report, sweeps: int) -> Any:
        return (self.tol > 0) & (self.measure(report) <= self.tol) & self.also(report, sweeps)


def on_kkt(tol: float | None, eps: float) -> Rule:
    """The paper's cheap KKT residual.

    It is taken before each update, and so is blind to a sweep that leaves a saddle. The gain is
    not.
    """
    bound = _default(eps) if tol is None else tol
    calm = max(bound, ROUNDING * eps)
    return Rule(bound, "KKT residual", lambda r: r.kkt, lambda r, _: r.gain <= calm)


def on_objective(tol: float | None, eps: float) -> Rule:
    """The objective's relative change.

    In the Gauss-Seidel order the gains add up to that change. In the Jacobi order they also
    expose a cycle through points of equal objective.
    """

    def change(r: Report) -> Any:
        return np.maximum(abs(r.objective - r.previous), r.gain) / np.maximum(r.objective, 1e-300)

    return Rule(_default(eps) if tol is None else tol, "objective's relative change", change)


def when_settled(tol: float | None, eps: float) -> Rule:
    """`on_kkt`, but by default a loose residual and an error that has stopped falling.

    The gain is set against the smaller of the error and the objective, so that neither a large
    mean nor heavy noise can hide it.
    """
    if tol is not None:
        return on_kkt(tol, eps)

    def settled(r: Report, sweeps: int) -> Any:
        scale = np.minimum(r.error, r.objective)
        noise = ROUNDING**0.5 * eps  # of an entry, relative to the norm
        rounding = noise * (np.sqrt(scale * r.objective) + noise)
        return r.gain <= rounding + (sweeps >= SETTLED_SWEEPS) * SETTLED_GAIN * scale

    return Rule(SETTLED_KKT, "KKT residual", lambda r: r.kkt, settled)


def _default(eps: float) -> float:
    return max(DOUBLE_TOL, SINGLE_TOL * eps)
