"""Input with a mask: whether to fill the missing entries in or to list the observed ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._tensors.base import MissingValuesError
from .._tensors.blocks import block_shape, everything, tiles
from .._tensors.budget import format_bytes
from . import coverage
from .filled import BLOCKS, LEAST_BLOCK
from .imputing import Observed
from .incomplete import Incomplete
from .least_squares import LeastSquares, Listing, working_bytes
from .listed import Entries

LISTED_SHARE = 0.25  # of the entries: with fewer observed, least squares beats filling in
FILLING_COPIES = 2  # of the tensor: the filled-in one, its products, and a block's temporaries
LISTING_COPIES = 2.4  # of the tensor: with the tensor and its mask, this stays within four times
# A list of this many bytes is taken whatever the tensor's size, because it converges faster.
HOST_LIST_BYTES, DEVICE_LIST_BYTES = 2**30, 2**24


def check_workspace(
    backend: Backend, shape: tuple[int, ...], dtype: np.dtype[Any], resident: bool
) -> None:
    """Refuse a masked run that would not fit, before anything is allocated.

    Parameters
    ----------
    backend : Backend
        Where it would run.
    shape, dtype
        Those of the tensor, in the working precision.
    resident : bool
        Whether the tensor is there already, in that precision.

    Raises
    ------
    MemoryError
        With the bytes that are needed, and those that are free.
    """
    needed = int(prod(shape) * ((FILLING_COPIES + (not resident)) * dtype.itemsize + 1))
    if needed > LEAST_BLOCK and needed > (free := backend.free_bytes()):
        raise MemoryError(
            f"a run with a mask needs about {format_bytes(needed)} more on {backend.device}, and "
            f"{format_bytes(free)} are free. If few entries are observed, pass those to "
            "complete(), which holds no array of the tensor's size."
        )


def observed(
    backend: Backend,
    array: Array,
    seen: Array,
    ranks: Mapping[int, int] | None,
    listing: bool,
    fixed: Collection[int],
) -> Incomplete:
    """The data of a masked run, after a warning if the mask cannot determine the model.

    Parameters
    ----------
    backend : Backend
        The back end that holds both arrays.
    array, seen : array
        The tensor, and a mask that is true where it is observed.
    ranks : mapping or None
        The rank of each compressed mode, unless a bound on the error is to decide them.
    listing : bool
        Whether the method can work on a list of entries.
    fixed : collection of int
        The modes whose factors are given.

    Returns
    -------
    Incomplete
        A list of the entries if they are few and the list is small enough, and otherwise the
        tensor with guesses filled in.
    """
    shape, dtype = tuple(array.shape), backend.dtype(array)
    counts = _slice_counts(backend, seen)
    refuse_empty(total := int(counts[0].sum()))
    coverage.check(counts, ranks or {}, fixed=fixed)
    if listing and ranks and total < LISTED_SHARE * prod(shape):
        least = HOST_LIST_BYTES if backend.device == "cpu" else DEVICE_LIST_BYTES
        limit = max(least, LISTING_COPIES * prod(shape) * dtype.itemsize)
        if working_bytes(shape, total, dtype, ranks) <= min(limit, backend.free_bytes()):
            coords = np.array(np.nonzero(backend.to_numpy(seen)))
            entries = Listing(coords, backend.to_numpy(array[seen]), shape)
            return Entries(LeastSquares(backend, entries))
    return Observed(backend, array, seen)


def refuse_empty(count: int) -> None:
    if not count:
        raise ValueError("mask is false everywhere; it must be true where an entry is observed")


def refuse_observed_nan(values: Any, seen: Any) -> None:
    """For arrays on the host: say how a mask fails to hide NaN, if it does."""
    if count := np.count_nonzero((values != values) & seen):
        is_inverted = count == np.count_nonzero(seen) < seen.size
        raise MissingValuesError(
            "mask seems to be inverted: it is true only where the tensor holds NaN, but must be "
            "true where an entry is observed. Pass ~mask."
            if is_inverted
            else f"the tensor holds NaN at {count:,} of the entries that mask marks as observed. "
            "If these are missing too, pass mask & ~np.isnan(tensor)."
        )


def _slice_counts(backend: Backend, seen: Array) -> list[Any]:
    """The observed entries of each slice. They are added by blocks, as a sum widens booleans."""
    shape, order = tuple(seen.shape), backend.memory_order(seen)
    block = block_shape(shape, max(LEAST_BLOCK, prod(shape) // BLOCKS), order)
    counts = [backend.zeros([size], np.int64) for size in shape]
    for region in tiles(everything(shape), block, order):
        for mode, interval in enumerate(region):
            part = seen[region].sum(tuple(axis for axis in order if axis != mode))
            counts[mode] = backend.added_at(counts[mode], interval, part)
    return [backend.to_numpy(count) for count in counts]
