"""From whatever the user passed to a big tensor that the solver can use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import prod
from os import PathLike
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend, owner

from .._base.arrays import (
    check_range,
    held,
    is_dask,
    loses_range,
    moved,
    plain_mask,
    refuse_sparse,
    with_masks,
    with_precision,
    working_dtype,
)
from .._base.linalg import Factors
from .._engine.data import Data
from .._tensors.base import MissingValuesError, NotFiniteError, Tensor
from .._tensors.budget import Workspace, parse_bytes
from .._tensors.converted import Converted
from .._tensors.memory import SMALL, InMemory
from .._tensors.sources import Unloaded, sliceable
from .._tensors.streamed import Streamed
from . import checks, masked

FREE_SHARE = 0.25  # of the free memory: the default budget
DEVICE_SHARE = 0.9  # of the free memory: the budget beside a tensor that fills its device
WORKSPACE_SHARE = 0.3  # of the tensor in the working dtype: what a run needs beside it
SEARCH_SHARE = 1.0  # the same for a search for the ranks, whose first product may be nearly whole
CONVERTED_WHOLE = 2**19  # entries: so small a copy is faster than converting at each use
_STORED_LIBRARIES = ("h5py", "zarr", "netCDF4", "nibabel", "tuckeralt")


class Input:
    """The user's tensor, looked at but not yet read."""

    batch_axes, is_sparse, is_masked = 0, False, False
    is_sharded = False
    _workspace_share = WORKSPACE_SHARE
    home: Backend | None = None
    """Where the result belongs, if the work takes a shortcut through another back end."""

    def __init__(
        self,
        value: Any,
        backend: str | Backend | None = None,
        device: Any = None,
        memory: int | str | None = None,
        mask: Any = None,
        batch_axes: int = 0,
        shortcut: bool = False,
    ) -> None:
        self._mask, self.batch_axes = mask, batch_axes
        self._memory = None if memory is None else parse_bytes(memory)
        self._hidden: Any = None
        self._dask = stored = False
        if type(value) is not np.ndarray:
            value = self._unwrapped(value)
            self._dask, stored = is_dask(value), _is_stored(value)
        if self._dask or stored:
            home, self.dtype = get_backend("numpy"), working_dtype(value.dtype)
        else:
            home, value = held(value)
            self.dtype = working_dtype(home.dtype(value))
            if shortcut and backend is None and device is None and (faster := home.shortcut(value)):
                self.home, (home, value) = home, faster
            elif hasattr(value, "sharding"):  # it is gathered once, and not at each slice
                value = home.asarray(value, home.dtype(value))
        self._value = value
        self.shape = self.whole_shape = checked_shape(value.shape)
        self.is_masked = self._hidden is not None or mask is not None
        if batch_axes and self.is_masked:
            raise ValueError("a batch cannot have masked entries; use tucker() on each tensor")
        if batch_axes and len(self.shape) < 3:
            raise ValueError(
                f"tensors must be a batch of tensors of order 2 or more; its shape is {self.shape}"
            )
        self.backend = chosen_backend(home, backend, device)
        if self._dask:
            _check_dask(value, self.backend)
        self._holder, self._in_file = home, stored
        self._given_dtype = np.dtype(value.dtype) if self._dask or stored else home.dtype(value)
        # PyTorch's halves pass for float32.
        self.itemsize = getattr(value, "itemsize", None) or self._given_dtype.itemsize

    def _unwrapped(self, value: Any) -> Any:
        """What can be sliced, without its labels, and without its mask, which is kept."""
        if isinstance(value, str | PathLike):
            raise TypeError("the tensor is text, not numbers. For a file, call read_tensor first")
        if type(value).__module__.startswith("xarray."):
            value = _inside_xarray(value, streamed=self._memory is not None)
        value = sliceable(with_masks(value))
        if not isinstance(value, np.ma.MaskedArray):
            return value
        self._hidden = np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
        return value.data

    def use_precision(self, dtype: Any) -> None:
        """Work in the precision of the user's `dtype`. None keeps the tensor's own."""
        if dtype is not None:
            self.dtype = with_precision(self.dtype, checks.precision(dtype))

    def use_double(self) -> None:
        """Work in double precision, whatever the tensor's."""
        self.use_precision(np.float64)

    def expect_rank_search(self) -> None:
        """Count on the larger workspace of a call whose ranks a bound is to decide."""
        self._workspace_share = SEARCH_SHARE

    def open(self, workspace: Callable[[], Workspace]) -> Tensor:
        """The tensor. Under a budget, it is given this workspace beside it."""
        if not loses_range(self._given_dtype, self.dtype):
            return self._open(workspace)
        # The original is read again only if the converted tensor looks out of range.
        try:
            with np.errstate(over="ignore"):
                tensor = self._open(workspace)
                in_range = isinstance(tensor, Streamed) or (  # which checks in its first pass
                    np.all(tensor.energy()) and not np.any(tensor.exponent)
                )
        except NotFiniteError:
            self._check_range(self._value)
            raise
        if not in_range:
            self._check_range(self._value)
        return tensor

    def _open(self, workspace: Callable[[], Workspace]) -> Tensor:
        backend = self.backend
        if self.batch_axes:
            return InMemory.of_input(backend, self._whole("a batch"), self.batch_axes)
        if self._hidden is not None:
            raise ValueError(
                "the tensor has masked entries, and this call takes no missing values. tucker, "
                "non_negative_tucker and pack do."
            )
        if self._dask:
            from .._tensors.distributed import Distributed

            return Distributed.of_input(self._value, self.dtype, self._memory)
        if (memory := self._budget()) is not None:
            tensor = Streamed(backend, self._value, self.dtype, memory)
            tensor.reserve(workspace())
            return tensor
        if not self._keeps_its_dtype():
            return InMemory.of_input(backend, moved(self._value, backend, self.dtype))
        if backend is self._holder:
            return Converted(backend, self._value, self.dtype)
        array = moved(self._value, backend, self._given_dtype.newbyteorder("="))
        return Converted(backend, array, self.dtype)

    def _budget(self) -> int | None:
        """The budget of a tensor that is streamed, or that leaves its device too little workspace.

        Under a budget, a product that is too large to keep is taken again at each use.
        """
        if self._is_streamed():
            return self._memory or default_budget(self.backend)
        if self.backend.device == "cpu" or self.backend.device != self._holder.device:
            return None
        needed = self._workspace_share * prod(self.shape) * self.dtype.itemsize
        if prod(self.shape) <= SMALL or needed <= (free := self.backend.free_bytes()):
            return None
        return int(DEVICE_SHARE * free)

    def _leaves_host(self) -> bool:
        return self._holder.device == "cpu" and self.backend.device != "cpu"

    def _keeps_its_dtype(self) -> bool:
        """Whether the tensor is converted tile by tile at each use, rather than whole and once."""
        if prod(self.shape) <= CONVERTED_WHOLE:
            return False
        if self._leaves_host():
            given = self._given_dtype  # one that extends NumPy, such as bfloat16, cannot travel
            return given.isbuiltin != 2 and given.itemsize < self.dtype.itemsize
        if self.backend is not self._holder:
            return False
        if self.backend.device == "cpu" and self.itemsize > self.dtype.itemsize:
            return False  # the copy is smaller than the tensor, and every pass over it is faster
        return bool(self._given_dtype != self.dtype or self.itemsize != self.dtype.itemsize)

    def _is_streamed(self) -> bool:
        """Whether it is in a file, has a budget, or is too large for the device it moves to."""
        if self._in_file or self._memory is not None:
            return True
        if not self._leaves_host():
            return False
        is_whole = self.batch_axes or self.is_masked or not self._keeps_its_dtype()
        width = (self.dtype if is_whole else self._given_dtype).itemsize
        needed = prod(self.shape) * (width + self._workspace_share * self.dtype.itemsize)
        return needed > self.backend.free_bytes()

    def _check_range(self, array: Array) -> None:
        """Refuse an array of the tensor's own library that the working dtype cannot hold."""
        if self._dask:
            check_range(abs(array).max().compute(), self.dtype)
            return
        with self._holder.running():
            check_range(
                self._holder.to_numpy(self._holder.peak(array, self.batch_axes)), self.dtype
            )

    def trim(self, ranks: Mapping[int, int]) -> None:
        """Leave out slices that are empty, if that is known and worth it. It changes `shape`."""

    def trimmed_for(self, factors: Factors) -> Factors:
        """The same where these factors on the host are zero too. Returns their other rows."""
        return factors

    def untrimmed(self, factors: Factors) -> Factors:
        """The factors with zero rows for those slices."""
        return factors

    def _whole(self, purpose: str) -> Array:
        """The whole array on the back end, for work that cannot be done in slabs."""
        if self._dask or self._is_streamed():
            raise ValueError(
                f"{purpose} needs the whole tensor in memory, and this one is "
                f"{'a Dask array' if self._dask else 'read in slabs'}. If it fits, "
                "pass np.array(tensor), without memory=."
            )
        with np.errstate(over="ignore"):  # the range is checked apart, on the entries that count
            return moved(self._value, self.backend, self.dtype)

    def observed(self, ranks: Mapping[int, int] | None, listing: bool) -> Data:
        """The entries where `mask` is true, and which a masked array does not hide.

        With `listing`, they come as a list if they are few.
        """
        if not (self._dask or self._in_file or self._memory is not None):
            resident = self.backend.device == self._holder.device
            resident &= self._given_dtype == self.dtype and self.itemsize == self.dtype.itemsize
            masked.check_workspace(self.backend, self.shape, self.dtype, resident)
        array, seen = self._whole("a mask"), None
        if self._mask is not None:
            seen = _checked_mask(self._mask, self.shape, self.backend)
        if self._hidden is not None:
            shown = self.backend.asarray(~self._hidden, np.bool_)
            seen = shown if seen is None else seen & shown
        assert seen is not None
        if loses_range(self._given_dtype, self.dtype):
            with self._holder.running():
                counted = self._value[moved(seen, self._holder, np.bool_)]
            if counted.shape[0]:  # an empty mask is refused below
                self._check_range(counted)
        try:
            return masked.observed(self.backend, array, seen, ranks, listing)
        except MissingValuesError:
            masked.refuse_observed_nan(self.backend.to_numpy(array), self.backend.to_numpy(seen))
            raise


def default_budget(backend: Backend) -> int:
    return int(FREE_SHARE * min(backend.free_bytes(), get_backend("numpy").free_bytes()))


def _inside_xarray(array: Any, streamed: bool) -> Any:
    """Its Dask array is not gathered, and its file is not loaded beyond the budget."""
    if Unloaded.describes(array) and (streamed or array.nbytes > default_budget(get_backend())):
        return Unloaded(array)
    return getattr(array, "data", array)


def _is_stored(value: object) -> bool:
    """Whether the values are in a file, to be read by slicing."""
    if isinstance(value, np.memmap):
        return value.mode is not None  # arithmetic on a map gives one that is only in memory
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    has_slices = all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))
    if not has_slices or owner(value):
        return False
    refuse_sparse(value, "the tensor")
    return not libraries.isdisjoint(_STORED_LIBRARIES) or not hasattr(value, "__array__")


def checked_shape(shape: Any) -> tuple[int, ...]:
    if shape is None or len(shape) < 2:
        raise ValueError(
            f"the tensor must have at least 2 modes; its shape is {tuple(shape or ())}"
        )
    for mode, size in enumerate(shape):
        if size != size:
            raise ValueError(
                f"the size of mode {mode} is unknown: call compute_chunk_sizes() first"
            )
        if size == 0:
            raise ValueError(f"the tensor is empty: mode {mode} has size 0")
    return tuple(map(int, shape))


def chosen_backend(home: Backend, name: str | Backend | None, device: Any) -> Backend:
    if name is None and device is None:
        return home
    if name is None:  # stay in the tensor's library if it has that device
        leaves = home.name == ("cupy" if str(device) == "cpu" else "numpy")
        return get_backend(None if leaves else home.name, device)
    if device is None and name == home.name:
        return home
    if device is None and name in ("torch", "pytorch", "cupy") and home.device.startswith("cuda"):
        device = home.device
    return get_backend(name, device)


def _check_dask(array: Any, backend: Backend) -> None:
    refuse_sparse(array._meta, "each chunk of the tensor")
    if backend.name != "numpy" or type(array._meta) is not np.ndarray:
        raise ValueError(
            "a Dask array must have plain NumPy chunks and runs on the NumPy back end; "
            f"got chunks of type {type(array._meta).__name__} and backend {backend.name!r}"
        )


def _checked_mask(mask: Any, shape: tuple[int, ...], backend: Backend) -> Array:
    home, mask = held(plain_mask(mask), "mask")
    if tuple(mask.shape) != shape:
        sizes = zip(reversed(mask.shape), reversed(shape), strict=False)
        broadcasts = mask.ndim <= len(shape) and all(size in (1, full) for size, full in sizes)
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but the tensor has shape {shape}"
            + f". To repeat the mask, pass np.broadcast_to(mask, {shape})" * broadcasts
        )
    if home.dtype(mask).kind != "b" and home.to_numpy(((mask != 0) & (mask != 1)).sum()):
        raise ValueError("mask must hold only true and false, or 1 and 0; weights are not taken")
    return moved(mask if home.dtype(mask).kind == "b" else mask != 0, backend, np.bool_)
