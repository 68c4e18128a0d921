"""A run in the user's units, from which the result of one tensor or of a batch is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._engine import finish
from .._engine.loop import Round, Run
from .._setup.problem import Problem
from .._tensors.base import Tensor
from .result import History, TuckerResult


class Solution(NamedTuple):
    core: Array
    factors: list[Array]
    modes: tuple[int, ...]
    relative_error: Any
    converged: Any
    rounds: Sequence[Round]
    non_negative: bool = False

    @classmethod
    def of(cls, run: Run, squared_error: Any, tensor: Tensor, problem: Problem) -> Solution:
        """Undo the scaling of `tensor`, and any shortcut."""
        core, rounds = run.core, run.rounds
        if np.count_nonzero(tensor.exponent):
            core = finish.scaled_back(tensor.backend, core, -tensor.exponent, tensor.lead)
            rounds = [_scaled(each, -2 * tensor.exponent) for each in rounds]
        whole = problem.source.untrimmed(run.factors)
        factors = {axis - tensor.lead: whole[axis] for axis in problem.ranks}
        if home := problem.source.home:
            core = home.asarray(core, tensor.dtype)
            factors = {mode: home.asarray(f, tensor.dtype) for mode, f in factors.items()}
        error = np.sqrt(squared_error)
        parts = core, list(factors.values()), tuple(factors)
        return cls(*parts, error, run.converged, rounds, problem.method.model == "non-negative")

    def result(self) -> TuckerResult:
        """Of one tensor."""
        return TuckerResult(
            core=self.core,
            factors=self.factors,
            modes=self.modes,
            relative_error=float(self.relative_error),
            non_negative=self.non_negative,
            converged=bool(self.converged),
            passes=sum(each.passes for each in self.rounds),
            history=History(
                [float(each.objective) for each in self.rounds],
                [float(each.kkt) for each in self.rounds],
                [each.seconds for each in self.rounds],
            ),
        )


def _scaled(each: Round, exponent: Any) -> Round:
    own = exponent if each.items is None else exponent[each.items]
    with np.errstate(over="ignore", under="ignore"):
        return each._replace(objective=np.ldexp(each.objective, own))
