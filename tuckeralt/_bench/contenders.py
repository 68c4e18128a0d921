"""Our calls and TensorLy's, behind one interface. No setting of TensorLy's is weakened."""

from __future__ import annotations

import io
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.extras import require
from .targets import Target

SWEEPS = 7  # in a run that times sweeps
TIMED = 4  # the last of them: two of the cycles in which our products repeat


@dataclass(frozen=True)
class Outcome:
    core: Array
    factors: Sequence[Array]
    sweeps: int | None = None
    passes: float | None = None
    """For a peer, as its source takes them."""
    seconds: float | None = None
    """For one sweep, where that is what is timed."""


@dataclass(frozen=True)
class Contender:
    name: str
    target: Target
    call: Callable[[], Outcome]
    arithmetic: str = ""
    """The library that computes, if it is not the one that holds the tensor."""


def of_result(result: Any) -> Outcome:
    return Outcome(result.core, result.factors, result.sweeps, result.passes)


def handed_to(target: Target, array: Array) -> str:
    """The other library that does the arithmetic of a call which names no back end, if any."""
    faster = target.backend.shortcut(array)
    return faster[0].name if faster and faster[0].name != target.name else ""


def our_sweeps(method: Any, target: Target, array: Array, start: Sequence[Any]) -> Outcome:
    """`hooi` or `asi` from given factors, in the target's own arithmetic."""
    rank, options = [factor.shape[1] for factor in start], {"init": start, "tol": 0}
    if target.name != "numpy":
        options |= {"backend": target.name, "device": target.device}
    result = method(array, rank, max_sweeps=SWEEPS, **options)
    seconds = float(np.mean(result.history.seconds[-TIMED:]))
    return Outcome(result.core, result.factors, SWEEPS, result.passes / SWEEPS, seconds)


def tensorly_sweeps(target: Target, array: Array, start: Sequence[Any]) -> Outcome:
    """Its HOOI from the same factors."""
    rank, init = [f.shape[1] for f in start], (None, [target.put(factor) for factor in start])
    with tensorly_on(target) as tucker, stopwatch("variation") as sweep:
        core, factors = tucker(array, rank, init=init, n_iter_max=SWEEPS, tol=0, verbose=True)
    return Outcome(core, factors, SWEEPS, len(rank) + 1, sweep())


def tensorly_default(target: Target, array: Array, rank: Sequence[int]) -> Outcome:
    with tensorly_on(target) as tucker:
        (core, factors), errors = tucker(array, list(rank), return_errors=True)
    return Outcome(core, factors, len(errors), (len(rank) + 1) * len(errors))


@contextmanager
def tensorly_on(target: Target) -> Iterator[Any]:
    """A block in which TensorLy has the target's back end. Its value is TensorLy's `tucker`."""
    tensorly = require("tensorly", "bench")
    name = {"torch": "pytorch"}.get(target.name, target.name)
    with tensorly.backend_context(name), np.errstate(all="ignore"):  # they would pass for ours
        yield require("tensorly.decomposition", "bench").tucker


@contextmanager
def stopwatch(word: str) -> Iterator[Callable[[], float]]:
    """Time a peer's sweeps by the line with this word that it prints after each.

    That leaves its set-up out. The value gives the seconds of one sweep, once the block has ended.
    """
    times: list[float] = []

    class Lines(io.StringIO):
        def write(self, text: str) -> int:
            if word in text:
                times.append(time.perf_counter())
            return len(text)

    with redirect_stdout(Lines()):
        yield lambda: (times[-1] - times[-1 - TIMED]) / TIMED
