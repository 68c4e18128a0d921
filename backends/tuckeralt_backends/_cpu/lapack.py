"""Dense routines for NumPy arrays, where NumPy's own call is slower or can fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .threads import in_worker

PARTIAL_SIDE = 128  # from here on, computing only the wanted eigenvectors saves time
WORKSPACE = 128  # columns: enough for LAPACK's blocked code


def eigh(matrix: NDArray[Any], count: int) -> Sequence[Any]:
    """All eigenvalues, descending, and the first `count` eigenvectors.

    These are the steps of LAPACK's divide and conquer driver, but its last and, for complex
    matrices, dearest step is taken on the wanted vectors only.
    """
    size = matrix.shape[-1]
    if matrix.ndim > 2 or size < PARTIAL_SIDE or 2 * count > size:
        values, vectors = np.linalg.eigh(matrix)
        return values[..., ::-1], np.ascontiguousarray(vectors[..., ::-1][..., :count])
    double = matrix.astype(np.result_type(matrix, np.float64), order="F")  # as NumPy does
    names = ("hetrd", "unmqr") if np.iscomplexobj(matrix) else ("sytrd", "ormqr")
    reduce, reflect = scipy.linalg.get_lapack_funcs(names, [double])
    work = WORKSPACE * size
    reflectors, diagonal, below, scales, _ = reduce(double, lower=1, lwork=work, overwrite_a=1)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, below, lapack_driver="stevd")
    top = vectors[:, ::-1][:, :count].astype(double.dtype)
    top[1:] = reflect("L", "N", reflectors[1:, :-1], scales, top[1:], work)[0]
    return values[::-1].astype(matrix.real.dtype), top.astype(matrix.dtype, order="C")


def gram(matrix: NDArray[Any]) -> Any:
    """matrix @ matrixᴴ by a symmetric rank-k update, which NumPy has for real matrices only."""
    if not np.iscomplexobj(matrix):
        return matrix @ matrix.T
    if not in_worker():  # SciPy has it, but holds the interpreter's lock
        herk = scipy.linalg.get_blas_funcs("herk", [matrix])
        is_c = matrix.flags.c_contiguous
        half = herk(1.0, matrix.T, trans=2).T if is_c else herk(1.0, matrix)
        full = half + half.conj().T
        np.fill_diagonal(full, half.diagonal())
        return full
    n = len(matrix)
    parts = np.concatenate([matrix.real, matrix.imag])
    blocks = parts @ parts.T
    return (blocks[:n, :n] + blocks[n:, n:]) + 1j * (blocks[n:, :n] - blocks[:n, n:])
