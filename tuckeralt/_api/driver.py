"""The one way from a problem to its solution: open, start, sweep, finish."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np

from .._base.linalg import epsilon
from .._base.log import logger
from .._base.warn import warn
from .._engine.data import Data
from .._engine.loop import Fit, Run, iterate
from .._engine.run_state import Start, State
from .._engine.search import Search
from .._engine.stopping import Rule
from .._setup import checks
from .._setup.problem import Problem
from .collective import collective_solver
from .solution import Solution
from .watching import Watcher


class ConvergenceWarning(UserWarning):
    """A run reached `max_sweeps` before its stopping rule was met."""


@collective_solver
def solve(problem: Problem) -> Solution:
    """A callback runs under the user's own settings, so then ours are entered step by step."""
    with nullcontext() if problem.options.callback else problem.source.backend.running():
        return _solve(problem)


def _solve(problem: Problem) -> Solution:
    backend, method, options = problem.source.backend, problem.method, problem.options
    rule = method.rule(options.tol, epsilon(problem.source.dtype))
    rng = checks.generator(options.seed)
    with backend.running():
        data, start = problem.begin(rng)
    free = [mode for mode in problem.ranks if mode in start.factors and mode not in problem.fixed]
    with Watcher(problem) as watcher:
        attempt = partial(_attempt, problem, free, rule, watcher)
        search = Search(data, attempt(data, start), attempt, start, free, rng, method.restarts)
        for restart in range(1 + problem.restarts):
            if (not restart or search.restart()) and isinstance(options.init, str):
                method.improve(search)
    run = search.best.run
    if rule.tol > 0 and not (run.interrupted or run.converged.all()):
        _warn(problem, rule, run)
    with backend.running():
        method.check(data, search.best)
        return Solution.of(run, search.best.error, data.tensor, problem)


def _attempt(
    problem: Problem, free: Sequence[int], rule: Rule, watcher: Watcher, data: Data, start: Start
) -> Fit:
    """Sweep from one start, and finish."""
    backend, method, options = problem.source.backend, problem.method, problem.options
    settings = method.schedule(start, free)
    update = watcher.noting(method.update(checks.generator(options.seed)))
    with backend.running():
        state = State(start, settings, data.energy())
        sweep = data.sweep(method.sweep(update))
    logger.info("%s: sweeps over the modes %s", method.name, settings.free)
    run = iterate(state, sweep, rule, options.max_sweeps, watcher)
    reason = "its rule was met" if np.all(run.converged) else "max_sweeps or the callback said so"
    logger.info("%s: stopped after %d sweeps, since %s", method.name, len(run.history), reason)
    with backend.running():
        return method.finish(data, run, [m for m in problem.ranks if m not in problem.fixed])


def _warn(problem: Problem, rule: Rule, run: Run) -> None:
    who, detail = problem.method.name, ""
    if problem.source.batch_axes:
        who += f", on {(~run.converged).sum()} of {len(run.converged)} items,"
    advice = "Raise max_sweeps or tol."
    if last := run.last:
        measure = np.max(rule.measure(last))
        change = f"{np.max(abs(last.objective - last.previous)):.1e} of the squared norm"
        if measure > rule.tol:
            detail = (
                f": the {rule.quantity} is {measure:.2e} (tol {rule.tol:.1e}), "
                f"and the last sweep changed the objective by {change}"
            )
            if 0 < rule.tol < epsilon(problem.source.dtype):
                advice = f"Raise tol, which is below the precision of {problem.source.dtype}."
        else:
            detail = (
                f": the {rule.quantity} is small enough ({measure:.2e}), but the error was still "
                f"falling. The last sweep changed its square by {change}"
            )
            if problem.options.tol is None:
                advice = f"Raise max_sweeps, or pass a tol to stop on the {rule.quantity}."
    sweeps = problem.options.max_sweeps
    warn(f"{who} did not converge in {sweeps} sweeps{detail}. {advice}", ConvergenceWarning)
