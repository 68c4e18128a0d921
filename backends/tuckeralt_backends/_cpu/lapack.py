"""Dense routines for NumPy arrays, where NumPy's own call is slower.

Like NumPy's, the factorisations work in double precision. On a small matrix, NumPy's checks take
longer than LAPACK does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import lapack

from .threads import in_worker

PARTIAL_SIDE = {"f": 26, "c": 14}  # from here on, computing only the wanted vectors saves time
WORKSPACE = 128  # columns: enough for LAPACK's blocked code
CHOLESKY_ENTRIES = 2**10  # from here on, Cholesky-QR is faster than Householder's
CHOLESKY_CONDITION = 1e5  # twice over, it is accurate up to this condition number

_REAL = lapack.dsyev, lapack.dgeqrf, lapack.dorgqr, lapack.dpotrf, lapack.dtrtri
_COMPLEX = lapack.zheev, lapack.zgeqrf, lapack.zungqr, lapack.zpotrf, lapack.ztrtri
_ROUTINES = {"f": _REAL, "c": _COMPLEX}
_TRIDIAGONAL = {"f": (lapack.dsytrd, lapack.dormqr), "c": (lapack.zhetrd, lapack.zunmqr)}


def eigh(matrix: NDArray[Any], count: int) -> Sequence[Any]:
    """All eigenvalues, descending, and the first `count` eigenvectors."""
    if matrix.ndim > 2:
        values, vectors = np.linalg.eigh(matrix)
    elif len(matrix) >= PARTIAL_SIDE[matrix.dtype.kind]:
        values, vectors = _top_eigenvectors(matrix, count)
    else:
        values, vectors, failed = _ROUTINES[matrix.dtype.kind][0](matrix, 1, 1)
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if matrix.dtype.char in "fF":
        values = values.astype(np.float32)
    return values[..., ::-1], vectors[..., : -count - 1 : -1].astype(matrix.dtype, "C")


def _top_eigenvectors(matrix: NDArray[Any], count: int) -> Sequence[Any]:
    """The steps of LAPACK's divide and conquer driver, ascending as it has them.

    Its last step, the costliest for complex matrices, is taken on the wanted vectors only.
    """
    double = matrix.astype(np.result_type(matrix, np.float64), order="F")
    reduce, reflect = _TRIDIAGONAL[matrix.dtype.kind]
    work = WORKSPACE * len(matrix)
    reflectors, diagonal, below, scales, _ = reduce(double, lower=1, lwork=work, overwrite_a=1)
    values, vectors, failed = lapack.dstevd(diagonal, below)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    top = vectors[:, -count:].astype(double.dtype)
    top[1:] = reflect("L", "N", reflectors[1:, :-1], scales, top[1:], work)[0]
    return values, top


def svd(matrix: NDArray[Any]) -> tuple[Any, Any, Any]:
    """The thin SVD of one matrix in double precision."""
    routine = lapack.zgesdd if matrix.dtype.kind == "c" else lapack.dgesdd
    left, values, right, failed = routine(matrix, 1, 0)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return left, values, right


def orthonormal(matrix: NDArray[Any]) -> Any:
    """The Q of one matrix that is not wide."""
    basis = _cholesky_qr(matrix) if matrix.size >= CHOLESKY_ENTRIES else None
    if basis is None:
        _, factorise, expand, _, _ = _ROUTINES[matrix.dtype.kind]
        work = WORKSPACE * matrix.shape[1]
        reflectors, scales, _, _ = factorise(matrix, work)
        basis = expand(reflectors, scales, work, 1)[0]
    return basis if basis.dtype == matrix.dtype else basis.astype(matrix.dtype)


def _cholesky_qr(matrix: NDArray[Any]) -> Any:
    """None if the columns are too nearly dependent for it."""
    *_, cholesky, invert = _ROUTINES[matrix.dtype.kind]
    if matrix.dtype.char in "fF":
        matrix = matrix.astype(np.result_type(matrix, np.float64))
    for _ in range(2):
        # On one real array, NumPy would take the symmetric update, which is slower when narrow.
        squares = np.conjugate(matrix).T.dot(matrix)
        triangle, failed = cholesky(squares)
        if failed:
            return None
        inverse = invert(triangle)[0]
        # The mean of σ⁻² for columns of unit norm, which is 1 if they are orthogonal.
        spread = np.vdot(inverse, squares.diagonal()[:, None] * inverse).real / len(inverse)
        if not spread * len(inverse) < CHOLESKY_CONDITION**2:
            return None
        matrix = matrix.dot(inverse)
        if spread < 4:  # it has lost next to nothing
            break
    return matrix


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


def tiled_gram(matrix: NDArray[Any], width: int) -> Any:
    """matrix @ matrixᴴ as a sum over tiles of `width` columns."""
    rows, whole = len(matrix), matrix.shape[1] - matrix.shape[1] % width
    tiles, rest = matrix[:, :whole].reshape(rows, -1, width).swapaxes(0, 1), matrix[:, whole:]
    return narrow_gram(tiles).sum(0) + rest @ rest.conj().T


def narrow_gram(matrix: NDArray[Any]) -> Any:
    """matrix @ matrixᴴ by halves. Whole, NumPy would take the symmetric update, which is slower."""
    other, half = matrix.conj().swapaxes(-1, -2), matrix.shape[-2] // 2
    return np.concatenate([matrix[..., :half, :] @ other, matrix[..., half:, :] @ other], -2)
