"""The start within a bound on the error: the smallest model that we can find."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import on_host_if_small

from .._base.linalg import Factors
from .._base.log import logger
from .._base.tolerances import allowance
from .._calls.given import given_factors
from .._calls.problem import Problem
from .._core import starts, two_level
from .._core.choice import HosvdPlan
from .._core.plan import ending_with
from .._core.products import Products
from .._core.state import Start
from .._core.workspace import storage, workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import MAX_GRAM_SIDE, BudgetError
from .._tensors.memory import InMemory
from . import truncation
from .rank_search import ranks_of, smallest, smallest_in
from .sparse_ranks import grown
from .wide_bases import wide_bases

WIDE_SHARE = 0.7  # of the squared bound: what the wide bases may drop. The search spends the rest


def start_within_bound(problem: Problem, rng: np.random.Generator, exact: bool = False) -> Start:
    """Open the tensor, and search for the ranks.

    Unless `exact`, rounding may on rare data leave the start a little beyond the bound.
    """
    assert problem.bound is not None
    own, allowed = users_bases(problem), allowance(problem.bound, problem.source.dtype)
    try:
        tensor = problem.open(_longest_first(problem))
        return smallest_start(problem, own, tensor, allowed, rng, exact)
    except BudgetError as error:
        raise of_rank_search(error, problem) from None


def of_rank_search(error: BudgetError, problem: Problem) -> BudgetError:
    """The same error, with a word on why its figure is not final."""
    if problem.source.is_sparse:
        return error
    return BudgetError(
        f"{error} The search for ranks has only come as far as that rank, and may need "
        "more. With a rank instead of error=, the figure is final."
    )


def users_bases(problem: Problem) -> list[Factors]:
    """The factors that `init` holds, of any ranks, if it holds some."""
    source, init = problem.source, problem.init
    if not isinstance(init, str):
        factors = given_factors(init, source.shape, source.dtype, dict.fromkeys(problem.ranks))
        return [{mode: f for mode, f in factors.items() if f.shape[1] < len(f)}]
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
        _within(tensor, start._replace(error=lost), modes, allowed, shape, is_sorted=False)
        for start in (starts.given(tensor, factors) for factors in own)
        if (lost := truncation.error_of(start)) <= allowed
    ]
    if problem.source.is_sparse and problem.choice.is_large:
        logger.info("start: ranks that grow from 1, since a truncation would fill the tensor")
        lowest = two_level.at_ranks(tensor, dict.fromkeys(modes, 1), problem.choice, rng)
        found.append(smallest(grown(lowest, allowed), modes, allowed, shape))
    else:
        wide = _wide_bases(
            tensor, _longest_first(problem), allowed, not exact and problem.choice.is_large
        )
        found.append(_within(tensor, wide, modes, allowed, shape, is_sorted=True))
    best = min(found, key=lambda start: storage(shape, ranks_of(start, modes)))
    tensor.reserve(workspace_for(tensor.shape, ranks_of(best, modes), HosvdPlan()))
    return best


def _within(
    tensor: Tensor,
    wide: Start,
    modes: Sequence[int],
    allowed: float,
    shape: Sequence[int],
    is_sorted: bool,
) -> Start:
    """The factors inside the bases of `wide` that store least and drop at most `allowed`.

    `wide.error` meets that bound, and its products may be in a lower precision than `tensor`. Its
    columns are `is_sorted` if they come from an HOSVD. Storage is that of a tensor of `shape`.
    """
    products, bases, backend = wide.products, wide.factors, tensor.backend
    left = max(allowed - wide.error, 0.0) / (1 - wide.error or 1)  # as a share of the core

    def search(worker: Backend, core: Array) -> Factors:
        logger.info("start: a search for the ranks within a core of shape %s", core.shape)
        return smallest_in(InMemory(worker, core), modes, left, shape, is_sorted).factors

    inner = on_host_if_small(backend, [products.core(bases)], search)
    rotations = {mode: backend.asarray(R, products.tensor.dtype) for mode, R in inner.items()}
    factors = bases | {m: bases[m] @ R if m in bases else R for m, R in rotations.items()}
    products.narrow(rotations, factors)
    factors = {m: f for m, f in factors.items() if f.shape[1] < f.shape[0]}
    error = allowed / 2  # the sweeps will lower it
    if products.tensor is tensor:
        return Start(products, factors, error)
    whole, exact = Products(tensor), two_level.in_precision(backend, factors, tensor.dtype)
    if (kept := products.valid(factors)) and len(factors) > 1:
        ranks = {mode: factor.shape[1] for mode, factor in factors.items()}
        leading = ending_with(kept[0], tensor.shape, ranks)[-2]
        product = products.without(leading, factors).in_precision(tensor.dtype)
        whole.keep(product, {m: exact[m] for m in (kept[0], *factors) if m != leading})
    return Start(whole, exact, error)


def _wide_bases(tensor: Tensor, hosvd_plan: HosvdPlan, allowed: float, rounded: bool) -> Start:
    """Bases that meet the bound, with columns to spare if there is room for them."""
    logger.info("start: the sequentially truncated HOSVD, in the order %s", hosvd_plan.modes)
    for part in WIDE_SHARE, 1:
        with suppress(BudgetError):
            wide = wide_bases(tensor, hosvd_plan, allowed, part, rounded)
            if wide.error <= allowed:
                return wide if rounded else wide._replace(error=truncation.error_of(wide))
        logger.info("start: narrower bases, since these miss the bound or the memory budget")
    return truncation.within(tensor, hosvd_plan, allowed)


def _longest_first(problem: Problem) -> HosvdPlan:
    """A long mode tends to shrink most. But it waits if it is longer than its unfolding is wide,
    or if it runs across the chunks of a file.
    """
    shape, late = problem.source.shape, problem.source.across_chunks
    longest = min(prod(shape) ** 0.5, MAX_GRAM_SIDE)
    order = sorted(problem.ranks, key=lambda m: (m in late, shape[m] > longest, -shape[m]))
    return HosvdPlan(order, sequential=True)
