"""The options that the calls share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tuckeralt_backends import Backend

from . import checks
from .checks import Modes, Seed


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that the calls share, checked. `tuckeralt.tucker` describes each of them."""

    modes: Modes | None = None
    init: Any = "auto"
    tol: float | None = None
    max_sweeps: int = 2000
    seed: Seed = 0
    callback: Callable[[Any], object] | None = None
    progress: bool = False
    backend: str | Backend | None = None
    device: Any = None
    memory: int | str | None = None
    dtype: Any = None

    def __post_init__(self) -> None:
        checks.integer(self.max_sweeps, "max_sweeps", 0)
        checks.generator(self.seed)
        if self.dtype is not None:
            checks.precision(self.dtype)
        if self.tol is not None:
            checks.real(self.tol, "tol")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable; got {self.callback!r}")
