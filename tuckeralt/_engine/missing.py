"""Missing values: sweep on a filled-in tensor, and fill it in again from the result."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._linalg import Factors, multiply
from .._tensors.memory import InMemory
from .products import Products
from .state import Report, State, Sweep


class Observed:
    """The observed entries of a tensor, and the current guess at the others."""

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self._backend, self._mask = backend, mask
        self._zero = backend.zeros((1,) * array.ndim, backend.dtype(array))
        self.known = InMemory.of_input(backend, backend.where(mask, array, self._zero))
        count = int(backend.to_numpy(mask.sum()))
        if not count:
            raise ValueError("mask is false everywhere; it must be true where an entry is observed")
        self.filled = self.known
        self.fill(self._zero + self.known.array().sum() / count)

    def fill(self, guess: Array) -> None:
        self.filled = InMemory(
            self._backend, self._backend.where(self._mask, self.known.array(), guess)
        )
        self.filled.is_input, self.filled.exponent = True, self.known.exponent

    def refit(self, core: Array, factors: Factors) -> tuple[Array, Array]:
        """Fill in from a model. Returns its squared misfit, and how far the guesses moved."""
        backend = self._backend
        model = multiply(backend, core, factors)
        difference = self.filled.array() - model
        misfit = backend.squared_norm(backend.where(self._mask, difference, self._zero))
        moved = backend.squared_norm(backend.where(self._mask, self._zero, difference))
        self.fill(model)
        return misfit, moved


class Imputing:
    """Expectation maximisation. The objective is ‖B‖² less the misfit, both on observed entries.

    A sweep lowers the misfit on the filled-in tensor, which bounds the observed misfit from
    above and touches it at the last iterate. So the objective never falls.
    """

    def __init__(self, sweep: Sweep, observed: Observed) -> None:
        self._sweep, self._observed = sweep, observed
        self._misfit: Any = None

    def __call__(self, state: State) -> Report:
        if state.tensor is not self._observed.filled:
            passes, state.products = state.products.passes, Products(self._observed.filled)
            state.products.passes = passes
        report = self._sweep(state)
        misfit, moved = (
            value * float(np.square(state.unit))
            for value in self._observed.refit(state.core(), state.factors)
        )
        total = state.device_total
        before, self._misfit = (total if self._misfit is None else self._misfit), misfit
        # The core is stationary only once the guesses have stopped moving.
        return Report(
            total - misfit, total - before, before - misfit, report.kkt + moved**0.5, misfit
        )
