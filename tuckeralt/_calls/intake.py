"""From whatever the user passed to a big tensor that the solver can use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import prod
from os import PathLike
from typing import Any, TypeVar

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend, owner

from .._base.arrays import (
    check_range,
    held,
    is_dask,
    loses_range,
    moved,
    refuse_sparse,
    with_masks,
    with_precision,
    working_dtype,
)
from .._base.labels import Dims, dims_of, mask_for
from .._base.linalg import Factors
from .._base.tracing import refuse_export
from .._tensors.base import NotFiniteError, Tensor
from .._tensors.budget import Workspace, parse_bytes
from .._tensors.memory import SMALL, Converted, InMemory
from .._tensors.sources import Unloaded, sliceable
from .._tensors.stacks import LocalDask, StackedList, is_stack
from .._tensors.streamed import Streamed, modes_across_chunks
from . import checks
from .masks import checked_mask

Outcome = TypeVar("Outcome")
FREE_SHARE = 0.25  # of the free memory: the default budget
DEVICE_SHARE = 0.9  # of the free memory: the budget beside a tensor that fills its device
WORKSPACE_SHARE = 0.3  # of the tensor in the working dtype: what a run needs beside it
SEARCH_SHARE = 1.0  # the same for a search for the ranks, whose first product may be nearly whole
_STORED_LIBRARIES = ("h5py", "zarr", "netCDF4", "nibabel", "tuckeralt")


class Input:
    """The user's tensor, looked at but not yet read."""

    is_sparse = is_masked = is_model = False
    lead = 0
    """As for a `Tensor`."""
    stored_as: Any = None
    """The dtype in the terms of the tensor's own library."""
    across_chunks: frozenset[int] = frozenset()
    """As for a `Tensor`."""
    dims: Dims = ()
    """The names of the modes, if the tensor has any."""
    _workspace_share = WORKSPACE_SHARE
    callers_backend: Backend | None = None
    """Where the result belongs, if another back end does the arithmetic on a view of the tensor.

    That is decided here, once, for every call that names no back end and no device.
    """

    def __init__(
        self,
        value: Any,
        backend: str | Backend | None = None,
        device: Any = None,
        memory: int | str | None = None,
        mask: Any = None,
    ) -> None:
        self.mask = mask
        self._memory = None if memory is None else parse_bytes(memory)
        self.hidden: Any = None
        self._dask = stored = False
        if type(value) is not np.ndarray:
            refuse_export(value)
            self.dims, self.mask = dims_of(value)[self.lead :], mask_for(value, mask)
            value = self._unwrapped(value)
            self._dask, stored = is_dask(value), _is_stored(value)
        self.stored_as = getattr(value, "dtype", None)
        if self._dask or stored:
            holder, self.dtype = get_backend("numpy"), working_dtype(value.dtype)
        else:
            holder, value = held(value)
            self.dtype = working_dtype(holder.dtype(value))
            if backend is None and device is None and (faster := holder.shortcut(value)):
                self.callers_backend, (holder, value) = holder, faster
            elif hasattr(value, "sharding"):  # it is gathered once, and not at each slice
                value = holder.asarray(value, holder.dtype(value))
        self._value = value
        self.shape = self.whole_shape = checked_shape(value.shape)
        self.is_masked = self.hidden is not None or mask is not None
        self.backend = chosen_backend(holder, backend, device)
        if self._dask:
            _check_dask(value, self.backend)
        self._holder, self._in_file = holder, stored
        self.given_dtype = np.dtype(value.dtype) if self._dask or stored else holder.dtype(value)
        # PyTorch's halves pass for float32.
        self.itemsize = getattr(value, "itemsize", None) or self.given_dtype.itemsize
        if stored and (memory := self._budget()):
            self.across_chunks = modes_across_chunks(value, self.dtype.itemsize, memory)

    def _unwrapped(self, value: Any) -> Any:
        """What can be sliced, without its labels, and without its mask, which is kept."""
        if isinstance(value, str | PathLike):
            raise TypeError("the tensor is text, not numbers. For a file, call read_tensor first")
        if type(value).__module__.startswith("xarray."):
            value = _inside_xarray(value, streamed=self._memory is not None)
        value = sliceable(with_masks(value))
        if self._memory is not None and is_stack(value):
            return StackedList(value)
        if self._memory is not None and is_dask(value) and LocalDask.describes(value):
            _check_dask(value, get_backend("numpy"))
            checked_shape(value.shape)
            return LocalDask(value)
        if not isinstance(value, np.ma.MaskedArray):
            return value
        self.hidden = np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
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
        if not loses_range(self.given_dtype, self.dtype):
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
        if self.hidden is not None:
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
        array = moved(self._value, backend, self.given_dtype.newbyteorder("="))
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
        if prod(self.shape) <= SMALL:
            return False
        if self._leaves_host():
            given = self.given_dtype  # one that extends NumPy, such as bfloat16, cannot travel
            return given.isbuiltin != 2 and given.itemsize < self.dtype.itemsize
        if self.backend is not self._holder:
            return False
        if self.backend.device == "cpu" and self.itemsize > self.dtype.itemsize:
            return False  # the copy is smaller than the tensor, and every pass over it is faster
        return bool(self.given_dtype != self.dtype or self.itemsize != self.dtype.itemsize)

    def _is_streamed(self) -> bool:
        """Whether it is in a file, has a budget, or is too large for the device it moves to."""
        if self._in_file or self._memory is not None:
            return True
        if not self._leaves_host():
            return False
        is_whole = self.lead or self.is_masked or not self._keeps_its_dtype()
        width = (self.dtype if is_whole else self.given_dtype).itemsize
        needed = prod(self.shape) * (width + self._workspace_share * self.dtype.itemsize)
        return needed > self.backend.free_bytes()

    def _check_range(self, array: Array) -> None:
        """Refuse an array of the tensor's own library that the working dtype cannot hold."""
        if self._dask:
            check_range(abs(array).max().compute(), self.dtype)
            return
        with self._holder.running():
            check_range(self._holder.to_numpy(self._holder.peak(array, self.lead)), self.dtype)

    def solved(self, solve: Callable[[Any], Outcome], problem: Any) -> Outcome:
        """`solve(problem)`, for a problem on this input. Some inputs change the problem first."""
        return solve(problem)

    def trim(self, ranks: Mapping[int, int]) -> None:
        """Leave out slices that are empty, if that is known and worth it. It changes `shape`."""

    def trimmed_for(self, factors: Factors) -> Factors:
        """The same where these factors on the host are zero too. Returns their other rows."""
        return factors

    def untrimmed(self, factors: Factors) -> Factors:
        """The factors with zero rows for those slices."""
        return factors

    def whole(self, purpose: str) -> Array:
        """The whole array on the back end, for work that cannot be done in slabs."""
        if self._dask or self._is_streamed():
            raise ValueError(
                f"{purpose} needs the whole tensor in memory, and this one is "
                f"{'a Dask array' if self._dask else 'read in slabs'}. If it fits, "
                f"pass np.array(tensor){', without memory=' * (self._memory is not None)}."
            )
        with np.errstate(over="ignore"):  # the range is checked apart, on the entries that count
            return moved(self._value, self.backend, self.dtype)

    def is_in_memory(self) -> bool:
        """Whether it is an array that no budget limits."""
        return not (self._dask or self._in_file or self._memory is not None)

    def is_resident(self) -> bool:
        """Whether it lies on the device already, in the working dtype."""
        same_dtype = self.given_dtype == self.dtype and self.itemsize == self.dtype.itemsize
        return self.backend.device == self._holder.device and same_dtype

    def observed(self) -> Array:
        """True where neither the mask nor a masked array hides an entry, on the back end."""
        seen = None if self.mask is None else checked_mask(self.mask, self.shape, self.backend)
        if self.hidden is not None:
            shown = self.backend.asarray(~self.hidden, np.bool_)
            seen = shown if seen is None else seen & shown
        if seen is None:
            seen = self.backend.zeros(self.shape, np.bool_) == 0
        if loses_range(self.given_dtype, self.dtype):  # only the entries that count must fit
            with self._holder.running():
                counted = self._value[moved(seen, self._holder, np.bool_)]
            if counted.shape[0]:
                self._check_range(counted)
        return seen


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


def chosen_backend(holder: Backend, name: str | Backend | None, device: Any) -> Backend:
    if name is None and device is None:
        return holder
    if name is None:  # stay in the tensor's library if it has that device
        leaves = holder.name == ("cupy" if str(device) == "cpu" else "numpy")
        return get_backend(None if leaves else holder.name, device)
    if device is None and name == holder.name:
        return holder
    if device is None and name in ("torch", "pytorch", "cupy") and holder.device.startswith("cuda"):
        device = holder.device
    return get_backend(name, device)


def _check_dask(array: Any, backend: Backend) -> None:
    refuse_sparse(array._meta, "each chunk of the tensor")
    if backend.name != "numpy" or type(array._meta) is not np.ndarray:
        raise ValueError(
            "a Dask array must have plain NumPy chunks and runs on the NumPy back end; "
            f"got chunks of type {type(array._meta).__name__} and backend {backend.name!r}"
        )
