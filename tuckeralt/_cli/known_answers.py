"""Problems whose best error is known, and what a back end makes of them.

Each tensor is a weighted sum of orthonormal rank-1 terms, so that the best model of rank 3 keeps
the three heaviest. The calls that are made on them are in `checked_calls.py`.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Backend

from .._base.linalg import adjoint, epsilon
from .._bench.peak_memory import peak_memory
from . import checked_calls as calls
from .checked_calls import RANK, Call, Trial

DTYPES = "float32", "float64", "complex64", "complex128"
WEIGHTS = 1, 0.8, 0.6, 0.2, 0.1
ITEMS = 5
SHAPES = {
    "plain": (128, 96, 80),
    # The host factorises a GPU's small matrices. Past a side of 512 they reach its own solvers.
    "ill-conditioned": (520, 24, 22),
    "square": (520, 24, 22),
    "long": (30_000, 5, 6),
    # The batched solvers change their method above a side of 32.
    "batch": (40, 24, 12),
    "regular batch": (40, 24, 12),
    "exact": (30, 28, 26),
    "non-negative": (60, 50, 40),
    "sparse": (120, 100, 80),
}


class Case(NamedTuple):
    method: str
    problem: str
    call: Call
    dtypes: tuple[str, ...] = DTYPES
    needs: str | None = None
    """The only back end that has this call."""


REAL, EXTREMES = DTYPES[:2], ("float32", "complex128")
CASES = [
    Case("tucker", "plain", calls.at_rank("tucker")),
    Case("tucker error=", "plain", calls.within_error),
    Case("tucker memory=", "plain", calls.streamed, EXTREMES),
    Case("tucker mask=", "exact", calls.masked, EXTREMES),
    Case("tucker", "sparse", calls.sparse),
    Case("tucker", "ill-conditioned", calls.at_rank("tucker")),
    Case("hooi", "plain", calls.at_rank("hooi", tol=0, max_sweeps=3)),
    Case("hooi", "long", calls.at_rank("hooi", solver="svd", tol=0, max_sweeps=1)),
    Case("tucker_batch hooi", "batch", calls.batched("hooi")),
    Case("asi", "plain", calls.at_rank("asi", tol=0, max_sweeps=3)),
    Case("asi", "ill-conditioned", calls.at_rank("asi", tol=0, max_sweeps=3), EXTREMES),
    Case("tucker_batch asi", "batch", calls.batched("asi")),
    Case("tucker_batch error=", "regular batch", calls.each_within_error, EXTREMES),
    Case("hosvd", "ill-conditioned", calls.at_rank("hosvd")),
    Case("hosvd", "square", calls.at_rank("hosvd"), EXTREMES),
    Case("kkt_residual", "plain", calls.stationary, EXTREMES),
    Case("concatenate", "exact", calls.joined, EXTREMES),
    Case("Incremental", "plain", calls.grown, EXTREMES),
    Case("complete", "exact", calls.completed, EXTREMES),
    Case("robust_tucker", "exact", calls.robust, EXTREMES),
    Case("non_negative_tucker", "non-negative", calls.non_negative, REAL),
    Case("pack", "plain", calls.packed, EXTREMES),
    Case("nn.tucker", "plain", calls.differentiated, EXTREMES, "torch"),
    Case("nn.tucker_batch", "regular batch", calls.differentiated, EXTREMES, "torch"),
    Case("nn.Projection.fit", "plain", calls.projected, EXTREMES, "torch"),
    Case("nn.compress", "exact", calls.compressed, EXTREMES, "torch"),
]
# JAX compiles each operation for each shape, which takes seconds for a call. These few reach each
# of its solvers and dtypes.
JAX_CASES = [
    Case("tucker", "exact", calls.at_rank("tucker"), ("float32",)),
    Case("hooi", "exact", calls.at_rank("hooi", solver="svd", tol=0, max_sweeps=1), ("float64",)),
    Case("tucker_batch asi", "regular batch", calls.batched("asi"), ("complex64",)),
    Case("hosvd", "exact", calls.at_rank("hosvd"), ("complex128",)),
]


def checks(backend: Backend) -> Iterator[dict[str, Any]]:
    """One row for each case and dtype, the default call first."""
    for case in JAX_CASES if backend.name == "jax" else CASES:
        if case.needs not in (None, backend.name):
            continue
        for dtype in case.dtypes:
            row = {"backend": backend.name, "device": backend.device, "dtype": dtype}
            row |= {"problem": case.problem, "method": case.method}
            try:
                yield row | _measured(case, _trial(backend, case.problem, np.dtype(dtype)))
            except calls.MissingExtraError:
                break
            except Exception as error:  # whatever the library raises belongs in the report
                yield row | {"right": False, "failure": f"{type(error).__name__}: {error}"}


def _trial(backend: Backend, problem: str, dtype: np.dtype[Any]) -> Trial:
    steep = epsilon(dtype) ** np.array([0, 0.25, 0.55, 0.75, 0.8])
    special = {
        "ill-conditioned": [steep],
        "batch": [*[WEIGHTS] * (ITEMS - 1), steep],
        "regular batch": [WEIGHTS] * ITEMS,
        "exact": [(*WEIGHTS[:RANK], 0, 0)],
    }
    weights, rng = np.array(special.get(problem, [WEIGHTS])), np.random.default_rng(0)
    bases = [_bases(rng, problem, (len(weights), n, len(WEIGHTS)), dtype) for n in SHAPES[problem]]
    tensors = np.einsum("br,bir,bjr,bkr->bijk", weights, *bases, optimize="greedy")
    tensors = np.ascontiguousarray(tensors, dtype)
    best = np.linalg.norm(weights[:, RANK:], axis=1) / np.linalg.norm(weights, axis=1)
    host = tensors if len(tensors) > 1 else tensors[0]
    return Trial(backend, host, backend.asarray(host, dtype), best)


def _bases(
    rng: np.random.Generator, problem: str, shape: tuple[int, int, int], dtype: np.dtype[Any]
) -> NDArray[Any]:
    """Orthonormal columns. Those that share no row can be sparse, or non-negative."""
    draw: Any = rng.standard_normal(shape)
    draw = draw + 1j * rng.standard_normal(shape) if dtype.kind == "c" else draw
    if problem not in ("sparse", "non-negative"):
        return np.linalg.qr(draw)[0]
    _, size, terms = shape
    draw = draw if problem == "sparse" else 1 + abs(draw)
    draw *= np.arange(size)[:, None] % terms == np.arange(terms)
    unit: NDArray[Any] = draw / np.linalg.norm(draw, axis=1, keepdims=True)
    return unit


def _measured(case: Case, trial: Trial) -> dict[str, Any]:
    backend, eps = trial.backend, epsilon(trial.host.dtype)
    with peak_memory(backend) as peak:
        began = time.perf_counter()
        answer = case.call(trial)
        factors = [backend.to_numpy(factor) for factor in answer.orthonormal]  # this waits
        seconds = time.perf_counter() - began
    wide = np.result_type(trial.host, np.float64)
    tensors = trial.host.astype(wide).reshape(len(trial.best), -1)
    misfit = tensors - answer.model().reshape(tensors.shape)
    errors = np.linalg.norm(misfit, axis=1) / np.linalg.norm(tensors, axis=1)
    grams = (adjoint(factor) @ factor.astype(wide) for factor in factors)
    drift = max((float(abs(gram - np.eye(gram.shape[-1])).max()) for gram in grams), default=0.0)

    misses = np.maximum(errors - trial.best, 0) if answer.is_bound else abs(errors - trial.best)
    if answer.reported is not None:
        misses = np.maximum(misses, abs(errors - answer.reported))
    misses /= 1e-3 * trial.best + answer.slack * eps
    worst = int(np.argmax(misses))
    return {
        "error": float(errors[worst]),
        "expected": float(trial.best[worst]),
        "orthonormality": drift,
        "seconds": seconds,
        "peak_bytes": peak[0],
        "tensor_bytes": trial.host.nbytes,
        "right": bool(misses[worst] <= 1 and drift <= 100 * eps),
    }
