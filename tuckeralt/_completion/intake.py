"""The observed entries of an array with a mask, or of a list of observations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import converted_values, to_host
from .._base.coordinates import listed
from .._calls import checks
from .._calls.intake import Input, checked_shape, chosen_backend
from .._calls.problem import Problem
from .._tensors.base import MissingValuesError
from .._tensors.budget import parse_bytes
from .._tensors.sparse import check_workspace, refuse_above
from . import coverage, masks
from .imputing import Observed
from .incomplete import Incomplete
from .least_squares import LeastSquares, Listing, working_bytes
from .listed import Entries
from .offsets import WithOffsets
from .validation import chosen_ridge


def observed(problem: Problem, listing: bool) -> Incomplete:
    """The entries where the mask is true, and which a masked array does not hide.

    With `listing`, they come as a list if they are few.
    """
    source, ranks = problem.source, None if problem.bound else problem.ranks
    if isinstance(source, ObservedInput):
        return source.entries(ranks)
    array, seen = _arrays(source)
    with explaining_nan(source.backend, array, seen):
        return masks.observed(source.backend, array, seen, ranks, listing, problem.fixed)


def filled(source: Input) -> tuple[Observed, Array]:
    """The tensor with guesses in its holes, and its mask. No rank is known yet to warn of."""
    array, seen = _arrays(source)
    masks.refuse_empty(int(source.backend.to_numpy(seen.sum())))
    with explaining_nan(source.backend, array, seen):
        return Observed(source.backend, array, seen), seen


def _arrays(source: Input) -> tuple[Array, Array]:
    if source.is_in_memory():
        masks.check_workspace(source.backend, source.shape, source.dtype, source.is_resident())
    return source.whole("a mask"), source.observed()


@contextmanager
def explaining_nan(backend: Backend, array: Array, seen: Array | None) -> Iterator[None]:
    """If the block meets NaN, say how the mask `seen` fails to hide it."""
    try:
        yield
    except MissingValuesError:
        if seen is not None:
            masks.refuse_observed_nan(backend.to_numpy(array), backend.to_numpy(seen))
        raise


@dataclass(frozen=True)
class Listed:
    """The arguments of `complete` that stand for its tensor."""

    coords: Any
    values: Any
    shape: Any
    weights: Any
    ridge: Any
    offsets: Any
    seed: Any


class ObservedInput(Input):
    """Listed entries, of which the absent ones are unknown. So is any that is masked."""

    is_masked = True
    problem: LeastSquares
    """What is fitted, once `entries` has been called."""

    def __init__(self, given: Listed, backend: Any, device: Any, memory: Any) -> None:
        arrays, masks = zip(
            *map(_unmasked, (given.coords, given.values, given.weights)), strict=True
        )
        holder, coords, values, shape = listed(arrays[0], arrays[1], given.shape)
        self.shape = self.whole_shape = checked_shape(shape)
        self.backend, self.dtype = chosen_backend(holder, backend, device), values.dtype
        self._memory = None if memory is None else parse_bytes(memory)
        self._ridge, self._seed = _checked_ridge(given.ridge), given.seed
        if not isinstance(given.offsets, bool | np.bool_):
            raise TypeError(f"offsets must be True or False; got {given.offsets!r}")
        self._offsets = bool(given.offsets)
        weights, counted = None, np.ones(len(values), bool)
        if given.weights is not None:
            counted = (weights := _checked_weights(arrays[2], len(values))) > 0
        for mask in masks:
            counted &= ~np.atleast_2d(mask).any(0)
        if not counted.any():
            raise ValueError("no entry is observed, or none with a positive weight")
        entries = Listing(coords, values, self.shape, weights)
        self._entries = entries if counted.all() else entries.part(counted)

    def use_precision(self, dtype: Any) -> None:
        super().use_precision(dtype)
        values = converted_values(self._entries.values, self.dtype)
        self._entries = self._entries._replace(values=values)

    def entries(self, ranks: Mapping[int, int] | None) -> Entries:
        """The data, with its ridge chosen."""
        assert ranks
        backend, entries, ridge, shrinkage = self.backend, self._entries, self._ridge, 1.0
        sizes = self.shape, len(entries.values), self.dtype, ranks
        check_workspace(backend, *sizes, self._memory)
        refuse_above(backend, working_bytes(*sizes), self._memory, ranks)
        if ridge is None:
            rng = checks.generator(self._seed)
            ridge, shrinkage = chosen_ridge(backend, entries, ranks, self._offsets, rng)
        advice = "Lower the rank." if self._ridge is None else "Lower the rank, or give a ridge."
        coverage.check(coverage.counts(entries.coords, self.shape), ranks, ridge > 0, advice)
        if self._offsets:
            self.problem = WithOffsets(backend, entries, ridge, shrinkage)
        else:
            self.problem = LeastSquares(backend, entries, ridge)
        return Entries(self.problem)


def _unmasked(value: Any) -> tuple[Any, Any]:
    """A NumPy masked array, or a sequence of them, with zeros under its mask; and that mask."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        if len({np.shape(item) for item in value}) > 1:
            return value, False  # the check of its shape will refuse it
        value = np.ma.stack(value)
    if not np.ma.isMaskedArray(value):
        return value, False
    return np.ma.filled(value, 0), np.ma.getmaskarray(value)


def _checked_ridge(value: Any) -> float | None:
    """The ridge, or None if it is to be chosen."""
    if not isinstance(value, str):
        return checks.real(value, "ridge")
    if value != "auto":
        raise ValueError(f"ridge must be a number or 'auto'; got {value!r}")
    return None


def _checked_weights(value: Any, count: int) -> Any:
    weights = to_host(value, "weights")
    if weights.shape != (count,):
        raise ValueError(
            f"weights has shape {weights.shape}; expected one for each of {count} values"
        )
    if weights.dtype.kind == "c" or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be real, finite and not negative")
    return weights.astype(np.float64)
