"""The sizes, spectra and slices that reports and plots show. None forms the whole tensor."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, get_backend

from .._base.arrays import dtype_of, to_host
from .._base.coordinates import SparseTensor, as_sparse
from .._base.linalg import multiply
from .._calls.result import TuckerResult
from .subproblems import along

SPARSE_VALUES, SPARSE_SIDE = 16, 128


def stored_bytes(result: TuckerResult) -> int:
    """The size of the file that a result was read from, or else of its core and factors."""
    arrays = [result.core, *result.factors]
    return result._file_bytes or sum(prod(a.shape) for a in arrays) * dtype_of(result.core).itemsize


def tensor_bytes(tensor: Array) -> int:
    """The size of a tensor in its own dtype. A sparse one counts its values and coordinates."""
    if sparse := as_sparse(tensor):
        return sparse.coords.nbytes + sparse.values.nbytes
    itemsize = getattr(tensor, "itemsize", None) or np.dtype(tensor.dtype).itemsize
    return int(prod(tensor.shape) * itemsize)


def size_in_words(before: int, after: int) -> str:
    """Such as "6.5 times smaller" or "1.22 times larger", for two sizes in bytes."""
    ratio = max(before, after) / max(1, min(before, after))
    digits = f"{ratio:.3g}" if ratio < 100 else f"{ratio:,.0f}"
    return f"{digits} times {'larger' if after > before else 'smaller'}"


def orthonormal_core(result: TuckerResult) -> Array:
    """The core that the model would have with orthonormal factors."""
    if not result.non_negative:
        return result.core
    triangles = {m: np.linalg.qr(to_host(f), "r") for m, f in result._by_mode.items()}
    return multiply(get_backend("numpy"), to_host(result.core), triangles)


def errors_by_sweep(result: TuckerResult) -> Any:
    """The relative error after each sweep, with any penalty counted as error before the last."""
    objective, last = np.array(result.history.objective), result.relative_error**2
    if not (len(objective) and 0 < objective[-1] < np.inf):
        return np.full(len(objective), result.relative_error)
    return np.sqrt(np.maximum(last + (1 - last) * (1 - objective / objective[-1]), 0))


def errors_by_rank(result: TuckerResult, mode: int) -> Any:
    """The relative error if only the first 1, 2, … components of one mode were kept.

    Where the result's own error is not known, they are distances from its model.
    """
    core, last = (
        abs(to_host(result.core)).astype(np.float64),
        np.nan_to_num(result.relative_error) ** 2,
    )
    others = tuple(axis for axis in range(core.ndim) if axis != mode)
    weights = np.square(core / (core.max() or 1)).sum(others)
    dropped = np.append(np.cumsum(weights[:0:-1])[::-1], 0) / (weights.sum() or 1)
    return np.sqrt(last + max(0, 1 - last) * dropped)


def leading_values(tensor: SparseTensor, mode: int) -> Any:
    """The largest singular values of a sparse tensor's unfolding."""
    with along(tensor, mode) as (whole, mode):
        return np.ldexp(whole.unfolded(mode).top_squares(SPARSE_VALUES) ** 0.5, -whole.exponent)


def _shown(shape: Sequence[int]) -> list[int]:
    """The two modes of a picture: the first two that are long enough to make one."""
    return sorted(sorted(range(len(shape)), key=lambda mode: -min(shape[mode], 16))[:2])


def dense_slice(result: TuckerResult, tensor: Array) -> tuple[Any, Any, list[str]]:
    """A middle slice of the tensor and of the model, and its index along each mode."""
    shape, shown = result.shape, _shown(result.shape)
    region = tuple(
        slice(0, n) if m in shown else slice(n // 2, n // 2 + 1) for m, n in enumerate(shape)
    )
    sides = [shape[mode] for mode in shown]
    piece = tensor[region]
    piece = np.ma.filled(piece * 1.0, np.nan) if np.ma.is_masked(piece) else piece
    original, model = (to_host(x).reshape(sides) for x in (piece, result.to_tensor(region)))
    return original, model, [":" if m in shown else str(n // 2) for m, n in enumerate(shape)]


def sparse_slice(result: TuckerResult, tensor: SparseTensor) -> tuple[Any, Any, list[str]]:
    """As `dense_slice`, for the slice, rows and columns that have the most nonzeros."""
    shown, coords, values, picks = _shown(tensor.shape), tensor.coords, tensor.values, {}
    for mode in sorted(range(tensor.ndim), key=lambda mode: mode in shown):
        found, counts = np.unique(coords[mode] if len(values) else [0], return_counts=True)
        picks[mode] = np.sort(found[np.argsort(-counts)[: SPARSE_SIDE if mode in shown else 1]])
        inside = np.isin(coords[mode], picks[mode])
        coords, values = coords[:, inside], values[inside]
    original = np.zeros([len(picks[mode]) for mode in shown], values.dtype)
    original[tuple(np.searchsorted(picks[mode], coords[mode]) for mode in shown)] = values
    grid = np.meshgrid(*(picks[mode] for mode in range(tensor.ndim)), indexing="ij")
    model = to_host(result.at(np.reshape(grid, (tensor.ndim, -1)))).reshape(original.shape)
    return original, model, [":" if m in shown else str(picks[m][0]) for m in range(tensor.ndim)]
