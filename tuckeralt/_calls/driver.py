"""The one driver: start, iterate, finish, look for a better optimum, and report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.linalg import Factors, epsilon
from .._base.tolerances import ROUNDING
from .._core.canonical import canonical_fit
from .._core.loop import Fit, Step, iterate
from .._core.products import Products
from .._core.state import Start, State
from .._core.updates import Update
from .._tensors.base import Tensor
from . import checks
from .problem import Problem
from .reporting import report, result_of
from .restarts import narrowed
from .watching import Watcher

PROGRESS = 1e-3  # of the error or of f: a smaller gain is the same optimum, better converged

NextStart = Callable[[Tensor, Factors], Start]
"""From the tensor and the best factors so far."""


def solve(method: Method) -> Any:
    """The result of the best of the method's runs."""
    problem = method.problem
    with method.watcher or problem.source.backend.running():
        fit = method.improved(method.first_fit())
        for _ in range(problem.restarts if method.free else 0):
            fit, is_new = method.tried(fit, method.random_start)
            fit = method.improved(fit) if is_new else fit
        report(method.name, problem, fit)
        method.check(fit)
        return method.result(fit)


class Method(ABC):
    """What a call gives to `solve`: its start and its step.

    The other methods suit a model with orthonormal factors of a tensor with no missing entry.
    """

    name: str
    """For the progress bar and the warning."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.eps = problem, epsilon(problem.source.dtype)
        self.rng = checks.generator(problem.seed)
        is_watched = problem.callback or problem.progress
        self.watcher = Watcher(problem, self.name, self.result) if is_watched else None
        self.modes: list[int] = []
        """Those that have a factor during a run."""
        self.free: list[int] = []
        """Those of them that a run updates."""

    @abstractmethod
    def start(self) -> Start:
        """Open the tensor, and make the first start."""

    @abstractmethod
    def step(self, start: Start) -> tuple[State, Step]:
        """The state at a start, and what takes it on."""

    def first_fit(self) -> Fit:
        return self.run(self.start())

    def run(self, start: Start) -> Fit:
        """From a start to a finished fit."""
        self.modes = list(start.factors)
        self.free = [mode for mode in self.problem.free if mode in start.factors]
        return self.finished(iterate(*self.step(start), self.problem.max_sweeps, self.watcher))

    def watched(self, update: Update) -> Update:
        """The update, with its steps shown to a callback."""
        return self.watcher.noting(update) if self.watcher else update

    def finished(self, fit: Fit) -> Fit:
        """The factors in their final form, and the true error."""
        return canonical_fit(fit, self.problem.free)

    def improved(self, fit: Fit) -> Fit:
        """The best of a fit and of any further runs that its signs call for."""
        return fit

    def check(self, fit: Fit) -> None:  # noqa: B027
        """Warn of whatever the method knows to be doubtful in the last fit."""

    def result(self, fit: Fit) -> Any:
        return result_of(self.problem, fit)

    # Further runs.

    def start_at(self, tensor: Tensor, factors: Factors) -> Start:
        """From orthonormal factors."""
        return Start(Products(tensor), factors, error=None)

    def random_start(self, tensor: Tensor, best: Factors) -> Start:
        return self.start_at(tensor, narrowed(tensor, best, self.free, self.rng))

    def cost(self, fit: Fit) -> Any:
        """What runs are compared by, as a share of ‖B‖²."""
        return fit.error

    def tried(self, best: Fit, next_start: NextStart, chosen: Any = True) -> tuple[Fit, Any]:
        """If `chosen`, run again. Returns the better fit, and whether it is a new optimum."""
        if best.interrupted or not chosen:
            return best, False
        fit = self.run(next_start(best.tensor, {mode: best.factors[mode] for mode in self.modes}))
        is_better, is_new = self.compared(self.cost(best), self.cost(fit))
        return (fit if is_better else best)._replace(interrupted=fit.interrupted), is_new

    def compared(self, old: Any, new: Any) -> tuple[Any, Any]:
        """Whether the new cost is lower, and whether it is that of another optimum."""
        is_better = new < old * (1 - ROUNDING * self.eps)
        return is_better, is_better & (old - new > PROGRESS * np.minimum(new, 1 - new))
