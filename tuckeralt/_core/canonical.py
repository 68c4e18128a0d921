"""The one form of a model, among all rotations of its factors, that a result has."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import on_host_if_small, verify_orthonormal

from .._base.items import any_of
from .._base.linalg import Factors, adjoint, epsilon
from .._tensors.matrices import StoredMatrix, StoredUnfolding
from .loop import Fit
from .spectrum import Spectrum

KEPT_ROWS = 1024  # for a small factor, making the tilt takes as long as using it


def canonical_fit(fit: Fit, modes: Collection[int], measured_on: Any = None) -> Fit:
    """The fit with `canonical` factors, and with its error on its tensor or on other data."""
    tensor = fit.tensor
    core, factors, weakest = canonical(
        tensor.backend, fit.core, fit.factors, modes, len(tensor.item_shape)
    )
    error = (measured_on or tensor).squared_error(core, factors)
    return fit._replace(core=core, factors=factors, error=error, weakest=weakest)


def canonical(
    backend: Backend, core: Array, factors: Factors, modes: Collection[int], order: int
) -> tuple[Array, Factors, Any]:
    """The same model of this order, with the columns of `modes` rotated, and `Fit.weakest`.

    The core's slices along each mode become orthogonal and fall in norm, and each column's
    largest entry becomes real and positive. A mode of full rank gets its factor here.
    """
    given, dtype = [mode for mode in modes if mode in factors], backend.dtype(core)

    def rotate(worker: Backend, core: Array, *columns: Array) -> tuple[Array, Factors, Any]:
        old, new, core = dict(zip(given, columns, strict=True)), {}, worker.contiguous(core)
        weakest: Any = np.inf
        for mode in modes:
            slices = StoredUnfolding(worker, core, mode, core.ndim - order)
            least, factor = _, rotation = _principal_axes(slices, dtype)
            if mode in old:
                factor = worker.matmul(old[mode], rotation)
                weakest = np.minimum(weakest, abs(least), dtype=np.float64)
            signs = signs_for(worker, factor)
            new[mode] = worker.contiguous(factor * signs)
            core = worker.mode_product(core, adjoint(rotation * signs), mode)
        verify_orthonormal(backend, worker, new.values())
        if worker is backend:
            return worker.contiguous(core), new, weakest
        new = {mode: backend.asarray(factor, dtype) for mode, factor in new.items()}
        return backend.asarray(worker.contiguous(core), dtype), new, weakest

    core, rotated, weakest = on_host_if_small(backend, [core, *map(factors.get, given)], rotate)
    return core, factors | rotated, weakest


def _principal_axes(slices: StoredMatrix, dtype: np.dtype[Any]) -> tuple[Any, Array]:
    """The least squared singular value, on the host, and all left singular vectors."""
    backend, (size, columns) = slices.backend, slices.shape
    if size > columns:
        spectrum = Spectrum.of(slices, True)
        return backend.to_numpy(spectrum.squares).T[-1], spectrum.leading(size)

    def solve(worker: Backend, gram: Array) -> tuple[Any, Array]:
        squares, vectors = worker.eigh(gram, size)
        return worker.to_numpy(squares).T, vectors

    gram: Array = slices.gram_in_double() if (is_single := dtype.char in "fF") else slices.gram()
    squares, vectors = (
        on_host_if_small(backend, [gram], solve) if gram.ndim == 2 else solve(backend, gram)
    )
    if not is_single and any_of(needs_svd := squares[-1] < epsilon(dtype) ** 0.5 * squares[0]):
        return squares[-1], Spectrum.of(slices, needs_svd).leading(size)
    return squares[-1], backend.asarray(vectors, dtype)


def signs_for(backend: Backend, factor: Array) -> Array:
    """What makes each column's largest entry positive. A slight tilt gives ties to the first."""
    size, rank = factor.shape[-2:]
    tilt = (_kept_tilt if size <= KEPT_ROWS else _tilt)(size, backend.dtype(factor))
    rows = (abs(factor) * backend.asarray(tilt, tilt.dtype)).argmax(-2)
    if factor.ndim == 2:
        largest = factor[rows, backend.asarray(np.arange(rank), np.int64)]
    else:
        chosen = backend.asarray(np.arange(size)[:, None], np.int64) == rows[..., None, :]
        largest = (factor * chosen).sum(-2)[..., None, :]
    return abs(largest) / largest


def _tilt(size: int, dtype: np.dtype[Any]) -> Any:
    slope = epsilon(dtype) ** 0.5 / size
    return (1 - slope * np.arange(size)[:, None]).astype(np.finfo(dtype).dtype)


_kept_tilt = lru_cache(16)(_tilt)
