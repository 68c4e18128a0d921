"""Tensors of one shape along axis 0, as the input of a call and as what its sweeps multiply."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._calls.intake import Input
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import everything
from .._tensors.budget import Workspace
from .._tensors.matrices import StoredMatrix, StoredUnfolding
from .._tensors.memory import InMemory


class Batch(InMemory):
    """It is always taken whole, and each value that it gives is one for each item."""

    lead = 1

    def __init__(self, backend: Backend, array: Array) -> None:
        super().__init__(backend, array)
        self.matrix_entries = self.size

    def items(self, chosen: NDArray[np.intp]) -> Batch:
        """Some of its tensors."""
        part = copy(self)
        part._array = self._array[self.backend.asarray(chosen, np.int64)]
        part.shape, part._energy = tuple(part._array.shape), self.energy()[chosen]
        part.size, part.entry_bound = prod(part.shape), np.inf
        return part

    def unfolded(self, mode: int) -> StoredMatrix:
        return StoredUnfolding(self.backend, self._array, mode, 1)

    def peak(self) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return self.backend.to_numpy(self.backend.peak(self._array, 1))

    def peak_position(self) -> NDArray[np.intp]:
        flat = self.backend.to_numpy(abs(self._array).reshape((self.shape[0], -1)).argmax(-1))
        return np.stack(np.unravel_index(flat, self.shape[1:]), -1)

    def slice_energies(self, mode: int) -> NDArray[np.float64]:
        return self.backend.to_numpy(self.backend.squared_norm(self.unfolded(mode).array, 2))

    def _times(self, matrix: Array, mode: int) -> Tensor:
        return Batch(self.backend, self.backend.mode_product(self._array, matrix, mode))

    def _reduce(self, reduction: Reduction) -> Any:
        return reduction.of_block(self.backend, self._array, everything(self.shape))


class BatchInput(Input):
    lead = 1

    def __init__(self, value: Any, backend: Any = None, device: Any = None) -> None:
        super().__init__(value, backend, device)
        if self.is_masked:
            raise ValueError("a batch cannot have masked entries; use tucker() on each tensor")
        if len(self.shape) < 3:
            raise ValueError(
                f"tensors must be a batch of tensors of order 2 or more; its shape is {self.shape}"
            )

    def _open(self, workspace: Callable[[], Workspace]) -> Tensor:
        return Batch.of_input(self.backend, self.whole("a batch"))
