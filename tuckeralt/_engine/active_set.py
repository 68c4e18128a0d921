"""The tensors that are still being swept. The items of a batch leave as they converge."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.memory import InMemory
from .measures import SweepReport
from .products import Products
from .run_state import Start, State

IDLE_SHARE = 0.2  # of the items: leaving them out then repays the copy and the lost products


class ActiveSet:
    """The active set of a run on one tensor."""

    items: Any = None
    """The items that the last sweep counts for."""
    converged: Any = np.False_
    done = False

    def __init__(self, state: State) -> None:
        self.state = state

    def own(self, values: Any) -> Any:
        """Of the last sweep's values, those of `items`."""
        return values

    def mark(self, met: Any, report: SweepReport) -> None:
        """Note which tensors have met the stopping rule."""
        self.converged, self.done = np.bool_(met), bool(met)

    def outcome(self) -> tuple[Array, Factors]:
        """The core and the factors."""
        core = self.state.core()
        self.state.release()
        return core, self.state.factors


class ActiveBatch(ActiveSet):
    """Each item keeps the factors of the sweep at which it converged."""

    def __init__(self, state: State) -> None:
        self.state, self._tensor = state, state.tensor
        self._held = np.arange(state.tensor.shape[0])  # the items in `state`
        self._running = np.ones(len(self._held), bool)
        self.converged = ~self._running
        self._final = {mode: 0 * factor for mode, factor in state.factors.items()}

    def own(self, values: Any) -> Any:
        return values[self._running]

    def mark(self, met: Any, report: SweepReport) -> None:
        self._running = ~self.converged[self._held]
        self.items = self._held[self._running]
        self._keep(met & self._running)
        self.converged[self.items] = met[self._running]
        staying = np.flatnonzero(~self.converged[self._held])
        self.done = not len(staying)
        if 0 < len(staying) <= (1 - IDLE_SHARE) * len(self._held):
            state, self._held = self.state, self._held[staying]
            rows = state.backend.asarray(staying, np.int64)
            factors = {mode: factor[rows] for mode, factor in state.factors.items()}
            rest = Products(cast(InMemory, state.tensor).items(staying))
            self.state = State(Start(rest, factors, report.error[staying]), state.settings)

    def outcome(self) -> tuple[Array, Factors]:
        self._keep(~self.converged[self._held])
        self.state.release()
        return Products(self._tensor).core(self._final), self._final

    def _keep(self, leaving: Any) -> None:
        if leaving.any():
            backend = self.state.backend
            places = backend.asarray(self._held[leaving], np.int64)
            rows = backend.asarray(np.flatnonzero(leaving), np.int64)
            for mode, factor in self.state.factors.items():
                self._final[mode] = backend.added_at(self._final[mode], places, factor[rows])
