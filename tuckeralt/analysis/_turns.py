"""Letting one thread at a time into xarray and pandas.

Both set the warning filters around each reduction and then put them back. Two threads that do so
at once can leave those filters changed for good.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

from .._base.tracing import not_compiled

Function = TypeVar("Function", bound=Callable[..., Any])
_lock, _thread = threading.Lock(), threading.local()


@contextmanager
def holding(wanted: bool) -> Iterator[None]:
    """A block in which this thread has its turn, or lets the others have theirs."""
    before = getattr(_thread, "holds", False)
    try:
        _hold(wanted)
        yield
    finally:
        _hold(before)


def in_turn(function: Function) -> Function:
    """Decorates a public call."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with holding(True):
            return function(*arguments, **keywords)

    return not_compiled(cast(Function, call))


def _hold(wanted: bool) -> None:
    if wanted != getattr(_thread, "holds", False):
        _lock.acquire() if wanted else _lock.release()
        _thread.holds = wanted


def _renew() -> None:
    """The thread whose turn it was may not exist in a forked child."""
    global _lock
    _lock = threading.Lock()
    if getattr(_thread, "holds", False):
        _lock.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
