"""Products with a sparse matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ._cpu.kernels import kernels

SPARSE_THREAD_WORK = 2**20  # multiply-adds that repay a thread


class Indices(Protocol):
    """Where the entries of a sparse matrix are: row i has `columns[starts[i]:starts[i + 1]]`."""

    @property
    def starts(self) -> NDArray[Any]: ...

    @property
    def columns(self) -> NDArray[Any]: ...

    @property
    def height(self) -> int: ...

    @property
    def kept(self) -> dict[Any, Any]:
        """What a back end has made of them."""


def is_canonical(pattern: Indices) -> bool:
    """Whether the columns of each row are sorted and distinct, as the GPU libraries require."""
    falls = np.flatnonzero(np.diff(pattern.columns) <= 0) + 1
    return bool(np.isin(falls, pattern.starts).all())


def on_host(
    pattern: Indices,
    weights: NDArray[Any],
    dense: NDArray[Any],
    workers: int,
    each: Callable[[Any, Sequence[Any]], Any],
) -> NDArray[Any]:
    """`Backend.sparse_product` on the CPU, in parts that `each` may share among threads."""
    indices = np.result_type(pattern.starts, pattern.columns)
    starts, columns = (np.asarray(x, indices) for x in (pattern.starts, pattern.columns))
    out: NDArray[Any] | None = kernels.sparse_product(starts, columns, weights, dense, workers)
    return _by_scipy(pattern, weights, dense, workers, each) if out is None else out


def _by_scipy(
    pattern: Indices,
    weights: NDArray[Any],
    dense: NDArray[Any],
    workers: int,
    each: Callable[[Any, Sequence[Any]], Any],
) -> NDArray[Any]:
    from scipy.sparse import csr_array

    count, dense = weights.shape[1], np.ascontiguousarray(dense)
    out = np.zeros((pattern.height, count, dense.shape[1]), np.result_type(weights, dense))
    workers = workers if weights.size * dense.shape[1] >= SPARSE_THREAD_WORK else 1
    shares = np.linspace(0, len(weights), workers + 1)[1:-1]
    bands = pairwise([0, *np.searchsorted(pattern.starts, shares).tolist(), pattern.height])

    def fill(band: tuple[int, int]) -> None:
        top, bottom = band
        starts = pattern.starts[top : bottom + 1]
        part, series = slice(starts[0], starts[-1]), weights[starts[0] : starts[-1]].T
        indices = pattern.columns[part], starts - starts[0]
        matrix = csr_array((series[0], *indices), shape=(bottom - top, len(dense)))
        for index in range(count):
            matrix.data = np.ascontiguousarray(series[index])
            out[top:bottom, index] = matrix @ dense

    each(fill, [band for band in bands if band[0] < band[1]])
    return out
