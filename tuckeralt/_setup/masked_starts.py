"""The starts where entries are missing."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._base.arrays import moved
from .._base.linalg import Factors, times_power_of_two
from .._engine.data import Data
from .._engine.incomplete import rank_search
from .._engine.incomplete.completion import Entries
from .._engine.incomplete.missing import Observed
from .._engine.run_state import Start
from .._engine.starting import starts, truncation
from .._engine.starting.ranks import ranks_of
from . import coverage
from .bounded import smallest_start, users_bases
from .given import is_result
from .init import named_start, route_for, users_factors
from .problem import Problem


def at_ranks(problem: Problem, rng: np.random.Generator, listing: bool) -> tuple[Data, Start]:
    """The observed entries, and the start that `init` names or holds."""
    source, init = problem.source, problem.options.init
    if not isinstance(init, str):
        factors = users_factors(problem)
        data = source.observed(problem.ranks, listing)
        return data, from_factors(data, factors, init)
    data = source.observed(problem.ranks, listing)
    plain = partial(named_start, problem, route=route_for(problem), rng=rng)
    if init == "random" and isinstance(data, Entries):
        return data, data.start_at(plain(data.tensor).factors)
    return data, data.start(problem.truncated, rng, plain)


def from_factors(data: Data, factors: Factors, init: Any) -> Start:
    """From the orthonormal factors of `init`. A whole result also gives the guesses."""
    known = data.known
    if isinstance(data, Observed) and is_result(init) and init.shape == known.shape:
        core, *bases = (moved(a, known.backend, known.dtype) for a in [init.core, *init.factors])
        core = times_power_of_two(known.backend, core, known.exponent)
        data.fill(core, dict(zip(init.modes, bases, strict=True)))
        data = Data(data.tensor)  # no other guess is needed
    return starts.given(data, factors)


def within_bound(problem: Problem, rng: np.random.Generator) -> tuple[Data, Start]:
    """The observed entries, and the smallest model that we can find within the bound on them."""
    source, modes, own = problem.source, list(problem.ranks), users_bases(problem)
    data = source.observed(None, listing=False)
    assert problem.bound
    assert isinstance(data, Observed)
    allowed = truncation.allowance(problem.bound, source.dtype)
    rank_search.fill_in(data, modes, allowed)
    search = partial(smallest_start, problem, own, rng=rng)
    start = rank_search.smallest(data, search, modes, allowed, rng)
    advice = "Allow a larger error, or give a lower rank."
    coverage.check_count(source.shape, data.filled.count, ranks_of(start, modes), advice)
    return data, start
