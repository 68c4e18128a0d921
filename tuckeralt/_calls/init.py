"""The start that `init` asks for, at given ranks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.linalg import Factors
from .._core import starts
from .._core.choice import HosvdPlan
from .._core.state import Start
from .._tensors.base import Tensor
from .given import given_factors
from .problem import Problem


def hosvd_plan_for(problem: Problem) -> HosvdPlan:
    """The HOSVD that `init` names, which has no modes if it names none."""
    if not isinstance(init := problem.init, str) or init == "random":
        return HosvdPlan()
    if init != "auto":
        return HosvdPlan(list(problem.truncated), sequential=init == "st-hosvd")
    return problem.choice.hosvd


def users_factors(problem: Problem) -> Factors:
    """Orthonormal copies, on the host, of the factors that `init` holds."""
    source = problem.source
    factors = given_factors(problem.init, source.shape, source.dtype, problem.ranks)
    return {mode: factors[mode] for mode in problem.truncated}


def named_start(
    problem: Problem, tensor: Tensor, hosvd_plan: HosvdPlan, rng: np.random.Generator
) -> Start:
    """Random factors, or the HOSVD by `hosvd_plan` to full accuracy."""
    if problem.init == "random":
        return starts.random(tensor, problem.truncated, rng)
    return starts.hosvd(tensor, hosvd_plan, starts.at_ranks(problem.truncated))


def start_from_init(
    problem: Problem, rng: np.random.Generator, widen: Callable[[int], int] = int
) -> Start:
    """Open the tensor, and make the start that `init` names or holds."""
    if not isinstance(problem.init, str):
        factors = users_factors(problem)
        return starts.given(problem.open(HosvdPlan(), widen), factors)
    hosvd_plan = hosvd_plan_for(problem)
    return named_start(problem, problem.open(hosvd_plan, widen), hosvd_plan, rng)
