"""Running a method on a problem, and building the result."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from math import log2, sqrt

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, epsilon, multiply, times_power_of_two
from .._engine import finish
from .._engine.loop import iterate
from .._engine.missing import Imputing
from .._engine.state import Report, State
from .._engine.stopping import Rule
from .._engine.updates import Subproblem
from .._setup import checks
from .._setup.methods import Method
from .._setup.problem import Problem
from .options import Options
from .result import History, TuckerResult


class ConvergenceWarning(UserWarning):
    """A run reached `max_sweeps` before its stopping rule was met."""


def solve(problem: Problem, method: Method, options: Options) -> TuckerResult:
    """Sweep until the rule, the callback or `max_sweeps` says stop."""
    run = _Run(problem, method)
    rule = method.rule(options.tol, epsilon(run.state.tensor.dtype))
    sweep = method.sweep(checks.generator(options.seed))
    if problem.observed:
        sweep = Imputing(sweep, problem.observed)
    if options.callback:
        run.state.watch = lambda subproblem, factor: run.updates.append((subproblem, factor))

    with _progress(method.name, options) as show:
        reports = islice(run.recorded(iterate(run.state, sweep)), options.max_sweeps)
        for sweeps, report in enumerate(reports, 1):
            converged = bool(rule.met(report, sweeps))
            show(report)
            if (options.callback and run.shown_to(options.callback, converged)) or converged:
                return run.result(converged)
    if rule.tol > 0:
        warn_unconverged(method.name, rule, options.max_sweeps, run.last)
    return run.result(converged=False)


def without_sweeps(problem: Problem, method: Method) -> TuckerResult:
    """The start itself."""
    return _Run(problem, method).result(converged=True)


def warn_unconverged(who: str, rule: Rule, sweeps: int, last: Report | None) -> None:
    detail = ""
    if last is not None:
        detail = (
            f": the {rule.quantity} is {np.max(rule.measure(last)):.2e} (tol {rule.tol:.1e}), "
            "and the last sweep changed the objective by "
            f"{np.max(abs(last.objective - last.previous)):.1e} of the squared norm"
        )
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    message = f"{who} did not converge in {sweeps} sweeps{detail}. Raise max_sweeps or tol."
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


class _Run:
    """The state of a run, with its record."""

    def __init__(self, problem: Problem, method: Method) -> None:
        tensor, factors = problem.start.products.tensor, problem.start.factors
        floor = method.floor(tensor.dtype, max((f.shape[1] for f in factors.values()), default=1))
        with tensor.backend.running():
            self.state = State(problem.start, problem.free, floor, method.across_sweeps)
            if problem.observed:
                self.state.rebase(problem.observed.known.energy())
        self._problem, self._history = problem, History([], [], [])
        # The run's squared units, in the user's. It is exact, if it does not overflow.
        self._exponent = -2 * (tensor.exponent + round(log2(self.state.unit)))
        self.last: Report | None = None
        self.updates: list[tuple[Subproblem, Array]] = []

    def recorded(self, reports: Iterator[Report]) -> Iterator[Report]:
        began = time.perf_counter()
        for self.last in reports:
            self._history.seconds.append(time.perf_counter() - began)
            with np.errstate(over="ignore", under="ignore"):
                objective = np.ldexp(self.last.objective * self.state.total, self._exponent)
            self._history.objective.append(float(objective))
            self._history.kkt.append(float(self.last.kkt))
            yield self.last
            began = time.perf_counter()

    def shown_to(self, callback: Callable[[TuckerResult], object], converged: bool) -> bool:
        """Call back with the factors as the method has them, under the user's own settings."""
        tensor = self.state.tensor
        with tensor.backend.running():
            factors = self.state.factors | {
                mode: tensor.backend.asarray(np.eye(tensor.shape[mode]), tensor.dtype)
                for mode in self._problem.modes
                if mode not in self.state.factors
            }
            error = float(self.last.error) if self.last else 1.0
            iterate = self._packed(self.state.core(), factors, error, converged)
        iterate._updates.extend(
            (problem, factor, self._exponent) for problem, factor in self.updates
        )
        self.updates.clear()
        try:
            return bool(callback(iterate))
        finally:
            iterate._updates.clear()

    def result(self, converged: bool) -> TuckerResult:
        problem, state, tensor = self._problem, self.state, self.state.tensor
        with tensor.backend.running():
            turning = [mode for mode in problem.modes if mode not in problem.fixed]
            core, factors = finish.canonical(tensor.backend, state.core(), state.factors, turning)
            finish.check_orthonormal(tensor.backend, factors, turning)
            state.products.valid({})  # free them before the error takes its own memory
            if problem.observed:
                model = multiply(tensor.backend, core, factors)
                misfit = tensor.backend.to_numpy(problem.observed.distances(model)[0])
                error = float(misfit) / (float(problem.observed.known.energy()) or 1.0)
            else:
                error = float(finish.squared_error(tensor, core, factors))
            return self._packed(core, factors, error, converged)

    def _packed(self, core: Array, factors: Factors, error: float, converged: bool) -> TuckerResult:
        tensor, modes = self.state.tensor, self._problem.modes
        if tensor.exponent < 0:
            finish.check_fits(tensor.backend, core, -tensor.exponent)
        return TuckerResult(
            core=times_power_of_two(core, -tensor.exponent),
            factors=[factors[mode] for mode in modes],
            modes=tuple(modes),
            relative_error=sqrt(error),
            converged=converged,
            passes=self.state.products.passes,
            history=History(*map(list, vars(self._history).values())),
        )


@contextmanager
def _progress(name: str, options: Options) -> Iterator[Callable[[Report], None]]:
    if not options.progress:
        yield lambda report: None
        return
    from tqdm.auto import tqdm

    with tqdm(
        desc=name, unit=" sweeps", total=options.max_sweeps if options.tol == 0 else None
    ) as bar:

        def show(report: Report) -> None:
            bar.set_postfix(
                error=f"{sqrt(report.error):.6g}", kkt=f"{report.kkt:.1e}", refresh=False
            )
            bar.update()

        yield show
