"""The one loop."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.linalg import read
from .state import Report, State, Sweep


def iterate(state: State, sweep: Sweep) -> Iterator[Report]:
    """Sweep for as long as the caller asks. Scalars come back from the device once a sweep."""
    backend = state.tensor.backend
    while True:
        with backend.running():
            report = sweep(state) if state.free else _at_rest(state)
            objective, previous, gain, kkt, error, blur = read(backend, list(vars(report).values()))
        if not np.isfinite(objective + kkt).all():
            raise FloatingPointError(f"a factorisation on {backend.device} gave NaN or infinity")
        total = np.where(state.total > 0, state.total, 1.0)
        error = np.maximum(error, 0) / total
        state.precise = bool(np.any((error < state.floor) & (state.total > 0)))
        objective, previous, gain, blur = np.array([objective, previous, gain, blur]) / total
        yield Report(objective, previous, gain, kkt / np.sqrt(total), error, blur)


def _at_rest(state: State) -> Report:
    """The report of a sweep that has no factor to update."""
    core = state.core()
    unit = state.tensor.backend.asarray(state.unit, np.float64)
    objective = state.tensor.backend.squared_norm(core, state.tensor.lead) * unit**2
    zero = 0 * objective
    return Report(objective, objective, zero, zero, state.device_total - objective, zero)
