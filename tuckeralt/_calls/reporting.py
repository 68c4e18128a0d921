"""From a finished fit to the user's result, and the warning of a run that has not converged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.items import any_of
from .._base.linalg import epsilon
from .._base.log import logger
from .._base.tolerances import ROUNDING_FLOOR
from .._base.warn import warn
from .._core.loop import Fit
from .._core.state import HistoryEntry
from .problem import Problem
from .result import History, TuckerResult


class ConvergenceWarning(UserWarning):
    """A run ended before its stopping rule was met: at `max_sweeps`, or held up by rounding."""


def in_users_units(problem: Problem, fit: Fit) -> Fit:
    """Undo the scaling of the tensor. The factors are in the caller's library and order."""
    source, tensor, core, history = problem.source, fit.tensor, fit.core, fit.history
    if any_of(tensor.exponent):
        core = tensor.unscaled(core)
        history = [_scaled(each, -2 * tensor.exponent) for each in history]
    whole = source.untrimmed(fit.factors)
    factors = {axis - tensor.lead: whole[axis] for axis in problem.ranks}
    if holder := source.callers_backend:
        core = holder.asarray(core, tensor.dtype)
        factors = {mode: holder.asarray(f, tensor.dtype) for mode, f in factors.items()}
    return fit._replace(core=core, factors=factors, history=history)


def result_of(problem: Problem, fit: Fit, non_negative: bool = False) -> TuckerResult:
    _, core, factors, converged, history, *_ = in_users_units(problem, fit)
    parts = core, list(factors.values()), tuple(factors)
    result = assembled(*parts, np.sqrt(fit.error), converged, history, non_negative)
    return result._with(_dims=problem.source.dims) if problem.source.dims else result


def assembled(
    core: Array,
    factors: list[Array],
    modes: tuple[int, ...],
    relative_error: Any,
    converged: Any,
    history: Sequence[HistoryEntry],
    non_negative: bool = False,
) -> TuckerResult:
    return TuckerResult(
        core=core,
        factors=factors,
        modes=modes,
        relative_error=float(relative_error),
        non_negative=non_negative,
        converged=bool(converged),
        passes=sum([each.passes for each in history]),
        history=History(
            [float(each.objective) for each in history],
            [float(each.kkt) for each in history],
            [each.seconds for each in history],
        ),
    )


def _scaled(each: HistoryEntry, exponent: Any) -> HistoryEntry:
    own = exponent if each.items is None else exponent[each.items]
    with np.errstate(over="ignore", under="ignore"):
        return each._replace(objective=np.ldexp(each.objective, own))


def report(name: str, problem: Problem, fit: Fit) -> None:
    """Log why the sweeps of the method `name` stopped, and warn if that was `max_sweeps`."""
    converged = fit.converged.all()
    reason = "its rule was met" if converged else "max_sweeps or the callback said so"
    logger.info("%s: stopped after %d sweeps, since %s", name, len(fit.history), reason)
    if converged or fit.interrupted or not fit.step or not (rule := fit.step.rule).tol:
        return
    detail, advice = "", "Raise max_sweeps or tol."
    if fit.converged.ndim:
        name += f", on {(~fit.converged).sum()} of {len(fit.converged)} items,"
    if last := fit.last:
        measure = np.max(rule.measure(last))
        change = f"{np.max(abs(last.objective - last.previous)):.1e} of the squared norm"
        if measure > rule.tol:
            detail = (
                f": the {rule.quantity} is {measure:.2e} (tol {rule.tol:.1e}), "
                f"and the last sweep changed the objective by {change}"
            )
            dtype = problem.source.dtype
            if rule.has_stalled() and measure > epsilon(dtype) ** 0.25:
                advice = "The subspaces are not unique: singular values tie or vanish at this rank."
            elif (
                rule.has_stalled()
                or measure < ROUNDING_FLOOR * epsilon(dtype)
                or rule.tol < epsilon(dtype)
            ):
                advice = f"Raise tol, which is below the precision of {dtype} on this tensor."
        else:
            small = f"the {rule.quantity} is small enough ({measure:.2e}), but "
            detail = (
                f": {small if rule.tol < np.inf else ''}the error was still falling. "
                f"The last sweep changed its square by {change}"
            )
            if problem.tol is None:
                advice = f"Raise max_sweeps, or pass a tol to stop on the {rule.quantity}."
    sweeps = len(fit.history) if rule.has_stalled() else problem.max_sweeps
    warn(f"{name} did not converge in {sweeps} sweeps{detail}. {advice}", ConvergenceWarning)
