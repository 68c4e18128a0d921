"""Problems whose best error is known, and what a back end makes of them."""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from tuckeralt_backends import Backend

from .._api import calls
from .._api.batch import tucker_batch
from .._base.linalg import adjoint, epsilon

SIDE, RANK, ITEMS = 24, 3, 4
DTYPES = "float32", "float64", "complex64", "complex128"


def checks(backend: Backend) -> Iterator[dict[str, Any]]:
    """One row for each dtype, problem and method."""
    for dtype, method in product(map(np.dtype, DTYPES), ("hooi", "asi")):
        plain = [1, 0.8, 0.6, 0.2, 0.1]
        steep = epsilon(dtype) ** np.array([0, 0.25, 0.55, 0.75, 0.8])
        problems = {
            "plain": [plain],
            "ill-conditioned": [steep],
            "batch": [*[plain] * ITEMS, steep],
        }
        for problem, weights in problems.items():
            row = {"backend": backend.name, "device": backend.device, "dtype": dtype.name}
            row |= {"problem": problem, "method": method}
            try:
                yield row | _measured(backend, method, np.array(weights), dtype)
            except Exception as error:  # whatever the library raises belongs in the report
                yield row | {"right": False, "failure": f"{type(error).__name__}: {error}"}


def _measured(backend: Backend, method: str, weights: Any, dtype: np.dtype[Any]) -> dict[str, Any]:
    """Sums of weighted orthonormal rank-1 terms. The best model keeps the heaviest."""
    draws = np.random.default_rng(0).standard_normal((2, 3, len(weights), SIDE, weights.shape[1]))
    bases = np.linalg.qr(draws[0] + 1j * draws[1] if dtype.kind == "c" else draws[0])[0]
    tensors = np.einsum("br,bir,bjr,bkr->bijk", weights, *bases).astype(dtype)
    norms = np.linalg.norm(weights, axis=1)
    expected, began = np.linalg.norm(weights[:, RANK:], axis=1) / norms, time.perf_counter()
    common: dict[str, Any] = {"tol": 0, "max_sweeps": 3, "backend": backend}
    if len(tensors) > 1:
        result: Any = tucker_batch(tensors, RANK, method=method, **common)  # type: ignore[arg-type]
    else:
        result = getattr(calls, method)(tensors[0], RANK, **common)
    core, *factors = (
        backend.to_numpy(x).astype(bases.dtype) for x in [result.core, *result.factors]
    )
    seconds = time.perf_counter() - began

    model = np.einsum("...pqr,...ip,...jq,...kr->...ijk", core, *factors, optimize=True)
    errors = np.linalg.norm((tensors - model).reshape(len(tensors), -1), axis=1) / norms
    drift = max(float(abs(adjoint(f) @ f - np.eye(RANK)).max()) for f in factors)
    misses = np.maximum(abs(errors - expected), abs(errors - result.relative_error))
    misses /= 1e-3 * expected + 20 * epsilon(dtype)
    worst = int(np.argmax(misses))
    return {
        "error": float(errors[worst]),
        "expected": float(expected[worst]),
        "orthonormality": drift,
        "seconds": seconds,
        "right": bool(misses[worst] <= 1 and drift <= 100 * epsilon(dtype)),
    }
