"""The default call on a whole tensor, from its start through its sweeps to its result."""

from __future__ import annotations

from .._base.linalg import epsilon
from .._engine import finish, stopping
from .._engine.acceleration import Overrelaxed
from .._engine.data import Data
from .._engine.loop import Fit, iterate
from .._engine.run_state import Start, State, for_fewest_passes
from .._engine.search import Search
from .._engine.starting import two_level
from .._engine.updates import Inexact
from .._setup import checks
from .._setup.bounded import meets_bound, start_within_bound
from .._setup.init import is_large, route_for, start_from_init
from .._setup.problem import Problem
from .driver import report, result_of
from .result import TuckerResult
from .watching import Watcher

BOUND_SLACK = 200  # once a bound is met, further sweeps save no storage, so they need gain little


def decompose(problem: Problem) -> TuckerResult:
    """`tucker`, for a tensor that has no missing entries."""
    source, options = problem.source, problem.options
    rng, is_named = checks.generator(options.seed), isinstance(options.init, str)
    watcher = Watcher(problem, "tucker") if options.callback or options.progress else None

    with watcher or source.backend.running():
        # The start: ranks that meet the bound, our own HOSVD, or what the user asks for.
        if problem.bound:
            start = start_within_bound(problem, rng)
        elif is_named and options.init == "auto":
            route = route_for(problem)
            tensor = problem.open(route)
            if options.tol is None:
                tensor.expect_few_passes()
            start = two_level.at_ranks(tensor, problem.truncated, route, rng)
        else:
            start = start_from_init(problem, rng)
        data = Data(start.products.tensor)
        free = [mode for mode in problem.free if mode in start.factors]

        # The sweeps: HOOI until the error has settled, and then the canonical form of the factors.
        slack, eps = BOUND_SLACK if problem.bound and is_large(source) else 1, epsilon(source.dtype)
        rule = stopping.when_little_is_left(
            options.tol, eps, slack, steep=not start.is_flat, wide=is_large(source)
        )

        def run(data: Data, start: Start) -> Fit:
            update = Inexact(checks.generator(options.seed))
            sweep = Overrelaxed(watcher.noting(update) if watcher else update)
            state = State(start, for_fewest_passes(start, free))
            fit = iterate(state, sweep, rule, options.max_sweeps, watcher)
            return finish.canonical_fit(data, fit, problem.free)

        fit = run(data, start)
        if problem.bound and not meets_bound(problem, fit.error):  # rounding misled the search
            start = start_within_bound(problem, rng, exact=True)
            free = [mode for mode in problem.free if mode in start.factors]
            fit = run(data := Data(start.products.tensor), start)

        # Further runs: from a saddle point, if there are signs of one, and on request.
        search = Search(data, fit, run, list(start.factors), free, rng)
        fit = search.best_of(problem.restarts, Search.escape if is_named else None)

        report("tucker", problem, rule, fit)
        return result_of(problem, data.tensor, fit)
