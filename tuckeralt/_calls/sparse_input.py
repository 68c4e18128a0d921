"""A sparse tensor as input, and the choice between it and a dense one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._base.arrays import converted_values
from .._base.coordinates import SparseTensor, as_sparse, backend_of
from .._base.linalg import Factors
from .._tensors.base import Tensor
from .._tensors.budget import Workspace, parse_bytes
from .._tensors.sparse import Sparse, refuse_above
from .intake import Input, checked_shape, chosen_backend

SPARE_SLICES = 32  # empty ones that are kept beyond the rank, for guard vectors


class SparseInput(Input):
    """Absent entries are zero."""

    is_sparse = True

    def __init__(self, tensor: SparseTensor, backend: Any, device: Any, memory: Any) -> None:
        self._coords, self._values, self.dtype = tensor.coords, tensor.values, tensor.dtype
        self.shape = self.whole_shape = checked_shape(tensor.shape)
        self.backend = chosen_backend(backend_of(tensor), backend, device)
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


def input_of(
    value: Any,
    backend: Any = None,
    device: Any = None,
    memory: Any = None,
    mask: Any = None,
) -> Input:
    """A dense or a sparse tensor that this process holds."""
    if isinstance(value, Input):
        return value
    if not (sparse := as_sparse(value)):
        return Input(value, backend, device, memory, mask)
    if mask is not None:
        raise ValueError(
            "a sparse tensor takes no mask: its absent entries are zeros. "
            "If they are unknown, call complete(coords, values, rank)."
        )
    return SparseInput(sparse, backend, device, memory)
