"""Warnings that point at the user's line, and short lists for messages."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

Withheld = list[tuple[str, type[Warning]]]
_withheld: ContextVar[Withheld | None] = ContextVar("withheld", default=None)


@contextmanager
def withholding() -> Iterator[Withheld]:
    """Collect our own warnings in place of giving them, in this thread alone."""
    token = _withheld.set(found := Withheld())
    try:
        yield found
    finally:
        _withheld.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (found := _withheld.get()) is not None:
        found.append((message, category))
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__")
        in ("torch._dynamo.eval_frame", "torch.autograd.function")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def first_few(items: Collection[object], most: int = 3) -> str:
    """The first items, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, islice(items, most))) + more
