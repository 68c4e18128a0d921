"""Missing values: sweep on a filled-in tensor, and fill it in again from the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, multiply
from .._tensors.budget import Route
from .._tensors.memory import InMemory
from . import starts
from .products import Products
from .state import Report, Start, State, Sweep

STAGES = 6  # of rising rank, in the first guess
STAGE_STEPS = 15  # at most, for each
STAGE_GAIN = 1e-3  # a stage ends when its misfit falls by less than this share


class Observed:
    """The observed entries of a tensor, and the current guess at the others."""

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self.backend, self._mask = backend, mask
        self._zero = backend.zeros((1,) * array.ndim, backend.dtype(array))
        self.known = InMemory.of_input(backend, backend.where(mask, array, self._zero))
        count = int(backend.to_numpy(mask.sum()))
        if not count:
            raise ValueError("mask is false everywhere; it must be true where an entry is observed")
        self.fill(self._zero + self.known.array().sum() / count)

    def fill(self, guess: Array) -> None:
        array = self.backend.where(self._mask, self.known.array(), guess)
        self.filled = InMemory(self.backend, array)
        self.filled.is_input, self.filled.exponent = True, self.known.exponent

    def distances(self, model: Array) -> tuple[Array, Array]:
        """The model's squared distance from the observed entries, and from the guesses."""
        backend, difference = self.backend, self.filled.array() - model
        return (
            backend.squared_norm(backend.where(self._mask, difference, self._zero)),
            backend.squared_norm(backend.where(self._mask, self._zero, difference)),
        )

    def refill(self, start: Start) -> float:
        """Guess anew from the approximation that a start gives. Returns its squared misfit."""
        model = multiply(self.backend, start.products.core(start.factors), start.factors)
        misfit = float(self.backend.to_numpy(self.distances(model)[0]))
        self.fill(model)
        return misfit

    def guess(self, ranks: Mapping[int, int]) -> None:
        """Guess by models of rising rank. At full rank, a model would learn the first guess."""
        stages = min(STAGES, max(ranks.values(), default=0))
        for stage in range(1, stages + 1):
            lower = {mode: ceil(rank * stage / stages) for mode, rank in ranks.items()}
            order, misfit = starts.cheapest_order(self.known.shape, lower), np.inf
            for _ in range(STAGE_STEPS):
                start = starts.hosvd(
                    self.filled, Route(order, sequential=True), starts.at_ranks(lower)
                )
                before, misfit = misfit, self.refill(start)
                if misfit >= (1 - STAGE_GAIN) * before:
                    break


@dataclass(frozen=True)
class _Model:
    core: Array
    factors: Factors
    tensor: Array
    misfit: Array


class Imputing:
    """Expectation maximisation. The objective is ‖B‖² less the misfit, both on observed entries.

    The guesses run ahead of the model by Nesterov's momentum. A sweep that raises the misfit is
    undone, and the next is a plain one, which cannot. So the objective never falls.
    """

    def __init__(self, sweep: Sweep, observed: Observed) -> None:
        self._sweep, self._observed = sweep, observed
        self._model: _Model | None = None
        self._streak: Array = 0.0

    def __call__(self, state: State) -> Report:
        observed, backend = self._observed, self._observed.backend
        if self._model:
            passes, state.products = state.products.passes, Products(observed.filled)
            state.products.passes, state.chosen_core = passes, None
        report, scale = self._sweep(state), float(np.square(state.unit))
        tensor = multiply(backend, core := state.core(), state.factors)
        misfit, moved = (scale * distance for distance in observed.distances(tensor))
        new = _Model(core, dict(state.factors), tensor, misfit)
        old = self._model or new
        before = old.misfit if self._model else state.device_total

        better = new.misfit <= old.misfit
        state.factors.update(
            {m: backend.where(better, new.factors[m], old.factors[m]) for m in state.free}
        )
        state.chosen_core = backend.where(better, new.core, old.core)
        tensor, misfit = (
            backend.where(better, tensor, old.tensor),
            backend.where(better, misfit, old.misfit),
        )
        self._model = _Model(state.chosen_core, dict(state.factors), tensor, misfit)

        self._streak = backend.asarray(better, np.finfo(state.tensor.dtype).dtype) * (
            self._streak + 1
        )
        observed.fill(tensor + self._streak / (self._streak + 3) * (tensor - old.tensor))
        # The core is stationary only once the model agrees with the guesses.
        total, kkt = state.device_total, report.kkt + moved**0.5
        gain, blur = abs(before - new.misfit), (misfit * total) ** 0.5
        return Report(total - misfit, total - before, gain, kkt, misfit, blur)
