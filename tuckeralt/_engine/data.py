"""What a model is fitted to: every entry of a tensor, unless a subclass says otherwise."""

from __future__ import annotations

from typing import Any

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.base import Tensor
from . import finish
from .run_state import Sweep


class Data:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        """What the start and the products see."""

    def energy(self) -> Any:
        """‖B‖²."""
        return self.tensor.energy()

    def sweep(self, plain: Sweep) -> Sweep:
        """The sweep that fits this data, made from one that fits a whole tensor."""
        return plain

    def squared_error(self, core: Array, factors: Factors) -> Any:
        """‖B − B̂‖² / ‖B‖²."""
        return finish.squared_error(self.tensor, core, factors)
