"""Missing values: sweep on a filled-in tensor, and fill it in again from the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, multiply
from ..._tensors.memory import InMemory
from ..data import Data, Starting
from ..measures import Residual, Tally
from ..needs import Route
from ..run_state import Start, State, Sweep
from ..starting import starts

STAGES = 6  # of rising rank, in the first guess
STAGE_STEPS = 15  # at most, for each
STAGE_GAIN = 1e-3  # a stage ends when its misfit falls by less than this share


class Observed(Data):
    """The observed entries of a tensor, and the current guess at the others."""

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self.backend, self._mask = backend, mask
        self._zero = backend.zeros((1,) * array.ndim, backend.dtype(array))
        self.known = InMemory.of_input(backend, backend.where(mask, array, self._zero))
        count = int(backend.to_numpy(mask.sum()))
        self.fill(self._zero + self.known.array().sum() / count)

    def start_at(self, factors: Factors) -> Start:
        for _ in range(STAGE_STEPS):  # they give the guess, too
            self.refill(super().start_at(factors))
        return super().start_at(factors)

    def sweep(self, plain: Sweep) -> Sweep:
        return Imputing(plain, self)

    def squared_error(self, core: Array, factors: Factors) -> Any:
        misfit = self.distances(multiply(self.backend, core, factors))[0]
        return self.backend.to_numpy(misfit) / (float(self.energy()) or 1.0)

    squared_distance = squared_error

    def fill(self, guess: Array) -> None:
        array = self.backend.where(self._mask, self.known.array(), guess)
        self.tensor = InMemory(self.backend, array)
        self.tensor.is_input, self.tensor.exponent = True, self.known.exponent

    def distances(self, model: Array) -> tuple[Array, Array]:
        """The model's squared distance from the observed entries, and from the guesses."""
        backend, difference = self.backend, self.tensor.array() - model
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

    def start(self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting) -> Start:
        """Guess by models of rising rank. At full rank, a model would learn the first guess."""
        stages = min(STAGES, max(ranks.values(), default=0))
        for stage in range(1, stages + 1):
            lower = {mode: ceil(rank * stage / stages) for mode, rank in ranks.items()}
            order, misfit = starts.cheapest_order(self.known.shape, lower), np.inf
            for _ in range(STAGE_STEPS):
                start = starts.hosvd(
                    self.tensor, Route(order, sequential=True), starts.at_ranks(lower)
                )
                before, misfit = misfit, self.refill(start)
                if misfit >= (1 - STAGE_GAIN) * before:
                    break
        return plain(self.tensor, rng)


@dataclass(frozen=True)
class _Model:
    core: Array
    factors: Factors
    tensor: Array
    misfit: Array
    cost: Array


class Imputing:
    """Expectation maximisation. The objective is ‖B‖² less the misfit, both on observed entries.

    The guesses run ahead of the model by Nesterov's momentum. A sweep that raises the misfit is
    undone, and the next is a plain one, which cannot. So the objective never falls.
    """

    def __init__(self, sweep: Sweep, observed: Observed) -> None:
        self._sweep, self._observed = sweep, observed
        self._model: _Model | None = None
        self._streak: Array = 0.0
        self._total = observed.backend.asarray(observed.energy(), np.float64)

    def __call__(self, state: State) -> Tally:
        observed, backend, total = self._observed, self._observed.backend, self._total
        if self._model:
            state.turn_to(observed.tensor)
        tally = self._sweep(state)
        core = state.projection() if tally.core is None else tally.core
        tensor = multiply(backend, core, state.factors)
        misfit, moved = observed.distances(tensor)
        new = _Model(core, state.factors, tensor, misfit, misfit + tally.penalty)
        old = self._model or new
        before = old.cost if self._model else total

        better = new.cost <= old.cost
        pick = partial(backend.where, better)
        state.move_to({mode: pick(new.factors[mode], old.factors[mode]) for mode in state.free})
        core, tensor = pick(core, old.core), pick(tensor, old.tensor)
        misfit, cost = pick(misfit, old.misfit), pick(new.cost, old.cost)
        self._model = _Model(core, state.factors, tensor, misfit, cost)

        real = np.finfo(state.tensor.dtype).dtype
        self._streak = backend.asarray(better, real) * (self._streak + 1)
        momentum = self._streak / (self._streak + 3)
        observed.fill(tensor + momentum * (tensor - old.tensor))
        # The core is stationary only once the model agrees with the guesses.
        residuals = [*tally.residuals, Residual(moved, total, total)]
        gain, blur = abs(before - new.cost), (misfit * total) ** 0.5
        return Tally(total - before, total - cost, [gain], [blur], residuals, misfit, core)
