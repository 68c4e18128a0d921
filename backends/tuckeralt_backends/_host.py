"""The one way in which work leaves a device: small steps are taken on the host.

A loop of small factorisations then waits for the device once, and not at each step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import TypeVar

import numpy as np

from ._protocol import Array, Backend

Outcome = TypeVar("Outcome")


def on_host_if_small(
    backend: Backend, arrays: Sequence[Array], work: Callable[..., Outcome]
) -> Outcome:
    """`work(worker, *arrays)`, on the back end that `backend.for_small_arrays` names for them.

    The arrays have one dtype, and travel in one transfer. Those that `work` returns are still the
    worker's, and `backend.asarray` brings them back.
    """
    sizes = [prod(array.shape) for array in arrays]
    if (worker := backend.for_small_arrays(max(sizes))) is backend:
        return work(backend, *arrays)
    flat = [array.reshape((-1,)) for array in arrays]
    joined = backend.concatenate(flat, 0) if len(flat) > 1 else flat[0]
    joined = worker.asarray(backend.to_numpy(joined), backend.dtype(joined))
    parts = zip(pairwise([0, *accumulate(sizes)]), arrays, strict=True)
    with worker.running():
        return work(worker, *(joined[a:b].reshape(tuple(x.shape)) for (a, b), x in parts))


def verify_orthonormal(backend: Backend, worker: Backend, factors: Iterable[Array]) -> None:
    """Some GPU solvers fail silently. Refuse what came from `backend`, and lies on `worker`.

    Each factor of each item is judged alone, so that a large batch is held to the same limit.
    """
    if backend.device == "cpu":
        return
    drifts, limit = [], 0.0
    for factor in factors:
        dtype = worker.dtype(factor)
        identity = worker.asarray(np.eye(factor.shape[-1]), dtype)
        drift = factor.conj().swapaxes(-1, -2) @ factor - identity
        drifts.append(worker.squared_norm(drift, factor.ndim - 2))
        limit = float(np.finfo(dtype).eps) ** 0.75
    if drifts and not worker.read_scalars(drifts).max() <= limit:
        raise FloatingPointError(
            f"{backend.name} on {backend.device} gave a factor that is not "
            "orthonormal. Try double precision, or another back end."
        )
