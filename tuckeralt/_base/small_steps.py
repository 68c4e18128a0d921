"""Taking many steps on small arrays where the back end says that they cost least."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import TypeVar

from tuckeralt_backends import Array, Backend

from .arrays import moved_together

Outcome = TypeVar("Outcome")


def in_small_steps(
    backend: Backend, arrays: Sequence[Array], work: Callable[..., Outcome]
) -> Outcome:
    """`work(worker, *arrays)`, with the arrays on the back end `worker` that suits their size.

    For a GPU that is the host, so that a loop of small factorisations waits for the device once
    and not at each step. The arrays have one dtype. Those that `work` returns are still the
    worker's, and `backend.asarray` brings them back.
    """
    worker = backend.for_small_arrays(max([prod(array.shape) for array in arrays]))
    if worker is backend:
        return work(backend, *arrays)
    with worker.running():
        return work(worker, *moved_together(arrays, backend, worker))
