"""The stopping rules. Each looks at the report of one sweep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isnan
from typing import Any

import numpy as np

from .measures import SweepReport

ROUNDING = 16  # a measured gain below this many ε may be rounding alone
DOUBLE_TOL = 1e-8  # the paper's
SINGLE_TOL = 50  # in ε: rounding holds the residual at a tenth of this
STRICT_GAIN = 1e-5  # of the squared error: under a large mean, this ends a run of `hooi` or `asi`
SETTLED_KKT = 1e-3
SETTLED_GAIN = 1e-4  # at every error this is stricter than TensorLy's and pyttb's default rules
SETTLED_SWEEPS = 3  # TensorLy never takes fewer
LEFT_GAIN = 1.6e-5  # of the squared error or of f: what the gains may predict to be left
FIRST_GAIN = 6e-5  # the same after one sweep
STEEP_GAIN, STEEP_FIRST_GAIN = 2e-4, 2.5e-4  # the same two, where the predictions can be trusted
STEEP_ERROR = 0.05  # of ‖B‖²: with a larger error, a small tensor's spectrum may only seem steep
LEAST_LEFT = 1 / 3  # of a sweep's gain: early rates are too fast, so count on this much at least
SHARES_LEFT = 0.01, 0.018, 0.25  # of the first sweep's gains: before its largest, that, and after
STALLED_KKT, STEEP_KKT = 2e-3, 1e-2  # the residuals that go with the looser tests
NOISY = 0.1  # of ‖B‖²: below, f is what users look at, and it is held to more digits
SLOW_GAIN = 2e-4  # of the squared error, for a method that converges slowly
SLOW_FLOOR = 1e-12  # of ‖B‖²: it would creep towards an exact fit for ever


@dataclass(frozen=True)
class Rule:
    """When a run has converged. With a `tol` of 0 it never has."""

    tol: float
    quantity: str
    measure: Callable[[SweepReport], Any]
    also: Callable[[SweepReport, int], Any] = lambda report, sweeps: True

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
    bound = _default(eps) if tol is None else tol

    def gain_is_small(r: SweepReport, sweeps: int) -> Any:
        settled = tol is not None or r.gain <= STRICT_GAIN * r.error + _rounding(r, sweeps, eps)
        return settled & (r.gain <= max(bound, ROUNDING * eps))

    return Rule(bound, "KKT residual", lambda r: r.kkt, gain_is_small)


def on_objective(tol: float | None, eps: float) -> Rule:
    """The objective's relative change (4.2).

    In the Gauss-Seidel order the gains add up to that change. In the Jacobi order they also
    expose a cycle through points of equal objective.
    """

    def change(r: SweepReport) -> Any:
        return np.maximum(abs(r.objective - r.previous), r.gain) / np.maximum(r.objective, 1e-300)

    return Rule(_default(eps) if tol is None else tol, "objective's relative change", change)


def when_settled(tol: float | None, eps: float) -> Rule:
    """`on_kkt`, but by default a loose residual and an error that has stopped falling.

    The gain is set against the smaller of the error and the objective, so that neither a large
    mean nor heavy noise can hide it.
    """
    if tol is not None:
        return on_kkt(tol, eps)
    settled = _settled(lambda r: SETTLED_GAIN * np.minimum(r.error, r.objective), eps)
    return Rule(SETTLED_KKT, "KKT residual", lambda r: r.kkt, settled)


def on_remaining_gain(
    tol: float | None, eps: float, slack: float = 1, steep: bool = False, wide: bool = False
) -> Rule:
    """`on_kkt`, but by default a loose residual and little left to gain, or `slack` times that.

    The rate at which the gains fall predicts what later sweeps would bring. The first sweep has
    no rate. Its first two updates, or its largest, mend what the start left out, and the later
    ones show how much the other modes respond. A run ends if:

    * the prediction is far below what we mind losing, since on noise the gains can rise again;
    * the gains have stalled, for two sweeps; or
    * the prediction is just below that, the spectrum is `steep` at the ranks, and either the
      error is small or this is the first sweep after a start from `wide` bases.
    """
    if tol is not None:
        return on_kkt(tol, eps)

    def left(r: SweepReport) -> float:
        if not isnan(r.rate):
            return float(r.gain * max(r.rate, 0) / (1 - r.rate) if r.rate < 1 else inf)
        at = max(1, r.gains.index(max(r.gains))) if r.gains else 0
        if not (later := r.gains[at + 1 :]):
            return float(r.gain)
        before, largest, after = SHARES_LEFT
        return float(before * sum(r.gains[:at]) + largest * r.gains[at] + after * sum(later))

    def residual(r: SweepReport) -> Any:  # it was taken before the updates, so allow for their work
        return r.kkt * (max(rest, 0) / r.gain) ** 0.5 if (rest := left(r)) < r.gain > 0 else r.kkt

    def settled(r: SweepReport, sweeps: int) -> bool:
        error, rest, is_late = max(r.error - ROUNDING * eps, 0), left(r), sweeps >= SETTLED_SWEEPS
        scale = slack * min(error, r.objective if r.objective > NOISY else r.objective / 6)
        if steep and wide and sweeps == 1 and rest <= STEEP_FIRST_GAIN * scale:
            return True
        is_trusted = steep and is_late and error < STEEP_ERROR
        if is_trusted and max(rest, LEAST_LEFT * r.gain) <= STEEP_GAIN * error:
            return True
        if is_late and r.gain <= min(1, 5 * r.rate) * SETTLED_GAIN * scale:
            return bool(residual(r) <= STALLED_KKT * slack**0.5)
        little = rest <= (FIRST_GAIN if sweeps == 1 else LEFT_GAIN) * scale
        little |= r.gain <= _rounding(r, sweeps, eps)
        return bool(little and residual(r) <= SETTLED_KKT * slack**0.5)

    return Rule(STEEP_KKT * slack**0.5, "KKT residual", residual, settled)


def when_error_settles(tol: float | None, eps: float) -> Rule:
    """`on_kkt`, but by default an error that falls by less than `SETTLED_GAIN` of itself.

    That is just stricter than TensorLy's rule. On noise it takes a third of the sweeps of
    `when_settled`.
    """
    if tol is not None:
        return on_kkt(tol, eps)
    settled = _settled(lambda r: 2 * SETTLED_GAIN * r.error, eps)
    return Rule(SETTLED_KKT**0.5, "KKT residual", lambda r: r.kkt, settled)


def on_two_small_gains(tol: float | None, eps: float) -> Rule:
    """`on_kkt`, but by default two sweeps in a row that take little from the error."""
    if tol is not None:
        return replace(on_kkt(tol, eps), quantity="projected gradient")

    def two_gains_are_small(r: SweepReport, sweeps: int) -> Any:
        last = r.gain / r.rate if r.rate > 0 else 0.0
        small = SLOW_GAIN * min(r.error, abs(r.objective)) + SLOW_FLOOR + _rounding(r, sweeps, eps)
        return sweeps >= SETTLED_SWEEPS and max(r.gain, last) <= small

    return Rule(SETTLED_KKT**0.5, "projected gradient", lambda r: r.kkt, two_gains_are_small)


def _settled(
    small_gain: Callable[[SweepReport], Any], eps: float
) -> Callable[[SweepReport, int], Any]:
    def test(r: SweepReport, sweeps: int) -> Any:
        allowed = small_gain(r)
        if sweeps < SETTLED_SWEEPS:  # so early, only a fixed point ends the run
            allowed = np.minimum(allowed, ROUNDING * eps * r.rounding_scale)
        return r.gain <= allowed + _rounding(r, sweeps, eps)

    return test


def _rounding(r: SweepReport, sweeps: int, eps: float) -> Any:
    """Rounding can repeat itself at a fixed point. The allowance grows, so that this ends."""
    noise = eps * (2 + sweeps / ROUNDING)
    return noise * (r.rounding_scale + 4 * noise)


def _default(eps: float) -> float:
    return max(DOUBLE_TOL, SINGLE_TOL * eps)
