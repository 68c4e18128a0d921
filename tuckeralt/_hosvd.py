"""The truncated higher-order SVD."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

from tuckeralt_backends import Array, Backend

from ._base.tolerances import allowance
from ._base.tracing import not_compiled
from ._bounded import truncation
from ._bounded.start import of_rank_search
from ._calls import checks
from ._calls.checks import Modes, Rank, is_auto
from ._calls.init import start_from_init
from ._calls.problem import Problem, build_problem
from ._calls.reporting import result_of
from ._calls.result import TuckerResult
from ._core.canonical import canonical_fit
from ._core.choice import HosvdPlan
from ._core.loop import Fit
from ._inputs import any_input
from ._noise.call import above_noise, checked_noise
from ._tensors.budget import BudgetError


@not_compiled
def hosvd(
    tensor: Array,
    rank: Rank | Literal["auto"] | None = None,
    *,
    error: float | None = None,
    noise: float | None = None,
    modes: Modes | None = None,
    sequential: bool = False,
    backend: str | Backend | None = None,
    device: Any = None,
    memory: int | str | None = None,
    dtype: Any = None,
) -> TuckerResult:
    """Compute the truncated higher-order SVD, which needs no iteration.

    Each factor holds the leading left singular vectors of an unfolding of the tensor. For m
    compressed modes, the error is at most √m times the least that these ranks allow.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tucker` takes, but with no missing entry.
    rank : sequence of int, dict, int, float or "auto", optional
        One rank for each mode; one for all, capped at each size; or the share of entries to store.
        A dict gives the ranks by mode, and the modes that it leaves out stay whole. "auto" keeps
        the components that stand above the noise, whose level is estimated from the tensor.
    error : float, optional
        Instead of `rank`: a bound on the relative error. Each mode drops at most an equal part of
        its square. `tucker` usually meets the same bound with less storage.
    noise : float, optional
        With "auto": the standard deviation of the noise in an entry, if it is known.
    modes : int or sequence of int, optional
        The modes to compress; all by default. `rank` and the factors follow their order.
    sequential : bool
        Whether to truncate each mode before the next factor is computed, in the order of `modes`.
        This is the ST-HOSVD, which is faster.
    backend, device : optional
        The library and the device to compute on. By default the tensor decides.
    memory : int or str, optional
        Read the tensor in slabs, within this budget, such as "256MB".
    dtype : dtype, optional
        The precision of the work and of the result: float32 or float64.

    Returns
    -------
    TuckerResult
        It has no sweeps, so its history is empty.

    Examples
    --------
    >>> import numpy as np
    >>> hosvd(np.ones((4, 5, 6)), error=1e-6).rank
    (1, 1, 1)
    """
    level = checked_noise(noise, rank)
    problem = build_problem(
        any_input(tensor, backend, device, memory),
        1 if is_auto(rank) else rank,
        error=error,
        modes=modes,
        dtype=dtype,
    )._replace(init="st-hosvd" if sequential else "hosvd")
    return problem.source.solved(
        partial(above_noise, _truncate, level) if is_auto(rank) else _truncate, problem
    )


def _truncate(problem: Problem) -> TuckerResult:
    with problem.source.backend.running():
        if problem.bound is None:
            start = start_from_init(problem, checks.generator(0))
        else:
            hosvd_plan = HosvdPlan(list(problem.ranks), problem.init == "st-hosvd")
            allowed = allowance(problem.bound, problem.source.dtype)
            try:
                start = truncation.within(problem.open(hosvd_plan), hosvd_plan, allowed)
            except BudgetError as error:
                raise of_rank_search(error, problem) from None
        fit = Fit(start.products.tensor, start.products.core(start.factors), start.factors)
        return result_of(problem, canonical_fit(fit, problem.free))
