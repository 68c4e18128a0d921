"""A run in the user's units, from which the result of one tensor or of a batch is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._engine import finish
from .._engine.loop import HistoryEntry, Run
from .._setup.problem import Problem
from .._tensors.base import Tensor
from .result import History, TuckerResult


class Solution(NamedTuple):
    core: Array
    factors: list[Array]
    modes: tuple[int, ...]
    relative_error: Any
    converged: Any
    history: Sequence[HistoryEntry]
    non_negative: bool = False

    @classmethod
    def of(cls, run: Run, squared_error: Any, tensor: Tensor, problem: Problem) -> Solution:
        """Undo the scaling of `tensor`, and any shortcut."""
        core, history = run.core, run.history
        if np.count_nonzero(tensor.exponent):
            core = finish.scaled_back(tensor.backend, core, -tensor.exponent, tensor.batch_axes)
            history = [_scaled(each, -2 * tensor.exponent) for each in history]
        whole = problem.source.untrimmed(run.factors)
        factors = {axis - tensor.batch_axes: whole[axis] for axis in problem.ranks}
        if home := problem.source.home:
            core = home.asarray(core, tensor.dtype)
            factors = {mode: home.asarray(f, tensor.dtype) for mode, f in factors.items()}
        error = np.sqrt(squared_error)
        parts = core, list(factors.values()), tuple(factors)
        return cls(*parts, error, run.converged, history, problem.method.model == "non-negative")

    def result(self) -> TuckerResult:
        """Of one tensor."""
        return TuckerResult(
            core=self.core,
            factors=self.factors,
            modes=self.modes,
            relative_error=float(self.relative_error),
            non_negative=self.non_negative,
            converged=bool(self.converged),
            passes=sum(each.passes for each in self.history),
            history=History(
                [float(each.objective) for each in self.history],
                [float(each.kkt) for each in self.history],
                [each.seconds for each in self.history],
            ),
        )


def _scaled(each: HistoryEntry, exponent: Any) -> HistoryEntry:
    own = exponent if each.items is None else exponent[each.items]
    with np.errstate(over="ignore", under="ignore"):
        return each._replace(objective=np.ldexp(each.objective, own))
