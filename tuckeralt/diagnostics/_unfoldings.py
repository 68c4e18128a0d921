"""The singular values of a tensor's unfoldings."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.linalg import epsilon, fibres
from .._base.tracing import not_compiled
from .._core.spectrum import Spectrum
from .._inspection.filling import filled_by_signal
from .._inspection.subproblems import along
from .._sharded.collective import collective
from .._tensors.base import Reduction
from .._tensors.blocks import Region
from .._tensors.matrices import unfolding
from .._tensors.sparse_matrix import SparseMatrix


@not_compiled
@collective
def unfolding_norm_estimate(tensor: Array, mode: int) -> float:
    """Bound the largest singular value of an unfolding from above, in one pass over the tensor.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tuckeralt.tucker` takes, but with no missing values.
    mode : int
        The mode whose index numbers the rows of the unfolding.

    Returns
    -------
    float
        The geometric mean of the unfolding's 1-norm and ∞-norm.

    Examples
    --------
    >>> unfolding_norm_estimate(np.ones((2, 3, 6)), 0)
    6.0
    """
    with along(tensor, mode) as (whole, mode):
        if isinstance(matrix := whole.unfolded(mode), SparseMatrix):
            column, rows = abs(matrix.on_host).sum(0).max(), abs(matrix.on_host).sum(1)
        else:
            column, rows = whole.reduce(Reduction(partial(_sums, mode), _joint_sums, [mode]))
        return float(np.ldexp(np.sqrt(column * rows.max()), -whole.exponent))


@not_compiled
@collective
def singular_values(tensor: Array, mode: int, *, mask: Array | None = None) -> NDArray[np.float64]:
    """Compute the singular values of an unfolding. They show what rank its mode needs.

    Parameters
    ----------
    tensor : array of order 2 or more
        Of any kind that `tuckeralt.tucker` takes.
    mode : int
        The mode whose index numbers the rows of the unfolding.
    mask : array of bool, optional
        True where an entry is observed. The others are filled in from the components that stand
        above the noise, as for ``rank="auto"``. A NumPy masked array brings its own mask.

    Returns
    -------
    numpy.ndarray
        All the singular values, from the largest down.

    Examples
    --------
    >>> singular_values(np.ones((2, 3, 6)), 0).round(6)
    array([6., 0.])
    """
    with along(filled_by_signal(tensor, mask), mode) as (whole, mode):
        squares = Spectrum.of(unfolding(whole, mode), precise=False, count=1).on_host()
        if squares[-1] < epsilon(whole.dtype) ** 0.5 * squares[0]:
            squares = Spectrum.of(unfolding(whole, mode), precise=True).on_host()
        zeros = min(whole.shape[mode], whole.size // whole.shape[mode]) - len(squares)
        return np.pad(np.ldexp(np.sqrt(squares), -whole.exponent), (0, zeros))


def _sums(mode: int, backend: Backend, block: Array, _: Region) -> tuple[float, NDArray[Any]]:
    sizes = backend.asarray(abs(fibres(backend, block, mode)), np.float64)
    return backend.to_numpy(sizes.sum(0)).max(), backend.to_numpy(sizes.sum(1))


def _joint_sums(_: Backend, first: Any, second: Any) -> tuple[float, NDArray[Any]]:
    return max(first[0], second[0]), first[1] + second[1]
