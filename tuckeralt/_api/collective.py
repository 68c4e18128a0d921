"""Calls that all processes of a sharded DTensor make together.

The first process does the work of the call, and the others serve it with their shards.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from .._base.dtensors import is_sharded
from .._setup.listed import input_of
from .._setup.problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])
Outcome = TypeVar("Outcome")


def collective(function: Function) -> Function:
    """Decorates a function that inspects its argument `tensor`, so that it may be sharded."""

    @wraps(function)
    def call(tensor: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_sharded(tensor):
            return function(tensor, *arguments, **keywords)
        source: Any = input_of(tensor)
        return source.run(lambda: function(source, *arguments, **keywords))

    return cast(Function, call)


def on_processes(solve: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """`solve(problem)`. Each process's callback sees each iterate, and any may stop the run."""
    if not problem.source.is_sharded:
        return solve(problem)
    from .._setup.sharded import ShardedInput, call_held

    source, own = cast(ShardedInput, problem.source), problem.options.callback
    processes = source.processes
    processes.held["has callback"] = lambda: own is not None
    processes.held["callback"] = lambda iterate: own is not None and bool(own(iterate))

    def everyones(iterate: Any) -> bool:
        return any(processes.each(call_held, "callback", iterate))

    def on_first_process() -> Outcome:
        callback = everyones if any(processes.each(call_held, "has callback")) else None
        return solve(problem._replace(options=replace(problem.options, callback=callback)))

    return cast(Outcome, source.run(on_first_process))
