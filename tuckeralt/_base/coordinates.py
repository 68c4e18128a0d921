"""Entries that are given by their coordinates, in our own type or in another library's."""

from __future__ import annotations

import operator
import sys
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend, get_backend

from .arrays import held, to_host, with_masks, working_dtype
from .tracing import not_compiled
from .warn import warn

Coords = NDArray[np.int64]
"""order × count."""


class SparseTensor:
    """A tensor that is zero except at some listed entries.

    If the entries that are not listed are unknown rather than zero, use `complete` instead.

    Parameters
    ----------
    coords : array of int, shape (order, count)
        The indices of each entry, counted from 0. The values of repeated coordinates add up.
    values : array, shape (count,)
        Decompositions run in the library, and on the device, that holds these. The masked
        entries of a NumPy masked array are left out, with a warning, and so count as zeros.
    shape : sequence of int, optional
        By default, the smallest that holds the coordinates.

    Attributes
    ----------
    coords : numpy.ndarray of int64, shape (order, nnz)
        Sorted, and each only once. Read-only.
    values : numpy.ndarray, shape (nnz,)
        Read-only.
    shape : tuple of int
        The size of each mode.

    Raises
    ------
    ValueError
        If an index lies outside the shape, or a value is NaN or infinite.

    Examples
    --------
    >>> SparseTensor([[0, 2, 2], [1, 0, 0]], [1.0, 2.0, 3.0]).to_tensor()
    array([[0., 1.],
           [0., 0.],
           [5., 0.]])
    """

    @not_compiled
    def __init__(self, coords: Any, values: Array, shape: Sequence[int] | None = None) -> None:
        values = with_masks(values, "values")
        masked = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
        values = values if masked is None else values.filled(0)
        holder, coords, values, self.shape = listed(coords, values, shape)
        if masked is not None:
            warn(
                f"{masked.sum():,} of the values are masked. They are left out, so they count as "
                "zeros. If they are unknown, call complete(coords, values, rank) instead."
            )
            coords, values = coords[:, ~masked], values[~masked]
        self._home = holder if holder.name != "numpy" else None
        order = sorting(coords, self.shape)
        coords, values = coords[:, order], values[order]
        if len(firsts := np.flatnonzero(changes(coords))) < len(values):
            sums = np.add.reduceat(values, firsts, dtype=np.result_type(values, np.float64))
            coords, values = coords[:, firsts], sums.astype(values.dtype, copy=False)
        self.coords: Coords = np.ascontiguousarray(coords)
        self.values: NDArray[Any] = values
        self.coords.flags.writeable = self.values.flags.writeable = False

    @property
    def ndim(self) -> int:
        """The order of the tensor."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of `values`."""
        return self.values.dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.values)

    @not_compiled
    def to_tensor(self) -> NDArray[Any]:
        """Form the dense tensor.

        Returns
        -------
        numpy.ndarray
            Of shape `shape`, with zeros where no entry is listed.
        """
        dense = np.zeros(self.shape, self.dtype)
        dense[tuple(self.coords)] = self.values
        return dense

    def __repr__(self) -> str:
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"


def as_sparse(value: Any) -> SparseTensor | None:
    """Any library's sparse tensor as ours. None for anything else."""
    if isinstance(value, SparseTensor | np.ndarray):
        return value if isinstance(value, SparseTensor) else None
    module = type(value).__module__.split(".")
    if module[0] == "pyttb" and type(value).__name__ == "sptensor":
        coords = np.reshape(value.subs, (-1, len(value.shape))).T
        return SparseTensor(coords, np.ravel(value.vals), value.shape)
    if module[:2] == ["scipy", "sparse"]:
        return SparseTensor((value := value.tocoo()).coords, value.data, value.shape)
    if module[0] == "sparse":
        require_zero_fill((value := value.asformat("coo")).fill_value)
        return SparseTensor(value.coords, value.data, value.shape)
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor) and "sparse" in str(value.layout):
        if (value := value.detach().to_sparse_coo()).dense_dim():
            raise TypeError("the sparse tensor has dense modes; make every mode sparse")
        # Not coalesced, since PyTorch would add repeated entries in their own precision.
        return SparseTensor(value._indices(), value._values(), value.shape)
    return None


def require_zero_fill(fill_value: Any) -> None:
    """Pydata's sparse arrays can give their absent entries another value than zero."""
    if fill_value != 0:
        raise ValueError(
            f"the tensor is filled with {fill_value}, not 0. If its absent "
            "entries are unknown, call complete(tensor.coords, tensor.data, rank)."
        )


def backend_of(tensor: SparseTensor) -> Backend:
    return tensor._home or get_backend("numpy")


def listed(coords: Any, values: Any, shape: Any) -> tuple[Backend, Coords, Any, tuple[int, ...]]:
    """Checked entries on the host, after the back end that held the values."""
    holder, values = held(values, "values")
    values = holder.to_numpy(values).astype(
        working_dtype(holder.dtype(values), "values"), copy=False
    )
    if shape is not None:
        try:
            shape = tuple(map(operator.index, shape))
        except TypeError:
            raise TypeError(f"shape must be a sequence of integers; got {shape!r}") from None
    coords = checked_coords(coords, shape)
    if values.shape != coords.shape[1:]:
        raise ValueError(
            f"coords must be order × count, with one value for each column; got coords of shape "
            f"{coords.shape} and values of shape {values.shape}"
        )
    if not (finite := np.isfinite(values)).all():
        first = int(np.argmin(finite))
        where = tuple(coords[:, first].tolist())
        raise ValueError(f"the value at {where} is {values[first]}; NaN and infinity are not taken")
    if shape is None and not len(values):
        raise ValueError("with no entries, the shape must be given")
    return holder, coords, values, shape or tuple((coords.max(1) + 1).tolist())


def checked_coords(value: Any, shape: Sequence[int] | None) -> Coords:
    if any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value])):
        raise ValueError("coords has masked indices; leave those entries out")
    if isinstance(value, list | tuple) and all(hasattr(row, "shape") for row in value):
        value = [to_host(row, "coords") for row in value]
    given = to_host(value, "coords")
    if given.ndim != 2 or (shape is not None and len(given) != len(shape)):
        order = "order" if shape is None else len(shape)
        raise ValueError(f"coords must be {order} × count; its shape is {given.shape}")
    if given.size and given.dtype.kind not in "iu":
        raise TypeError(f"coords must hold integers; its dtype is {given.dtype}")
    for mode, row in enumerate(given if given.size else ()):
        size = 2**63 - 1 if shape is None else shape[mode]
        if not 0 <= (least := int(row.min())) <= (most := int(row.max())) < size:
            limit = "counted from 0" if shape is None else f"of size {size}"
            raise ValueError(
                f"index {least if least < 0 else most} is outside mode {mode}, {limit}"
            )
    return np.asarray(given, np.int64)


def sorting(coords: Coords, sizes: Sequence[int]) -> NDArray[np.intp]:
    """The order that sorts the columns, with the first row the most significant."""
    if not 0 < prod(sizes) < 2**63 or len(sizes) > 32:
        return np.lexsort(coords[::-1])
    return np.argsort(np.ravel_multi_index(tuple(coords), sizes))


def changes(coords: Coords) -> NDArray[np.bool_]:
    """Whether each column differs from the one before."""
    fresh = np.ones(coords.shape[1], bool)
    fresh[1:] = (coords[:, 1:] != coords[:, :-1]).any(0)
    return fresh
