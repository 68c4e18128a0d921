"""HOOI or ASI on all the items of a batch at once."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import dtype_of, moved
from .._base.linalg import Factors
from .._calls.driver import Method, NextStart
from .._calls.init import start_from_init
from .._calls.problem import Problem
from .._calls.reporting import in_users_units
from .._calls.saddle_points import escaped
from .._core import updates
from .._core.choice import HosvdPlan
from .._core.loop import Fit, Step
from .._core.measures import SweepReport
from .._core.state import HistoryEntry, Start, State
from .._core.stopping import Rule, known_error, rounding, when_settled
from .._core.sweeps import gauss_seidel
from .state import BatchState, inexact_hooi
from .tensor import Batch

UPDATES = {"hooi": updates.hooi, "asi": updates.asi()}
SMALL_GAIN = 2e-4  # of the squared error, which is 1e-4 of the error
FIRST_GAIN = 2e-5  # the same in the first sweep, after which the gains may still rise


def on_small_gain(eps: float) -> Rule:
    """A sweep that lowers the error by little, as in TensorLy.

    Among many items some always lie on a plateau, which `when_settled` would cross for each of
    them at several times the sweeps.
    """

    def is_small(r: SweepReport, sweeps: int) -> Any:
        share = SMALL_GAIN if sweeps > 1 else FIRST_GAIN
        return r.gain <= share * known_error(r, eps) + rounding(r, sweeps, eps)

    return Rule(np.inf, "KKT residual", lambda r: r.kkt, is_small)


def given_factors(problem: Problem) -> Factors:
    """Orthonormal copies of the factors of `init`, which is a batch or one result for all."""
    source, init, factors = problem.source, problem.init, Factors()
    backend, count = source.backend, source.shape[0]
    if {1 + mode for mode in init.modes} != problem.ranks.keys():
        raise ValueError(
            f"init compresses modes {init.modes}, not {tuple(m - 1 for m in problem.ranks)}"
        )
    if init.factors[0].ndim == 3 and len(init) != count:
        raise ValueError(f"init has {len(init)} items, and the batch {count}")
    if dtype_of(init.core).kind == "c" and source.dtype.kind != "c":
        raise TypeError("init is complex, but the tensors are real")
    for axis, rank in problem.ranks.items():
        factor, shape = init.factors[init.modes.index(axis - 1)], (count, source.shape[axis], rank)
        if tuple(factor.shape) not in (shape, shape[1:]):
            raise ValueError(
                f"the factors of init for mode {axis - 1} have shape {tuple(factor.shape)}; "
                f"these items and this rank need {shape}"
            )
        each = moved(factor, backend, source.dtype) + backend.zeros((count, 1, 1), source.dtype)
        factors[axis] = backend.orthonormal(each)
    return factors


class Batched(Method):
    """Further runs, past saddle points, take only those items that show signs of one."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.name, self._method = method.upper(), method
        super().__init__(problem)

    def start(self) -> Start:
        if isinstance(self.problem.init, str):
            return start_from_init(self.problem, self.rng)
        factors = given_factors(self.problem)
        thin = {mode: factors[mode] for mode in self.problem.truncated}
        return self.start_at(self.problem.open(HosvdPlan()), thin)

    def step(self, start: Start) -> tuple[State, Step]:
        state = BatchState(start, self.free, repeatable=self._method == "asi")
        if self._method == "hooi" and self.problem.tol is None:
            return state, Step(gauss_seidel(inexact_hooi), on_small_gain(self.eps))
        rule = when_settled(self.problem.tol, self.eps)
        return state, Step(gauss_seidel(UPDATES[self._method]), rule)

    def improved(self, fit: Fit) -> Fit:
        return escaped(self, fit) if isinstance(self.problem.init, str) else fit

    def result(self, fit: Fit) -> Fit:
        return in_users_units(self.problem, fit)

    def tried(self, best: Fit, next_start: NextStart, chosen: Any = True) -> tuple[Fit, Any]:
        if not len(items := np.flatnonzero(chosen)):
            return best, np.zeros_like(chosen)
        rows = best.tensor.backend.asarray(items, np.int64)
        factors = {mode: best.factors[mode][rows] for mode in self.modes}
        fit = self.run(next_start(cast(Batch, best.tensor).items(items), factors))
        errors = np.array(best.error)
        errors[items] = fit.error
        is_better, is_new = self.compared(best.error, errors)
        return _merged(best, fit, items, is_better), is_new


def _merged(old: Fit, new: Fit, items: Any, better: Any) -> Fit:
    """The `old` fit, with the `better` items taken from `new`, which is that of `items`."""
    backend = old.tensor.backend
    picks = np.arange(len(better))
    picks[better] = len(better) + np.flatnonzero(better[items])

    def on_device(first: Array, second: Array) -> Array:
        return backend.concatenate([first, second], 0)[backend.asarray(picks, np.int64)]

    def on_host(first: Any, second: Any) -> Any:
        return np.concatenate([first, second])[picks]

    history = [_of(each, ~better) for each in old.history]
    history += [_of(each._replace(items=items[each.items]), better) for each in new.history]
    factors = {mode: on_device(old.factors[mode], new.factors[mode]) for mode in old.factors}
    return old._replace(
        core=on_device(old.core, new.core),
        factors=factors,
        converged=on_host(old.converged, new.converged),
        history=history,
        error=on_host(old.error, new.error),
        weakest=on_host(old.weakest, new.weakest),
    )


def _of(each: HistoryEntry, wanted: Any) -> HistoryEntry:
    own = wanted[each.items]
    return each._replace(items=each.items[own], objective=each.objective[own], kkt=each.kkt[own])
