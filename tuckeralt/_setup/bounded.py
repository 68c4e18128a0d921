"""The start within a bound on the error: the smallest model that we can find."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import prod

import numpy as np

from .._base.linalg import Factors
from .._base.log import logger
from .._engine.data import Data
from .._engine.run_state import Start
from .._engine.starting import starts, truncation, two_level
from .._engine.starting.ranks import ranks_of, smallest, storage
from .._engine.starting.sparse_ranks import grown
from .._engine.starting.wide_bases import wide_bases
from .._engine.workspace import Route, workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import MAX_GRAM_SIDE, BudgetError
from .given import given_factors
from .init import is_large
from .problem import Problem

WIDE_SHARE = 0.7  # of the squared bound: what the wide bases may drop. The search spends the rest


def start_within_bound(problem: Problem, rng: np.random.Generator, exact: bool = False) -> Start:
    """Open the tensor, and search for the ranks.

    Unless `exact`, rounding may on rare data leave the start a little beyond the bound.
    """
    assert problem.bound is not None
    own, allowed = users_bases(problem), truncation.allowance(problem.bound, problem.source.dtype)
    try:
        tensor = problem.open(_longest_first(problem))
        if problem.options.tol is None:
            tensor.expect_few_passes()
        return smallest_start(problem, own, tensor, allowed, rng, exact)
    except BudgetError as error:
        raise of_rank_search(error, problem) from None


def meets_bound(problem: Problem, squared_error: float) -> bool:
    """Whether a measured error is within the bound, with room left for rounding."""
    assert problem.bound is not None
    dtype = problem.source.dtype
    return squared_error <= truncation.limit_of(truncation.allowance(problem.bound, dtype), dtype)


def of_rank_search(error: BudgetError, problem: Problem) -> BudgetError:
    """The same error, with a word on why its figure is not final."""
    if problem.source.is_sparse:
        return error
    return BudgetError(
        f"{error} for that rank. The search for ranks has only come so far, and may need "
        "more. With a rank instead of error=, the figure is final."
    )


def users_bases(problem: Problem) -> list[Factors]:
    """The factors that `init` holds, of any ranks, if it holds some."""
    source, init = problem.source, problem.options.init
    if not isinstance(init, str):
        factors = given_factors(init, source.shape, source.dtype, dict.fromkeys(problem.ranks))
        return [{mode: f for mode, f in factors.items() if f.shape[1] < len(f)}]
    if init == "hosvd":
        raise ValueError(f"init={init!r} needs a rank; with error= the search makes the start")
    return []


def smallest_start(
    problem: Problem,
    own: Sequence[Factors],
    tensor: Tensor,
    allowed: float,
    rng: np.random.Generator,
    exact: bool = True,
) -> Start:
    """The start that stores least and drops at most the share `allowed` of ‖B‖².

    The ranks are searched inside wide bases of the tensor, and inside any of the user's `own`.
    """
    modes, shape = list(problem.ranks), problem.source.whole_shape
    found = [
        two_level.within_bound(
            tensor, start._replace(error=lost), modes, allowed, shape, is_sorted=False
        )
        for start in (starts.given(Data(tensor), factors) for factors in own)
        if (lost := truncation.error_of(start)) <= allowed
    ]
    if problem.source.is_sparse and is_large(problem.source):
        logger.info("start: ranks that grow from 1, since a truncation would fill the tensor")
        lowest = two_level.at_ranks(tensor, dict.fromkeys(modes, 1), Route(modes), rng)
        found.append(smallest(grown(lowest, allowed), modes, allowed, shape))
    else:
        wide = _wide_bases(
            tensor, _longest_first(problem), allowed, not exact and is_large(problem.source)
        )
        found.append(two_level.within_bound(tensor, wide, modes, allowed, shape, is_sorted=True))
    best = min(found, key=lambda start: storage(shape, ranks_of(start, modes)))
    tensor.reserve(workspace_for(tensor.shape, ranks_of(best, modes), Route()))
    return best


def _wide_bases(tensor: Tensor, route: Route, allowed: float, rounded: bool) -> Start:
    """Bases that meet the bound, with columns to spare if there is room for them."""
    logger.info("start: the sequentially truncated HOSVD, in the order %s", route.modes)
    for part in WIDE_SHARE, 1:
        with suppress(BudgetError):
            wide = wide_bases(tensor, route, allowed, part, rounded)
            if wide.error <= allowed:
                return wide if rounded else wide._replace(error=truncation.error_of(wide))
        logger.info("start: narrower bases, since these miss the bound or the memory budget")
    return truncation.within(tensor, route, allowed)


def _longest_first(problem: Problem) -> Route:
    """A long mode tends to shrink most. But one that is longer than its unfolding is wide waits."""
    shape = problem.source.shape
    longest = min(prod(shape) ** 0.5, MAX_GRAM_SIDE)
    order = sorted(problem.ranks, key=lambda m: (shape[m] > longest, -shape[m]))
    return Route(order, sequential=True)
