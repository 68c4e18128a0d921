"""Input that lists its entries: a sparse tensor, or observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import converted_values, to_host
from .._base.coordinates import SparseTensor, as_sparse, home_of, listed
from .._base.dtensors import is_sharded
from .._base.linalg import Factors
from .._engine.data import Data
from .._engine.incomplete.completion import Entries
from .._engine.incomplete.least_squares import LeastSquares, Listing, working_bytes
from .._engine.incomplete.offsets import WithOffsets
from .._engine.incomplete.validation import chosen_ridge
from .._tensors.base import Tensor
from .._tensors.budget import Workspace, parse_bytes
from .._tensors.sparse import Sparse, check_workspace, refuse_above
from . import checks, coverage
from .intake import Input, checked_shape, chosen_backend

SPARE_SLICES = 32  # empty ones that are kept beyond the rank, for guard vectors


class SparseInput(Input):
    """Absent entries are zero."""

    is_sparse = True

    def __init__(self, tensor: SparseTensor, backend: Any, device: Any, memory: Any) -> None:
        self._coords, self._values, self.dtype = tensor.coords, tensor.values, tensor.dtype
        self.shape = self.whole_shape = checked_shape(tensor.shape)
        self.backend = chosen_backend(home_of(tensor), backend, device)
        self._memory = None if memory is None else parse_bytes(memory)
        self._kept: dict[int, Any] = {}

    def use_precision(self, dtype: Any) -> None:
        super().use_precision(dtype)
        self._values = converted_values(self._values, self.dtype)

    def trim(self, ranks: Mapping[int, int]) -> None:
        self._trim(ranks, {})

    def trimmed_for(self, factors: Factors) -> Factors:
        ranks = {mode: factor.shape[1] for mode, factor in factors.items()}
        self._trim(ranks, {mode: np.flatnonzero(factor.any(1)) for mode, factor in factors.items()})
        return factors | {mode: factors[mode][kept] for mode, kept in self._kept.items()}

    def _trim(self, ranks: Mapping[int, int], used: Mapping[int, Any]) -> None:
        coords, shape = self._coords, list(self.shape)
        for mode, rank in ranks.items():
            if shape[mode] < 2 * (spare := rank + SPARE_SLICES):
                continue
            kept = np.unique(
                np.concatenate([coords[mode], np.arange(spare), used.get(mode, coords[mode, :0])])
            )
            if 2 * len(kept) <= shape[mode]:
                coords = coords if self._kept else coords.copy()
                coords[mode], shape[mode] = np.searchsorted(kept, coords[mode]), len(kept)
                self._kept[mode] = kept
        factors = sum(self.shape[mode] * rank for mode, rank in ranks.items())
        refuse_above(self.backend, factors * self.dtype.itemsize, self._memory, ranks)
        self._coords, self.shape = coords, tuple(shape)

    def untrimmed(self, factors: Factors) -> Factors:
        backend, whole = self.backend, dict(factors)
        for mode, kept in self._kept.items():
            zeros = backend.zeros((self.whole_shape[mode], factors[mode].shape[1]), self.dtype)
            whole[mode] = backend.added_at(zeros, backend.asarray(kept, np.int64), factors[mode])
        return whole

    def open(self, workspace: Callable[[], Workspace]) -> Tensor:
        tensor = Sparse(self.backend, self._coords, self._values, self.shape, self._memory)
        tensor.reserve(workspace())
        return tensor


@dataclass(frozen=True)
class Observations:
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
    """What is fitted, once `observed` has been called."""

    def __init__(self, given: Observations, backend: Any, device: Any, memory: Any) -> None:
        arrays, masks = zip(
            *map(_unmasked, (given.coords, given.values, given.weights)), strict=True
        )
        home, coords, values, shape = listed(arrays[0], arrays[1], given.shape)
        self.shape = self.whole_shape = checked_shape(shape)
        self.backend, self.dtype = chosen_backend(home, backend, device), values.dtype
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

    def observed(self, ranks: Mapping[int, int] | None, listing: bool) -> Data:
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


def input_of(
    value: Any,
    backend: Any = None,
    device: Any = None,
    memory: Any = None,
    mask: Any = None,
    batch_axes: int = 0,
    shortcut: bool = False,
) -> Input:
    """Of whatever kind `value` is."""
    if isinstance(value, Input):
        return value
    if is_sharded(value) and not batch_axes:
        from .sharded import ShardedInput

        return ShardedInput(value, backend, device, memory, mask, shortcut)
    if batch_axes or not (sparse := as_sparse(value)):
        return Input(value, backend, device, memory, mask, batch_axes, shortcut)
    if mask is not None:
        raise ValueError(
            "a sparse tensor takes no mask: its absent entries are zeros. "
            "If they are unknown, call complete(coords, values, rank)."
        )
    return SparseInput(sparse, backend, device, memory)
