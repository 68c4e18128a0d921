"""Angles between subspaces, and the double-precision copies that they are measured on."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.linalg import svdvals
from numpy.typing import NDArray

from tuckeralt_backends import Array

from .._base.arrays import dtype_of, held, moved, to_host
from .._base.labels import dims_of
from .._base.linalg import aligned
from .._base.tracing import not_compiled
from .._calls import checks
from .._core.subproblem import Subproblem


@not_compiled
def canonical_angles(x: Array, y: Array) -> NDArray[np.float64]:
    """Compute the canonical (principal) angles between two column spaces.

    Each comes from both its sine and its cosine, so tiny angles keep their digits.

    Parameters
    ----------
    x, y : array, shape (n, k)
        Two matrices, each with linearly independent columns. These need not be orthonormal. If both
        have labels, as the factors of `analysis` do, their rows are matched by those.

    Returns
    -------
    numpy.ndarray, shape (k,)
        The angles in radians, from the largest down.

    Examples
    --------
    >>> canonical_angles([[1.0], [0.0]], [[1.0], [1e-12]])
    array([1.e-12])
    """
    first, second = _bases(x, y)
    overlap = first.conj().T @ second
    angles: NDArray[np.float64] = np.arctan2(
        svdvals(second - first @ overlap), svdvals(overlap)[::-1]
    )
    return angles


@not_compiled
def sin_theta(x: Array, y: Array, norm: Literal["fro", "nuc", 2] = "fro") -> float:
    """Compute the distance ‖sin Θ‖ between two column spaces, where Θ holds their angles.

    Parameters
    ----------
    x, y : array, shape (n, k)
        Two matrices, each with linearly independent columns. These need not be orthonormal.
    norm : {"fro", "nuc", 2}
        The Frobenius, the nuclear or the spectral norm.

    Returns
    -------
    float
        The distance, which is 0 if the spaces are the same.

    Examples
    --------
    >>> round(sin_theta([[1.0], [0.0]], [[4.0], [3.0]]), 12)
    0.6
    """
    order = checks.choice(str(norm), "norm", {"fro": 2.0, "nuc": 1.0, "2": np.inf})
    return float(np.linalg.norm(np.sin(canonical_angles(x, y)), order))


@not_compiled
def align(x: Array, y: Array) -> Array:
    """Rotate the columns of one matrix so that they come nearest to those of another.

    Parameters
    ----------
    x : array, shape (n, k)
        The matrix to rotate, with linearly independent columns.
    y : array, shape (n, k)
        The matrix to come near to, likewise.

    Returns
    -------
    array, shape (n, k)
        x Q, where the unitary Q minimises ‖x Q − y‖. It is the polar factor of xᴴ y.

    Examples
    --------
    >>> align(np.array([[-0.6], [-0.8]]), np.array([[1.0], [0.0]])).T
    array([[0.6, 0.8]])
    """
    _bases(x, y := _matched(y, x))
    backend, dtype = held(x)[0], np.result_type(dtype_of(x), dtype_of(y))
    with backend.running():
        return aligned(backend, moved(x, backend, dtype), moved(y, backend, dtype))


def double(value: Array) -> NDArray[Any]:
    array: NDArray[Any] = to_host(value)
    return array.astype(np.result_type(array, np.float64))


def matrices_of(problem: Subproblem) -> tuple[NDArray[Any], NDArray[Any]]:
    with problem.backend.running():  # C may not have been formed yet
        return double(problem.C.array), double(problem.P)


def _matched(y: Any, x: Any) -> Any:
    """`y` with its rows in the order of the labels of `x`, if both have some."""
    if dims_of(x) and dims_of(x)[:1] == dims_of(y)[1:]:
        y = y.T
    ours, theirs = _row_labels(x), _row_labels(y)
    if ours is None or theirs is None or ours.equals(theirs):
        return y
    if not (ours.is_unique and theirs.is_unique):
        raise ValueError("x and y have different labels, and some twice, so no row can be matched")
    if len(odd := ours.symmetric_difference(theirs, sort=False)):
        raise ValueError(
            f"only one of x and y has the label {odd.tolist()[0]!r}. Select the labels that they "
            "share or, to compare them row by row, pass their .values"
        )
    return to_host(y)[theirs.get_indexer(ours)]


def _row_labels(matrix: Any) -> Any:
    """Those of a DataArray or a DataFrame, unless they are the latter's default."""
    if dims := dims_of(matrix):
        return matrix.indexes.get(dims[0])
    if not type(matrix).__module__.startswith("pandas"):
        return None
    is_default = getattr(matrix.index, "step", None) == 1 and matrix.index.start == 0
    return None if is_default else matrix.index


def _bases(x: Array, y: Array) -> list[NDArray[Any]]:
    pair = double(x), double(_matched(y, x))
    if pair[0].shape != pair[1].shape or pair[0].ndim != 2 or not pair[0].size:
        raise ValueError(f"x and y must both be n × k; got {pair[0].shape} and {pair[1].shape}")
    for name, matrix in zip("xy", pair, strict=True):
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise ValueError(f"{name} must be finite, with linearly independent columns")
    return [np.linalg.qr(matrix)[0] for matrix in pair]
