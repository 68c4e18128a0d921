"""The shared options, as editors, type checkers and `help()` see them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

from tuckeralt_backends import Array, Backend

from .._setup.checks import Integers, Seed
from .._setup.options import Options
from .result import TuckerResult

Init: TypeAlias = Literal["auto", "hosvd", "st-hosvd", "random"] | Sequence[Array] | TuckerResult
Callback: TypeAlias = Callable[[TuckerResult], object]
Function = TypeVar("Function", bound=Callable[..., Any])


class Common(TypedDict, total=False):
    modes: Integers | None
    init: Init
    tol: float | None
    max_sweeps: int
    seed: Seed
    callback: Callback | None
    progress: bool
    backend: str | Backend | None
    device: Any
    memory: int | str | None
    dtype: Any


def shows_options(function: Function) -> Function:
    """Spell `**common` out in the signature and the docstring that `help()` shows."""
    signature = inspect.signature(function)
    shared = [
        inspect.Parameter(
            f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type
        )
        for f in fields(Options)
    ]
    own = list(signature.parameters.values())[:-1]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    if function.__doc__ and Options.__doc__:
        text = inspect.cleandoc(function.__doc__)
        function.__doc__ = text.replace("**common", inspect.cleandoc(Options.__doc__))
    return function
