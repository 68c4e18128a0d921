"""The calls whose items have their own ranks: from a bound, from the noise, or from a start."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from .._base.arrays import to_host
from .._base.tolerances import allowance
from .._base.warn import warn
from .._calls import checks
from .._calls.driver import solve
from .._calls.problem import Problem
from .._calls.reporting import in_users_units
from .._core.choice import HosvdPlan
from .._core.loop import Fit
from .._noise.call import stored_eps
from .._noise.causes import is_nearly_full
from . import own_ranks
from .method import given_factors
from .padded import Padded, Ranks, used
from .result import BatchResult
from .tensor import Batch


def at_own_ranks(problem: Problem, method: str, error: Any, noise: Any) -> tuple[Fit, Ranks]:
    """Within the bounds `error` or, if there are none, above the noise."""
    source, modes, count = problem.source, list(problem.ranks), problem.source.shape[0]
    if not isinstance(problem.init, str) or problem.init == "random":
        raise ValueError(
            'with "auto" or error=, the search for the ranks makes the start: leave init out'
        )
    if error is not None:
        error = _for_each(error, "error", count)
        for bound in error.min(), error.max():
            checks.error_bound(bound, source.dtype)
    noise = None if noise is None else _for_each(noise, "noise", count)

    def fit_part(part: Batch, items: Any) -> own_ranks.Found:
        if error is not None:
            allowed = np.array([allowance(bound, source.dtype) for bound in error[items].tolist()])
            return own_ranks.within_bounds(part, modes, allowed)
        levels = None if noise is None else np.ldexp(noise, batch.exponent)[items]
        return own_ranks.above_noise(part, modes, stored_eps(source), levels)

    with source.backend.running():
        batch = cast(Batch, problem.open(HosvdPlan()))
        fit, ranks = own_ranks.fit_in_parts(batch, fit_part)
        typical = {axis - 1: int(np.median(rank)) for axis, rank in ranks.items()}
        if error is None and noise is None and is_nearly_full(batch.item_shape, typical):
            warn(
                f'rank="auto" keeps most components, typically at rank '
                f"{tuple(typical.values())}. "
                "It takes noise that is correlated or uneven for signal. If you know the deviation "
                "of the noise, pass noise=."
            )
        if problem.tol is None:
            return in_users_units(problem, fit), ranks
    return solve(Padded(problem, method, batch, fit.factors, ranks)), ranks


def from_padded(problem: Problem, method: str, init: BatchResult) -> tuple[Fit, Ranks]:
    """At the ranks that each item has in an earlier batch."""
    source, backend = problem.source, problem.source.backend
    ranks = {axis: init.ranks[:, init.modes.index(axis - 1)] for axis in problem.ranks}
    with backend.running():
        factors = given_factors(problem)
        factors = {
            m: f * used(backend, ranks[m], f.shape[-1], source.dtype) for m, f in factors.items()
        }
        batch = problem.open(HosvdPlan())
    return solve(Padded(problem, method, batch, factors, ranks)), ranks


def _for_each(value: Any, name: str, count: int) -> Any:
    """One number for each item, from one for all or from those."""
    if checks.is_scalar(value) and not hasattr(value, "ndim"):
        return np.full(count, checks.real(value, name))
    values = to_host(value, name)
    if values.shape not in ((), (count,)) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be one number, or one for each of {count} items; "
            f"its shape is {values.shape}"
        )
    if len(wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise ValueError(
            f"{name} must be finite and not negative; item {wrong[0]} has {values.flat[wrong[0]]}"
        )
    return np.full(count, values, float)
