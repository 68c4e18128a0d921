"""Calls that all processes of a sharded DTensor make together.

The first process does the work of the call, and the others serve it with their shards.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from .._base.dtensors import is_sharded
from .._calls.intake import Input
from .._calls.problem import Problem
from .._calls.sparse_input import input_of

Function = TypeVar("Function", bound=Callable[..., Any])
Outcome = TypeVar("Outcome")


def any_input(
    value: Any,
    backend: Any = None,
    device: Any = None,
    memory: Any = None,
    mask: Any = None,
) -> Input:
    """`input_of`, for a call that also takes a sharded tensor."""
    if not is_sharded(value):
        return input_of(value, backend, device, memory, mask)
    from .intake import ShardedInput

    return ShardedInput(value, backend, device, memory, mask)


def collective(function: Function) -> Function:
    """Decorates a function that inspects its argument `tensor`, so that it may be sharded."""

    @wraps(function)
    def call(tensor: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_sharded(tensor):
            return function(tensor, *arguments, **keywords)
        source: Any = any_input(tensor)
        return source.run(lambda: function(source, *arguments, **keywords))

    return cast(Function, call)


def on_processes(solve: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """`solve(problem)`. Each process's callback sees each iterate, and any may stop the run."""
    if not problem.source.is_sharded:
        return solve(problem)
    from .intake import ShardedInput, call_held

    source, own = cast(ShardedInput, problem.source), problem.callback
    processes = source.processes
    processes.held["has callback"] = lambda: own is not None
    processes.held["callback"] = lambda iterate: own is not None and bool(own(iterate))

    def everyones(iterate: Any) -> bool:
        return any(processes.each(call_held, "callback", iterate))

    def on_first_process() -> Outcome:
        callback = everyones if any(processes.each(call_held, "has callback")) else None
        return solve(problem._replace(callback=callback))

    return cast(Outcome, source.run(on_first_process))
