"""The start that `init` asks for, at given ranks."""

from __future__ import annotations

from collections.abc import Callable
from math import prod

import numpy as np

from .._base.linalg import Factors
from .._base.log import logger
from .._core import starts
from .._core.data import Data
from .._core.state import Start
from .._core.workspace import HosvdPlan
from .._tensors.base import Tensor
from .given import given_factors
from .intake import Input
from .problem import Problem

SMALL_WORK = 2**25  # multiply-adds


def is_large(source: Input) -> bool:
    """Whether the Gram matrices of all its unfoldings take more than about a millisecond."""
    entries, parts = prod(source.shape), 4 if source.dtype.kind == "c" else 1
    sides = sum([min(size, entries // size) for size in source.shape])
    return entries * (parts * sides / 2 + len(source.shape) * Tensor.read_cost) > SMALL_WORK


def hosvd_plan_for(problem: Problem) -> HosvdPlan:
    """The HOSVD that `init` names, which has no modes if it names none.

    "auto" is the cheapest ST-HOSVD, unless the classic one costs next to nothing. Neither leads to
    better optima on the whole. But the classic one is TensorLy's start, so it leads to the optimum
    that its users know. A sparse tensor would fill in on an ST-HOSVD.
    """
    source, init, ranks = problem.source, problem.options.init, problem.truncated
    if not isinstance(init, str) or init == "random":
        return HosvdPlan()
    if init != "auto":
        return HosvdPlan(list(ranks), sequential=init == "st-hosvd")
    if source.is_sparse or not is_large(source):
        logger.info("start: the classic HOSVD, since the tensor is small or sparse")
        return HosvdPlan(list(ranks))
    order = sorted(
        starts.cheapest_order(source.shape, ranks), key=source.across_chunks.__contains__
    )
    logger.info("start: the sequentially truncated HOSVD, in its cheapest order %s", order)
    return HosvdPlan(order, sequential=True)


def users_factors(problem: Problem) -> Factors:
    """Orthonormal copies, on the host, of the factors that `init` holds."""
    source = problem.source
    factors = given_factors(problem.options.init, source.shape, source.dtype, problem.ranks)
    return {mode: factors[mode] for mode in problem.truncated}


def named_start(
    problem: Problem, tensor: Tensor, hosvd_plan: HosvdPlan, rng: np.random.Generator
) -> Start:
    """Random factors, or the HOSVD by `hosvd_plan` to full accuracy."""
    if problem.options.init == "random":
        return starts.random(tensor, problem.truncated, rng)
    return starts.hosvd(tensor, hosvd_plan, starts.at_ranks(problem.truncated))


def start_from_init(
    problem: Problem, rng: np.random.Generator, widen: Callable[[int], int] = int
) -> Start:
    """Open the tensor, and make the start that `init` names or holds."""
    if not isinstance(problem.options.init, str):
        factors = users_factors(problem)
        return starts.given(Data(problem.open(HosvdPlan(), widen)), factors)
    hosvd_plan = hosvd_plan_for(problem)
    return named_start(problem, problem.open(hosvd_plan, widen), hosvd_plan, rng)
