"""The types of the arguments that take or receive a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

from tuckeralt_backends import Array

from .result import TuckerResult

Init: TypeAlias = Literal["auto", "hosvd", "st-hosvd", "random"] | Sequence[Array] | TuckerResult
Callback: TypeAlias = Callable[[TuckerResult], object]
