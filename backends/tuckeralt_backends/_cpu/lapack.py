"""Factorisations of NumPy arrays, where NumPy's own call is slower.

Like NumPy's, the factorisations work in double precision. On a small matrix, NumPy's checks take
longer than LAPACK does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

WORKSPACE = 128  # columns: enough for LAPACK's blocked code

_ROUTINES = {
    "f": (lapack.dsyevd, lapack.dgeqrf, lapack.dorgqr),
    "c": (lapack.zheevd, lapack.zgeqrf, lapack.zungqr),
}


def eigh(matrix: NDArray[Any], count: int) -> Sequence[Any]:
    """All eigenvalues, descending, and the first `count` eigenvectors."""
    if matrix.ndim > 2:
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors, failed = _ROUTINES[matrix.dtype.kind][0](matrix, 1, 1)
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if matrix.dtype.char in "fF":
        values = values.astype(np.float32)
    return values[..., ::-1], vectors[..., : -count - 1 : -1].astype(matrix.dtype, "C")


def svd(matrix: NDArray[Any]) -> tuple[Any, Any, Any]:
    """The thin SVD of one matrix in double precision."""
    routine = lapack.zgesdd if matrix.dtype.kind == "c" else lapack.dgesdd
    left, values, right, failed = routine(matrix, 1, 0)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return left, values, right


def orthonormal(matrix: NDArray[Any]) -> Any:
    """The Q of one matrix that is not wide."""
    _, factorise, expand = _ROUTINES[matrix.dtype.kind]
    work = WORKSPACE * matrix.shape[1]
    reflectors, scales, _, _ = factorise(matrix, work)
    return expand(reflectors, scales, work, 1)[0].astype(matrix.dtype, copy=False)
