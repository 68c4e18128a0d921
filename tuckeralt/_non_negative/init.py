"""The arguments that only a non-negative decomposition has: its penalties, and its start."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._base.arrays import moved, to_host
from .._base.labels import Dims
from .._base.linalg import Factors, times_power_of_two
from .._calls import checks
from .._calls.given import checked_factors, is_result
from .._calls.init import hosvd_plan_for, named_start, users_factors
from .._calls.problem import Problem
from .._completion.intake import observed
from .._completion.observations import Observations
from .._completion.starts import from_factors
from .._core import two_level
from .._core.choice import HosvdPlan
from .._core.products import Products
from .._core.state import Start
from .._tensors.base import Tensor
from . import largest_entries, starts
from .hals import Sparsity


def checked_sparsity(value: Any, modes: Collection[int], order: int, dims: Dims) -> Sparsity:
    if not isinstance(value, Mapping):
        if value is not None and not checks.is_scalar(value):
            raise TypeError(
                f"sparsity is a number or a dict such as {{'core': 1, 0: 2}}; got {value!r}"
            )
        value = {} if value is None else {"core": value}
    factors = {}
    for key, weight in value.items():
        if key != "core":
            (mode,) = checks.modes([key], order, "sparsity's keys other than 'core'", dims)
            if mode not in modes:
                raise ValueError(f"sparsity names mode {mode}, which is not compressed")
            factors[mode] = checks.real(weight, f"the sparsity of mode {mode}")
    return Sparsity(checks.real(value.get("core", 0), "sparsity"), factors)


def non_negative_start(problem: Problem, rng: np.random.Generator) -> tuple[Observations, Start]:
    """Open the data, and make a start with no negative entry from what `init` names or holds."""
    source, init, hosvd_plan = problem.source, problem.init, hosvd_plan_for(problem)
    if isinstance(init, str):

        def signed(tensor: Tensor) -> Start:
            if init == "auto":
                return two_level.at_ranks(tensor, problem.truncated, problem.choice, rng)
            return named_start(problem, tensor, hosvd_plan, rng)

        data = _opened(problem, hosvd_plan)
        start = data.start(problem.truncated, rng, signed)
        start = starts.absolute(start) if init == "random" else starts.near_subspaces(start)
        return data, largest_entries.unless_worse(data, start)
    factors = checked_factors(init, source.shape, source.dtype, problem.ranks)
    negative = [mode for mode, factor in factors.items() if factor.min() < 0]
    if negative and (problem.fixed or not is_result(init)):
        raise ValueError(f"the factor for mode {negative[0]} has negative entries")
    data = _opened(problem, hosvd_plan)
    if negative:
        return data, starts.near_subspaces(from_factors(data, users_factors(problem), init))
    return data, _from_non_negative(problem, data, factors)


def _opened(problem: Problem, hosvd_plan: HosvdPlan) -> Observations:
    return (
        observed(problem, False)
        if problem.source.is_masked
        else Observations(problem.open(hosvd_plan))
    )


def _from_non_negative(problem: Problem, data: Observations, factors: Factors) -> Start:
    """From the user's factors as they are, and from the user's core if that fits them."""
    tensor, core, own = data.tensor, getattr(problem.init, "core", None), None
    backend, dtype = tensor.backend, tensor.dtype
    fitting = [problem.ranks.get(mode, size) for mode, size in enumerate(tensor.shape)]
    data.energy()  # which checks the input, and so sets its exponent
    if core is not None and list(core.shape) == fitting and to_host(core).min() >= 0:
        own = times_power_of_two(backend, moved(core, backend, dtype), tensor.exponent)
    given = {m: backend.asarray(factor.astype(dtype), dtype) for m, factor in factors.items()}
    if own is not None:
        data.guess_from(own, given)
    return starts.with_core(Start(Products(data.tensor), given, core=own), problem.fixed)
