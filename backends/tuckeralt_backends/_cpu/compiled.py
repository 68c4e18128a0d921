"""The mode product of a large tensor in host memory, by a compiled kernel where one pays."""

from __future__ import annotations

import os
import threading
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layout import ROWS, Kernel, Layout
from .threads import parallel_map, safe_to_fork, split

MIN_BYTES = 2**26  # a smaller tensor does not repay the tens of milliseconds of compiling
FEW_PASSES_BYTES = 2**30  # and a call of two or three passes repays it only from here
MIN_COMPILED_SLAB_BYTES = 2**22  # but many slabs of one shape do
MAX_RANK = 32  # with more rows, BLAS repays its copy
MAX_WEIGHT_BYTES = 2**23  # along the last mode, the weights must stay in cache
compiling = threading.Lock()
safe_to_fork(compiling)


def compiled_product(
    stack: NDArray[Any], matrix: NDArray[Any], workers: int, in_slabs: bool = False
) -> NDArray[Any] | None:
    """`matrix` times each matrix of a (left, n, right) stack, or None to leave it to BLAS."""
    if not (
        stack.nbytes >= (MIN_COMPILED_SLAB_BYTES if in_slabs else MIN_BYTES)
        and (stack.ndim, matrix.ndim) == (3, 2)
        and stack.shape[1] == matrix.shape[1]
        and 0 < len(matrix) <= MAX_RANK
        and stack.dtype == matrix.dtype
        and stack.dtype.char in "fdFD"
        and stack.dtype.isnative
        and stack.flags.c_contiguous
        and stack.flags.aligned
        and may_compile()
    ):
        return None
    (left, size, right), rank = stack.shape, len(matrix)
    real = stack.real.dtype
    parts, lanes = stack.itemsize // real.itemsize, vector_bytes() // real.itemsize
    out = np.empty((left, rank, right), stack.dtype)
    if right * parts >= 2 * lanes:
        layout = Layout(rank, size, right * parts, parts, real.itemsize, lanes)
        weights, units = np.ascontiguousarray(matrix.T), left * layout.panels
    else:  # too few columns for a vector: take each matrix of the stack as one row
        group, units = right * parts, left // ROWS
        layout = Layout(rank * group, size * group, 1, 1, real.itemsize, lanes)
        weight_bytes = layout.rank * layout.size * real.itemsize
        if not units or layout.rank > 2 * MAX_RANK or weight_bytes > MAX_WEIGHT_BYTES:
            return None
        weights = np.pad(_real_weights(matrix, right), [(0, 0), (0, -layout.rank % lanes)])
        weights = np.ascontiguousarray(weights)
        np.matmul(matrix, stack[units * ROWS :], out=out[units * ROWS :])
    with compiling:
        kernel = _kernel(layout)

    def multiply(share: slice) -> None:
        scratch = np.empty(rank * (layout.panel_strips + 1) * layout.strip + 2 * lanes, real)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % (layout.strip * real.itemsize)
        pointers = stack.ctypes.data, weights.ctypes.data, out.ctypes.data, aligned
        kernel(*pointers, share.start, share.stop - share.start)

    workers = max(1, workers - in_slabs)  # the reader needs a core too
    shares = split(units, 8 * workers - 7)  # small ones even out a busy core
    parallel_map(multiply, shares, workers)
    return out


def _real_weights(matrix: NDArray[Any], right: int) -> NDArray[Any]:
    """The real matrix that multiplies an n × right matrix, read as a row of reals."""
    weights = np.ascontiguousarray(np.kron(matrix.T, np.eye(right, dtype=matrix.dtype)))
    if not np.iscomplexobj(weights):
        return weights
    return (
        np.stack([weights, 1j * weights], 1).view(weights.real.dtype).reshape(2 * len(weights), -1)
    )


def may_compile() -> bool:
    return os.environ.get("TUCKERALT_COMPILE") != "0" and bool(vector_bytes())


@cache
def vector_bytes() -> int:
    """The width of this processor's vectors, or 0 if we do not compile for it."""
    try:
        from llvmlite import binding

        binding.check_jit_execution()
        features = binding.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError):
        return 0
    if not (features.get("avx2") and features.get("fma")):
        return 0
    return 64 if features.get("avx512f") else 32


@lru_cache(maxsize=64)
def _kernel(layout: Layout) -> Kernel:
    from .codegen import compile_kernel

    return compile_kernel(layout)
