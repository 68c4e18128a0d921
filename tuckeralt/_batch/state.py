"""The state of a batch, whose items may differ in the arithmetic that they need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.items import Pick, by_kind
from .._base.linalg import Factors
from .._core.products import Products
from .._core.state import HistoryEntry, Start, State
from .._core.subproblem import Basis, Subproblem
from .._core.subspace import GRAM_STEPS
from .._core.updates import chebyshev, hooi
from .._tensors.matrices import StoredMatrix
from .tensor import Batch

IDLE_SHARE = 0.2  # of the items: leaving them out then repays the copy and the lost products


class BatchState(State):
    """Each item keeps the factors of the sweep at which it converged, and then leaves."""

    _tiny: Any = None
    """Which items have so small an error that they must not square C, if only some do."""

    def __init__(self, start: Start, free: Sequence[int], repeatable: bool) -> None:
        self._begin = partial(super().__init__, free=free, repeatable=repeatable)
        self._begin(start)
        self._whole, self._held = self.tensor, np.arange(self.tensor.shape[0])
        self._converged = np.zeros(len(self._held), bool)
        self._final = {mode: 0 * factor for mode, factor in self.factors.items()}

    def concluded(self, is_met: Any, began: float) -> HistoryEntry:
        entry, held = super().concluded(is_met, began), self._held
        running = ~self._converged[held]
        self._keep(is_met & running)
        self._converged[held[running]] = is_met[running]
        self.is_done = not len(staying := np.flatnonzero(~self._converged[held]))
        if self.report and 0 < len(staying) <= (1 - IDLE_SHARE) * len(held):
            self._held, rows = held[staying], self.backend.asarray(staying, np.int64)
            factors = {mode: factor[rows] for mode, factor in self.factors.items()}
            rest = Products(cast(Batch, self.tensor).items(staying))
            self._begin(Start(rest, factors, self.report.error[staying]))
        return entry._replace(
            items=held[running], objective=entry.objective[running], kkt=entry.kkt[running]
        )

    def outcome(self) -> tuple[Array, Factors, Any]:
        self._keep(~self._converged[self._held])
        self.replace_tensor(self._whole)
        self.factors = self._final
        return self.projection(), self.factors, self._converged

    def _keep(self, leaving: Any) -> None:
        if leaving.any():
            backend = self.backend
            places = backend.asarray(self._held[leaving], np.int64)
            rows = backend.asarray(np.flatnonzero(leaving), np.int64)
            for mode, factor in self.factors.items():
                self._final[mode] = backend.added_at(self._final[mode], places, factor[rows])

    def subproblem(self, mode: int) -> Subproblem:
        problem = super().subproblem(mode)
        if self._tiny is None:
            return problem
        return MixedSubproblem(mode, problem.C, problem.P, self._tiny)

    def _needs_precision(self, error: Any) -> bool:
        tiny = (error < self._floor) & (self.energy > 0)
        # In single precision, precise arithmetic costs too little to be worth sorting the items.
        is_mixed = tiny.any() and not tiny.all() and self.tensor.dtype.char in "dD"
        self._tiny = tiny if is_mixed else None
        return bool(tiny.any())


def inexact_hooi(problem: Subproblem) -> Array:
    """The default call's update, unless some item needs an SVD."""
    return (
        hooi(problem)
        if isinstance(problem, MixedSubproblem)
        else chebyshev(hooi, GRAM_STEPS, 0, problem)
    )


class MixedSubproblem(Subproblem):
    """A batch, of which only the `is_precise` items need the precise arithmetic."""

    def __init__(self, mode: int, C: StoredMatrix, P: Array, is_precise: Any) -> None:
        super().__init__(mode, C, P, False)
        self._is_precise = is_precise

    def top_singular_vectors(self, count: int) -> Array:
        return self._each(lambda part, _: [part.top_singular_vectors(count)])[0]

    def orthonormal_HP(self, basis: Basis) -> Array:
        return self._each(lambda part, _: [part.orthonormal_HP(basis)])[0]

    def gain(self, factor: Array, before: Array, after: Array) -> tuple[Array, Array]:
        gain, rounding_scale = self._each(
            lambda part, pick: part.gain(*map(pick, (factor, before, after)))
        )
        return gain, rounding_scale

    def _each(self, work: Callable[[Subproblem, Pick], Sequence[Array]]) -> Sequence[Array]:
        def of_kind(pick: Pick, is_precise: bool) -> Sequence[Array]:
            C = StoredMatrix(self.backend, pick(self.C.array))
            return work(Subproblem(self.mode, C, pick(self.P), is_precise), pick)

        return by_kind(self.backend, self._is_precise, of_kind)
