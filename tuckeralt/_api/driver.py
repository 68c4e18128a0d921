"""The one way from a problem to its solution: open, start, sweep, finish."""

from __future__ import annotations

import numpy as np

from .._base.linalg import epsilon
from .._base.warn import warn
from .._engine import finish
from .._engine.data import Data
from .._engine.loop import Run, iterate
from .._engine.run_state import Settings, Start, State
from .._engine.stopping import Rule
from .._setup import checks
from .._setup.problem import Problem
from .solution import Solution
from .watching import Watcher


class ConvergenceWarning(UserWarning):
    """A run reached `max_sweeps` before its stopping rule was met."""


def solve(problem: Problem) -> Solution:
    backend, method, options = problem.source.backend, problem.method, problem.options
    rule = method.rule(options.tol, epsilon(problem.source.dtype))
    with backend.running():
        data = problem.open()
        start = problem.starter.make(data, checks.generator(options.seed))
    with Watcher(problem) as watcher:
        run = _sweep(problem, data, start, rule, watcher)
    if rule.tol > 0 and not (run.interrupted or run.converged.all()):
        _warn(problem, rule, run)
    with backend.running():
        turning = [mode for mode in problem.ranks if mode not in problem.fixed]
        core, factors = finish.canonical(backend, run.core, run.factors, turning, data.tensor.lead)
        finished = run._replace(core=core, factors=factors)
        return Solution.of(finished, data.squared_error(core, factors), data.tensor, problem.ranks)


def _sweep(problem: Problem, data: Data, start: Start, rule: Rule, watcher: Watcher) -> Run:
    method, options = problem.method, problem.options
    free = [mode for mode in problem.ranks if mode in start.factors and mode not in problem.fixed]
    widest = max((factor.shape[-1] for factor in start.factors.values()), default=1)
    settings = Settings(free, method.floor(data.tensor.dtype, widest), method.across_sweeps)
    update = watcher.noting(method.update(checks.generator(options.seed)))
    with data.tensor.backend.running():
        state, sweep = State(start, settings, data.energy()), data.sweep(method.sweep(update))
    return iterate(state, sweep, rule, options.max_sweeps, watcher)


def _warn(problem: Problem, rule: Rule, run: Run) -> None:
    who, detail = problem.method.name, ""
    if problem.source.lead:
        who += f", on {(~run.converged).sum()} of {len(run.converged)} items,"
    if last := run.last:
        detail = (
            f": the {rule.quantity} is {np.max(rule.measure(last)):.2e} (tol {rule.tol:.1e}), "
            "and the last sweep changed the objective by "
            f"{np.max(abs(last.objective - last.previous)):.1e} of the squared norm"
        )
    sweeps = problem.options.max_sweeps
    message = f"{who} did not converge in {sweeps} sweeps{detail}. Raise max_sweeps or tol."
    warn(message, ConvergenceWarning)
