"""The entries that a model is fitted to."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, multiply
from .._core.products import Products
from .._core.state import Start, Sweep
from .._tensors.base import Tensor

Starting = Callable[[Tensor], Start]


class Observations:
    """Every entry of a tensor, unless a subclass says otherwise."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        """What the start and the products see."""
        self.known = tensor
        """The entries that count, with zeros for the rest."""

    def energy(self) -> Any:
        """‖B‖²."""
        return self.known.energy()

    def start(self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting) -> Start:
        """The start that a name asks for, given the one for a whole tensor."""
        return plain(self.tensor)

    def start_at(self, factors: Factors) -> Start:
        """A start from orthonormal factors on the device."""
        return Start(Products(self.tensor), factors, error=None)

    def guess_from(self, core: Array, factors: Factors) -> None:
        """Take the guesses at any missing entries from a model."""

    def sweep(self, plain: Sweep) -> Sweep:
        """The sweep that fits this data, made from one that fits a whole tensor."""
        return plain

    def squared_error(self, core: Array, factors: Factors) -> Any:
        """‖B − B̂‖² / ‖B‖²."""
        return self.tensor.squared_error(core, factors)

    def squared_distance(self, core: Array, factors: Factors) -> Any:
        """The same for any core, and for factors that need not be orthonormal."""
        backend = self.tensor.backend
        parts = {mode: backend.qr(factor) for mode, factor in factors.items()}
        bases = {mode: basis for mode, (basis, _) in parts.items()}
        best = Products(self.tensor).core(bases)
        within = best - multiply(backend, core, {m: triangle for m, (_, triangle) in parts.items()})
        excess = backend.to_numpy(backend.squared_norm(within)) / (float(self.energy()) or 1.0)
        return self.squared_error(best, bases) + excess
