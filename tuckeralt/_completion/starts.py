"""The starts where entries are missing."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np

from .._base.arrays import moved
from .._base.linalg import Factors, times_power_of_two
from .._base.tolerances import allowance
from .._bounded.rank_search import ranks_of
from .._bounded.start import smallest_start, users_bases
from .._calls.given import is_result
from .._calls.init import hosvd_plan_for, named_start, users_factors
from .._calls.problem import Problem
from .._core import starts
from .._core.state import Start
from . import coverage, rank_search
from .imputing import Observed
from .incomplete import Incomplete
from .intake import observed
from .observations import Observations


def at_ranks(problem: Problem, rng: np.random.Generator, listing: bool) -> tuple[Incomplete, Start]:
    """The observed entries, and the start that `init` names or holds."""
    init = problem.init
    if not isinstance(init, str):
        factors = users_factors(problem)
        data = observed(problem, listing)
        return data, from_factors(data, factors, init)
    data = observed(problem, listing)
    hosvd_plan = hosvd_plan_for(problem)
    plain = partial(named_start, problem, hosvd_plan=hosvd_plan, rng=rng)
    if init == "auto":
        truncate = starts.by_passes_if_long(problem.truncated)
        plain = partial(starts.hosvd, hosvd_plan=hosvd_plan, truncate=truncate)
    return data, (data.random_start if init == "random" else data.start)(
        problem.truncated, rng, plain
    )


def from_factors(data: Observations, factors: Factors, init: Any) -> Start:
    """From the orthonormal factors of `init`. A whole result also gives the guesses."""
    known = data.known
    if data.tensor is not known and is_result(init) and init.shape == known.shape:
        core, *bases = (moved(a, known.backend, known.dtype) for a in [init.core, *init.factors])
        core = times_power_of_two(known.backend, core, known.exponent)
        data.guess_from(core, dict(zip(init.modes, bases, strict=True)))
        data = Observations(data.tensor)  # no other guess is needed
    return data.start_at(starts.given(data.tensor, factors).factors)


def within_bound(problem: Problem, rng: np.random.Generator) -> tuple[Incomplete, Start]:
    """The observed entries, and the smallest model that we can find within the bound on them."""
    source, modes, own = problem.source, list(problem.ranks), users_bases(problem)
    data = cast(Observed, observed(problem, listing=False))
    assert problem.bound
    allowed = allowance(problem.bound, source.dtype)
    rank_search.fill_in(data, modes, allowed)
    search = partial(smallest_start, problem, own, rng=rng)
    start = rank_search.smallest(data, search, modes, allowed, rng)
    advice = "Allow a larger error, or give a lower rank."
    coverage.check_count(source.shape, data.filled.count, ranks_of(start, modes), advice)
    return data, start
