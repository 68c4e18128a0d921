"""Data with a mask: sweep on a filled-in tensor, and fill it in again from the result."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, adjoint, completed, gaussian
from .._core import starts
from .._core.choice import HosvdPlan, cheapest_order
from .._core.measures import SweepStatistics
from .._core.state import Start, State, Sweep
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .filled import Filled
from .incomplete import Incomplete, Proposal
from .observations import Starting
from .proposals import DESIGN_SHARE, from_sample

STAGES = 6  # of rising rank, in the first guess
STAGE_STEPS = 15  # at most, for each
NEW_COLUMN_STEPS = 3  # of subspace iteration, where a stage begins
STAGE_GAIN = 1e-3  # a stage ends when its misfit falls by less than this share


class Observed(Incomplete):
    """The observed entries of a tensor, and the current guess at the others.

    Parameters
    ----------
    backend : Backend
        The back end that holds both arrays.
    array : array
        The tensor. It is never changed, and its missing entries may hold anything.
    mask : array of bool
        True where an entry is observed.
    """

    def __init__(self, backend: Backend, array: Array, mask: Array) -> None:
        self.backend, self.filled = backend, Filled(backend, array, mask)
        self.known, self.tensor = self.filled.known, self.filled.tensor()

    @property
    def count(self) -> int:
        return self.filled.count

    def observed_change(self, old: tuple[Array, Factors], new: tuple[Array, Factors]) -> float:
        return float(self.backend.to_numpy(self.filled.misfit(*new, other=old)))

    def ranges(self, core: Array, factors: Factors) -> tuple[Any, Any] | None:
        return None if self.known.dtype.kind == "c" else self.filled.ranges(core, factors)

    def guess_from(self, core: Array, factors: Factors) -> None:
        self.fill(core, factors)

    def proposal(
        self, ranks: Mapping[int, int], rng: np.random.Generator, share: float = DESIGN_SHARE
    ) -> Proposal | None:
        if not (model := from_sample(self.filled, ranks, rng, share)):
            return None
        return Proposal(*model, float(self.squared_error(*model)))

    def start(self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting) -> Start:
        """Guess by models of rising rank. At full rank, a model would learn the first guess."""
        backend, (shape, dtype) = self.backend, (self.known.shape, self.known.dtype)
        stages = min(STAGES, max(ranks.values(), default=0))
        bases = {mode: backend.zeros((shape[mode], 0), dtype) for mode in ranks}
        draws = np.random.default_rng(0)

        def improved(tensor: Tensor, mode: int) -> tuple[Array, float]:
            """Subspace iteration from the last step's basis. It never squares the unfolding."""
            matrix, basis, rank = unfolding(tensor, mode), bases[mode], lower[mode]
            if new := rank - basis.shape[1]:
                more = gaussian(backend, draws, (shape[mode], new), dtype)
                basis = backend.orthonormal(backend.concatenate([basis, more], 1))
            for _ in range(NEW_COLUMN_STEPS if new else 1):
                halfway = backend.qr(adjoint(matrix.projected(basis)))[0]
                basis = completed(backend, matrix.times(halfway), rank, basis)
            bases[mode] = basis
            return basis, 0.0

        for stage in range(1, stages + 1):
            lower = {mode: ceil(rank * stage / stages) for mode, rank in ranks.items()}
            hosvd_plan = HosvdPlan(cheapest_order(shape, lower), sequential=True)
            misfit = np.inf
            for _ in range(STAGE_STEPS):
                before, misfit = (
                    misfit,
                    self.refill(starts.hosvd(self.tensor, hosvd_plan, improved)),
                )
                if misfit >= (1 - STAGE_GAIN) * before:
                    break
        return plain(self.tensor)

    def start_at(self, factors: Factors) -> Start:
        for _ in range(STAGE_STEPS):  # the factors give the guess, too
            self.refill(super().start_at(factors))
        return super().start_at(factors)

    def sweep(self, plain: Sweep) -> Sweep:
        return Imputing(plain, self)

    def squared_error(self, core: Array, factors: Factors) -> Any:
        misfit = self.filled.misfit(core, factors)
        return self.backend.to_numpy(misfit) / (float(self.energy()) or 1.0)

    squared_distance = squared_error

    def fill(self, core: Array, factors: Factors, **momentum: Any) -> Any:
        """Take the guesses from a model, as `Filled.fill` does, and renew `tensor`."""
        distances = self.filled.fill(core, factors, **momentum)
        self.tensor = self.filled.tensor()
        return distances

    def refill(self, start: Start) -> float:
        """Take the guesses from the model that a start gives, and return its squared misfit."""
        misfit = self.fill(start.products.core(start.factors), start.factors)[0]
        return float(self.backend.to_numpy(misfit))


class _Model(NamedTuple):
    core: Array
    factors: Factors
    misfit: Array
    cost: Array


class Imputing:
    """Expectation maximisation. The objective is ‖B‖² less the misfit, both on observed entries.

    The guesses run ahead of the model by Nesterov's momentum. A sweep that raises the misfit is
    undone, and the next is a plain one, which cannot raise it. So the objective never falls.

    Parameters
    ----------
    sweep : Sweep
        A sweep for a whole tensor.
    observed : Observed
        The data. Its guesses change in every sweep.
    """

    def __init__(self, sweep: Sweep, observed: Observed) -> None:
        self._sweep, self._observed = sweep, observed
        self._model: _Model | None = None
        self._streak, self._error = 0, np.nan
        self._total = observed.backend.asarray(observed.energy(), np.float64)

    def __call__(self, state: State) -> SweepStatistics:
        observed, backend, total = self._observed, self._observed.backend, self._total
        old, momentum = self._model, {}
        self._streak += 1
        if old and state.report:
            if state.report.error == self._error:  # the last sweep was undone
                observed.fill(old.core, old.factors)
                self._streak = 1
            self._error = state.report.error
            state.replace_tensor(observed.tensor)
            momentum = {"older": old[:2], "momentum": self._streak / (self._streak + 3)}
        statistics = self._sweep(state)
        core = state.projection() if statistics.core is None else statistics.core
        misfit, moved = observed.fill(core, state.factors, **momentum)
        new = _Model(core, state.factors, misfit, misfit + float(statistics.penalty))
        before, old = old.cost if old else total, old or new

        # The choice is made on the device, so that a sweep waits for it only once.
        pick = partial(backend.where, new.cost <= old.cost)
        state.move_to({mode: pick(new.factors[mode], old.factors[mode]) for mode in state.free})
        core, misfit, cost = (
            pick(core, old.core),
            pick(misfit, old.misfit),
            pick(new.cost, old.cost),
        )
        self._model = _Model(core, state.factors, misfit, cost)
        # The core is stationary only once the model agrees with the guesses.
        residuals = [*statistics.residuals, (moved, total, total)]
        gains, scales = [abs(before - new.cost)], [(misfit * total) ** 0.5]
        return SweepStatistics(total - before, total - cost, gains, scales, residuals, misfit, core)
