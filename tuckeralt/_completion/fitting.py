"""Fitting an orthonormal model where entries are missing: `tucker` with a mask, and `complete`."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from .._base.arrays import moved
from .._base.linalg import epsilon
from .._calls import checks
from .._calls.problem import Problem
from .._calls.reporting import report, result_of
from .._calls.result import TuckerResult
from .._calls.transforms import check_determined
from .._calls.watching import watcher_for
from .._core import finish, stopping, sweeps
from .._core.data import Data
from .._core.loop import Fit, iterate
from .._core.search import Restarts, Search
from .._core.state import Start, State, in_turn
from .._core.updates import iterative
from . import coverage, restarts, starts
from .determinacy import Remembered
from .incomplete import Incomplete


def fit_masked(problem: Problem) -> TuckerResult:
    """`tucker`, for a tensor with a mask."""

    def improve(search: Search, data: Incomplete) -> None:
        restarts.if_least_squares_fits_better(search, data)
        restarts.if_undetermined(search, data)
        search.escape()

    result, backend = (
        fit_observed(problem, "tucker", improve, coverage.ADVICE),
        problem.source.backend,
    )
    if not problem.free:
        with backend.running():
            factors = [moved(f, backend, problem.source.dtype) for f in result.factors]
            seen = problem.source.observed()
            check_determined(backend, seen, dict(zip(result.modes, factors, strict=True)))
    return result


def fit_observed(
    problem: Problem, name: str, improve: Callable[[Search, Incomplete], None], advice: str
) -> TuckerResult:
    """Fill the missing entries in or, if few are observed, take least squares on those.

    `improve` looks for a better optimum after a run from a named start. `advice` ends the warning
    of a model that the entries do not determine.
    """
    source, options = problem.source, problem.options
    rng, watcher = checks.generator(options.seed), watcher_for(problem, name)
    rule = stopping.when_settled(options.tol, epsilon(source.dtype))
    with watcher or source.backend.running():
        if problem.bound:
            data, start = starts.within_bound(problem, rng)
        else:
            data, start = starts.at_ranks(problem, rng, listing=True)
        free = [mode for mode in problem.free if mode in start.factors]

        def run(data: Data, start: Start) -> Fit:
            update = iterative(checks.generator(options.seed))
            state = State(start, in_turn(start, free), data.energy())
            plain = sweeps.gauss_seidel(watcher.noting(update) if watcher else update)
            sweep = Remembered(cast(Incomplete, data), data.sweep(plain))
            fit = iterate(state, sweep, rule, options.max_sweeps, watcher)
            fit = fit._replace(amplification=sweep.amplification())
            return finish.canonical_fit(data, fit, problem.free)

        again = Restarts(data.restart, data.penalty)
        search = Search(data, run(data, start), run, list(start.factors), free, rng, again)
        is_named = isinstance(options.init, str)
        fit = search.best_of(problem.restarts, (lambda s: improve(s, data)) if is_named else None)
        report(name, problem, rule, fit)
        if free:  # otherwise the problem is linear, and the model's size is no sign
            coverage.check_fit(data, fit, advice)
        return result_of(problem, data.tensor, fit)
