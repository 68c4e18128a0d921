"""Input that lists its entries: a sparse tensor, or observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import to_host
from .._base.coordinates import Coords, SparseTensor, as_sparse, home_of, listed
from .._base.linalg import Factors
from .._engine.data import Data
from .._engine.incomplete.completion import Entries
from .._tensors.base import Tensor
from .._tensors.budget import Room, parse_bytes
from .._tensors.sparse import Sparse, check_room, refuse_above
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

    def open(self, room: Callable[[], Room]) -> Tensor:
        tensor = Sparse(self.backend, self._coords, self._values, self.shape, self._memory)
        tensor.reserve(room())
        return tensor


@dataclass(frozen=True)
class Observations:
    """The arguments of `complete` that stand for its tensor."""

    coords: Any
    values: Any
    shape: Any
    weights: Any
    ridge: float


class ObservedInput(Input):
    """Absent entries are unknown."""

    is_masked = True

    def __init__(self, given: Observations, backend: Any, device: Any, memory: Any) -> None:
        home, coords, values, shape = listed(given.coords, given.values, given.shape)
        self.shape = self.whole_shape = checked_shape(shape)
        self.backend, self.dtype = chosen_backend(home, backend, device), values.dtype
        self._memory = None if memory is None else parse_bytes(memory)
        self._ridge, self._weights = checks.real(given.ridge, "ridge"), None
        if given.weights is not None:
            weights = _checked_weights(given.weights, len(values))
            coords, values, self._weights = (x[..., weights > 0] for x in (coords, values, weights))
        if not len(values):
            raise ValueError("no entry is observed, or none with a positive weight")
        self._coords: Coords = coords
        self._values = values

    def observed(self, ranks: Mapping[int, int] | None, listing: bool) -> Data:
        assert ranks
        count, widest = len(self._values), max(ranks.values())
        check_room(self.backend, self.shape, count, self.dtype, ranks, self._memory)
        rows = 4 * (count * widest + max(self.shape[m] * k * k for m, k in ranks.items()))
        refuse_above(self.backend, rows * self.dtype.itemsize, self._memory, ranks)
        coverage.check(coverage.counts(self._coords, self.shape), ranks, self._ridge > 0)
        entries = self._coords, self._values, self.shape, self._weights
        return Entries(self.backend, *entries, self._ridge)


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
    lead: int = 0,
    shortcut: bool = False,
) -> Input:
    """Of whatever kind `value` is."""
    if isinstance(value, Observations):
        return ObservedInput(value, backend, device, memory)
    if lead or not (sparse := as_sparse(value)):
        return Input(value, backend, device, memory, mask, lead, shortcut)
    if mask is not None:
        raise ValueError(
            "a sparse tensor takes no mask: its absent entries are zeros. "
            "If they are unknown, call complete(coords, values, rank)."
        )
    return SparseInput(sparse, backend, device, memory)
