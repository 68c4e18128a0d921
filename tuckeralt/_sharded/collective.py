"""Calls that all processes of a sharded DTensor make together.

The first process does the work of the call, and the others serve it with their shards.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from .._base.dtensors import is_sharded

Function = TypeVar("Function", bound=Callable[..., Any])


def collective(function: Function) -> Function:
    """Decorates a function that inspects its argument `tensor`, so that it may be sharded."""

    @wraps(function)
    def call(tensor: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_sharded(tensor):
            return function(tensor, *arguments, **keywords)
        from .intake import ShardedInput

        source = ShardedInput(tensor, None, None, None, None)
        return source.run(lambda: function(source, *arguments, **keywords))

    return cast(Function, call)
