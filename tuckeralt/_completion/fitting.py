"""Fitting an orthonormal model where entries are missing: `tucker` with a mask, and `complete`."""

from __future__ import annotations

from typing import Any

from .._base.linalg import Factors
from .._calls import checks
from .._calls.driver import Method
from .._calls.problem import Problem
from .._calls.saddle_points import escaped
from .._calls.transforms import check_determined
from .._core import stopping
from .._core.canonical import canonical_fit
from .._core.loop import Fit, Step
from .._core.state import Start, State
from .._core.sweeps import gauss_seidel
from .._core.updates import iterative
from .._tensors.base import Tensor
from . import coverage, restarts, starts
from .determinacy import Remembered
from .incomplete import Incomplete


class Completion(Method):
    """Fill the missing entries in or, if few are observed, take least squares on those."""

    name = "complete"
    data: Incomplete

    def __init__(self, problem: Problem, advice: str = coverage.ADVICE) -> None:
        """`advice` ends the warning of a model that the entries do not determine."""
        super().__init__(problem)
        self._advice = advice

    def start(self) -> Start:
        if self.problem.bound:
            self.data, start = starts.within_bound(self.problem, self.rng)
        else:
            self.data, start = starts.at_ranks(self.problem, self.rng, listing=True)
        return start

    def step(self, start: Start) -> tuple[State, Step]:
        plain = gauss_seidel(self.watched(iterative(checks.generator(self.problem.seed))))
        sweep = Remembered(self.data, self.data.sweep(plain))
        rule = stopping.when_settled(self.problem.tol, self.eps)
        return State(start, self.free, self.data.energy()), Step(sweep, rule)

    def finished(self, fit: Fit) -> Fit:
        return canonical_fit(fit._replace(tensor=self.data.known), self.problem.free, self.data)

    def improved(self, fit: Fit) -> Fit:
        is_named = isinstance(self.problem.init, str)
        return restarts.if_undetermined(self, self.data, fit) if is_named else fit

    def check(self, fit: Fit) -> None:
        if self.free:  # otherwise the problem is linear, and the model's size is no sign
            coverage.check_fit(self.data, fit, self._advice)

    def start_at(self, tensor: Tensor, factors: Factors) -> Start:
        return self.data.start_at(factors)

    def random_start(self, tensor: Tensor, best: Factors) -> Start:
        return self.data.restart(best, self.free, self.rng)

    def cost(self, fit: Fit) -> Any:
        return fit.error + self.data.penalty(fit)


class Masked(Completion):
    """`tucker`, for a tensor with a mask."""

    name = "tucker"

    def improved(self, fit: Fit) -> Fit:
        if not isinstance(self.problem.init, str):
            return fit
        fit = restarts.if_least_squares_fits_better(self, self.data, fit)
        return escaped(self, super().improved(fit))

    def check(self, fit: Fit) -> None:
        super().check(fit)
        if not self.problem.free:
            check_determined(fit.tensor.backend, self.problem.source.observed(), fit.factors)
