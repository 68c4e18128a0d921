"""Factorisations on the host that do not fail, for a matrix on which a library's own has.

Fast solvers stumble on entries near the underflow. Those are far below the rounding of the
largest entry, so they are dropped. QR iteration converges where divide and conquer may not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg

from ._protocol import Array, Backend

Method = TypeVar("Method", bound=Callable[..., Any])
NEGLIGIBLE = 1e-40  # of the largest entry


def _svd(matrix: Any, scale: float) -> list[Any]:
    left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return [left, values * scale, right]


def _eigh(matrix: Any, scale: float, count: int) -> list[Any]:
    values, vectors = scipy.linalg.eigh(matrix, driver="ev")
    return [values[::-1] * scale, vectors[:, ::-1][:, :count]]


def _qr(matrix: Any, scale: float) -> list[Any]:
    basis, triangle = np.linalg.qr(matrix)
    return [basis, triangle * scale]


_ON_HOST: dict[str, Callable[..., list[Any]]] = {"svd": _svd, "eigh": _eigh, "qr": _qr}


def with_host_fallback(*failures: type[Exception]) -> Callable[[Method], Method]:
    """Decorates a back end's `svd`, `eigh` or `qr`, which raises one of `failures` on failing."""

    caught: tuple[type[Exception], ...] = np.linalg.LinAlgError, *failures

    def decorate(method: Method) -> Method:
        @wraps(method)
        def attempt(backend: Backend, matrix: Array, *rest: Any, **named: Any) -> Any:
            try:
                return method(backend, matrix, *rest, **named)
            except caught:
                routine = _ON_HOST[method.__name__.lstrip("_")]
                return _on_host(backend, routine, matrix, *rest, *named.values())

        return cast(Method, attempt)

    return decorate


def _on_host(backend: Backend, routine: Callable[..., list[Any]], matrix: Array, *rest: Any) -> Any:
    dtype, solved = backend.dtype(matrix), []
    host = backend.to_numpy(matrix).astype(np.result_type(dtype, np.float64))
    if not np.isfinite(host).all():
        raise FloatingPointError(f"a product on {backend.device} gave NaN or infinity")
    for item in host.reshape(-1, *host.shape[-2:]):
        scale = max(float(abs(item).max()), 1e-290)
        solved.append(
            routine(np.where(abs(item) < NEGLIGIBLE * scale, 0, item / scale), scale, *rest)
        )
    parts = [
        np.reshape(part, (*host.shape[:-2], *part[0].shape)) for part in zip(*solved, strict=True)
    ]
    real = np.finfo(dtype).dtype
    return tuple(backend.asarray(p, dtype if p.dtype.kind == "c" else real) for p in parts)
