"""Giving a completion with offsets to the user as an ordinary Tucker model."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from .._base.linalg import times_power_of_two
from .._engine import finish
from .._setup.listed import ObservedInput
from .._setup.problem import Problem
from .driver import solve
from .result import TuckerResult


def solve_with_offsets(problem: Problem) -> TuckerResult:
    """Solve a problem of `complete`. Its result, and each iterate, has the offsets added in."""
    source, callback = cast(ObservedInput, problem.source), problem.options.callback

    def whole(result: TuckerResult) -> TuckerResult:
        backend, exponent = source.backend, source.problem.known.exponent
        factors = dict(zip(result.modes, result.factors, strict=True))
        with backend.running():
            core = times_power_of_two(backend, result.core, exponent)
            core, factors = source.problem.as_tucker(core, factors)
            core, factors, _ = finish.canonical(backend, core, factors, result.modes)
            core = finish.scaled_back(backend, core, -exponent)
        return replace(result, core=core, factors=[factors[mode] for mode in result.modes])

    if callback:
        options = replace(problem.options, callback=lambda iterate: callback(whole(iterate)))
        problem = replace(problem, options=options)
    return whole(solve(problem).result())
