"""The result of a batch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.arrays import held, to_host
from .._base.coordinates import checked_coords
from .._base.labels import Dims
from .._base.linalg import multiply
from .._base.tracing import not_compiled
from .._calls import checks
from .._calls.alignment import aligned_fields
from .._calls.moving import arrays_on
from .._calls.pytrees import Pytree
from .._calls.regions import chosen, is_listed, take
from .._calls.result import TuckerResult
from .._saving import archives, saved_batch
from .entries import entries_at
from .histories import Histories, starts_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchResult(Pytree):
    """The decompositions of a batch of tensors, stacked along axis 0.

    `len(result)` counts the items, and `result[i]` is the `TuckerResult` of one, at its own ranks.
    A slice, an array of indices or a mask gives a batch of those items.

    Attributes
    ----------
    core : array, shape (items, ...)
        The core of each item.
    factors : list of array
        For each of `modes`, an array of shape (items, n, k), with orthonormal columns. If an item
        has a lower rank than k, its last columns, and those slices of its core, are zero.
    modes : tuple of int
        The compressed modes of an item.
    relative_error, converged, sweeps : numpy.ndarray, shape (items,)
        As for a `TuckerResult`, one for each item.
    """

    core: Array
    factors: list[Array]
    modes: tuple[int, ...]
    relative_error: NDArray[np.float64]
    converged: NDArray[np.bool_]
    sweeps: NDArray[np.intp]
    _record: Histories
    _ranks: Any = field(default=None, init=False)  # unless all are the factors' widths
    _mapped: Any = field(default=None, init=False)  # a mapped file's path, core and checksums
    _dims: Dims = field(default=(), init=False)

    @property
    def ranks(self) -> NDArray[np.int64]:
        """The rank of each item along each of `modes`, in an array of shape (items, modes)."""
        widths = np.array([factor.shape[-1] for factor in self.factors], np.int64)
        ranks: NDArray[np.int64] = (
            np.tile(widths, (len(self), 1)) if self._ranks is None else self._ranks.copy()
        )
        return ranks

    @not_compiled
    def to_tensor(self) -> Array:
        """Form the approximation of every item.

        Returns
        -------
        array
            Of the batch's shape, in the library and on the device of `core`. It is
            differentiable if the result came from `tuckeralt.nn.tucker_batch`.

        Examples
        --------
        >>> from tuckeralt import tucker_batch
        >>> tucker_batch(np.ones((5, 3, 4)), 1).to_tensor().shape
        (5, 3, 4)
        """
        backend = held(self.core)[0]
        lead = self.factors[0].ndim - 2  # under `jax.vmap`, the arrays are those of one item
        by_axis = {
            lead + mode: factor for mode, factor in zip(self.modes, self.factors, strict=True)
        }
        with backend.running():
            return backend.contiguous(multiply(backend, self.core, by_axis))

    @not_compiled
    def at(self, coords: Array) -> Array:
        """Evaluate the approximation of every item at some entries, at the cost of those alone.

        Parameters
        ----------
        coords : array of int, shape (order, count)
            Each column is the index of one entry, counted from 0. If it indexes an item, that entry
            of every item is taken. If it indexes the whole batch, its first row picks the item.

        Returns
        -------
        array
            Of shape (items, count) or (count,).

        Examples
        --------
        >>> from tuckeralt import tucker_batch
        >>> result = tucker_batch(np.ones((5, 3, 4)), 1)
        >>> result.at([[0, 2], [1, 3]]).shape, result.at([[4, 4], [0, 2], [1, 3]]).shape
        ((5, 2), (2,))
        """
        backend, shape, count = held(self.core)[0], self[0].shape, len(self)
        if is_of_batch := len(coords) == 1 + len(shape):
            places = checked_coords(coords, (count, *shape))
        else:
            places = checked_coords(coords, shape)
            items = np.arange(count).repeat(places.shape[1])
            places = np.vstack([items, np.tile(places, count)])
        with backend.running():
            values = entries_at(
                backend, self.core, dict(zip(self.modes, self.factors, strict=True)), places
            )
            return values if is_of_batch else values.reshape((count, places.shape[1] // count))

    @not_compiled
    def to(
        self, backend: str | Backend | None = None, device: Any = None, dtype: Any = None
    ) -> Self:
        """Move the core and the factors to another back end, device or precision.

        Parameters
        ----------
        backend, device, dtype : optional
            As for `tucker`. What is not given stays as it is.

        Returns
        -------
        BatchResult
            Its other fields are the same, but a lower precision adds its rounding to the error. It
            shares the arrays that need not change, and within PyTorch it keeps their gradients.
        """
        return self._with(**arrays_on(self, backend, device, dtype))

    @not_compiled
    def aligned_to(self, previous: BatchResult | TuckerResult) -> Self:
        """Rotate each item's factors as near as they can be to others, and its core back.

        Parameters
        ----------
        previous : BatchResult or TuckerResult
            A batch whose factors have the same shapes, or one result for all the items.

        Returns
        -------
        BatchResult
            The same models. Their columns are no longer ordered by their weight.
        """
        return self._with(**aligned_fields(self, previous))

    @not_compiled
    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole batch as one .npz file, atomically. `load` reads it, or maps it.

        Parameters
        ----------
        path : str or path
            The file to write. No suffix is added.
        """
        by_item = {name: getattr(self, name) for name in ("relative_error", "converged", "sweeps")}
        record = saved_batch.BatchRecord(
            to_host(self.core),
            [to_host(factor) for factor in self.factors],
            self.modes,
            self.ranks,
            by_item | {"passes": self._record.passes},
            list(self._record[2:]),
            self._dims,
        )
        saved_batch.write(path, record)

    def __len__(self) -> int:
        return len(self.converged)

    def __iter__(self) -> Iterator[TuckerResult]:
        return (self[item] for item in range(len(self)))

    @overload
    def __getitem__(self, index: int | np.integer[Any]) -> TuckerResult: ...

    @overload
    def __getitem__(self, index: slice | list[int] | list[bool] | NDArray[Any]) -> Self: ...

    @not_compiled
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) and len(index) == 1:  # as `np.where` gives
            (index,) = index
        if isinstance(index, slice):
            return self._items(range(len(self))[index])
        if is_listed(index):
            return self._items(chosen(index, len(self), "the batch"))
        if not -len(self) <= (item := checks.integer(index, "the index of an item")) < len(self):
            raise IndexError(f"index {item} is outside the batch, of {len(self)} items")
        return self._item(item % len(self))

    def _item(self, item: int) -> TuckerResult:
        core, factors = self.core[item], [factor[item] for factor in self.factors]
        if self._ranks is not None:
            ranks, backend = (
                dict(zip(self.modes, self._ranks[item].tolist(), strict=True)),
                held(core)[0],
            )
            with backend.running():
                core = backend.contiguous(
                    core[tuple(slice(ranks.get(m)) for m in range(core.ndim))]
                )
                factors = [
                    backend.contiguous(f[:, :k])
                    for f, k in zip(factors, ranks.values(), strict=True)
                ]
        return TuckerResult(
            core=self._read(core),
            factors=[*map(self._read, factors)],
            modes=self.modes,
            relative_error=float(self.relative_error[item]),
            converged=bool(self.converged[item]),
            passes=int(self._record.passes[item]),
            history=self._record.of_item(item),
        )._with(_dims=self._dims)

    def _items(self, pick: Any) -> Self:
        backend, items = held(self.core)[0], np.array(pick, np.int64)
        with backend.running():
            core, *factors = (
                self._read(take(backend, x, 0, pick)) for x in [self.core, *self.factors]
            )
        by_item = ("relative_error", "converged", "sweeps", *["_ranks"] * (self._ranks is not None))
        fields = {name: getattr(self, name)[items] for name in by_item}
        return self._with(
            core=core, factors=factors, _record=self._record.of_items(items), _mapped=None, **fields
        )

    def _read(self, part: Array) -> Array:
        """A part of a mapped file is copied, so that it can be written to and outlives the file."""
        return np.array(part) if self._is_mapped() else part

    def _is_mapped(self) -> bool:
        return self._mapped is not None and self._mapped[1] is self.core

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A worker process maps the file for itself."""
        if self._is_mapped():
            return _mapped_again, (self._mapped[0], self._mapped[2])
        return object.__reduce_ex__(self._with(_mapped=None) if self._mapped else self, protocol)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if not isinstance(record := fields["_record"], Histories):  # as releases have pickled it
            fields = fields | {"_record": Histories.of(record, len(fields["converged"]))}
        super().__setstate__(fields)

    def __repr__(self) -> str:
        if not len(self):
            return "BatchResult(0 items)"
        least, most = (tuple(ranks.tolist()) for ranks in (self.ranks.min(0), self.ranks.max(0)))
        return (
            f"BatchResult({len(self)} items of shape {self[0].shape}, "
            f"rank={least}{f' to {most}' * (most != least)}, "
            f"{self.converged.sum()} converged, largest error {self.relative_error.max():.6g})"
        )


def read_batch(path: str | PathLike[str], mapped: bool) -> BatchResult:
    """The batch in a file, on NumPy."""
    core, factors, modes, ranks, by_item, series, dims = saved_batch.read(path, mapped)
    record = Histories(starts_of(by_item["sweeps"]), by_item.pop("passes"), *series)
    is_padded = np.any(ranks < [factor.shape[-1] for factor in factors])
    return BatchResult(core=core, factors=factors, modes=modes, _record=record, **by_item)._with(
        _ranks=ranks if is_padded else None,
        _mapped=(Path(path).resolve(), core, archives.checksums(path)) if mapped else None,
        _dims=dims,
    )


def _mapped_again(path: Path, checksums: list[int]) -> BatchResult:
    if (batch := read_batch(path, True))._mapped[2] != checksums:
        raise ValueError(f"{path} has changed since it was mapped. Load it again")
    return batch
