"""Running the one loop on a batch, from which items leave as they converge."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.memory import InMemory
from .loop import iterate
from .products import Products
from .state import Report, Start, State, Sweep
from .stopping import Rule

IDLE_SHARE = 0.2  # of the items: leaving them out then repays the copy and the lost products


@dataclass(frozen=True)
class Round:
    """One sweep, for the items that were still running."""

    items: NDArray[np.intp]
    report: Report
    seconds: float
    passes: int


def run(
    state: State, sweep: Sweep, rule: Rule, max_sweeps: int
) -> tuple[Factors, NDArray[np.bool_], list[Round]]:
    """Each item's factors at the sweep where it converged, whether it did, and the record."""
    backend, count = state.tensor.backend, state.tensor.shape[0]
    final = {mode: factor * 1 for mode, factor in state.factors.items()}
    converged, items, rounds = np.zeros(count, bool), np.arange(count), list[Round]()

    def index(mask: NDArray[np.bool_], values: Any = None) -> Array:
        return backend.asarray(np.flatnonzero(mask) if values is None else values[mask], np.int64)

    while len(rounds) < max_sweeps and not converged.all():
        passes, began = state.products.passes, perf_counter()
        report, running = next(iterate(state, sweep)), ~converged[items]
        own = Report(*(values[running] for values in vars(report).values()))
        rounds.append(
            Round(items[running], own, perf_counter() - began, state.products.passes - passes)
        )
        converged[items[running]] = rule.met(own, len(rounds))

        leaving = running & (converged[items] | (len(rounds) == max_sweeps))
        if leaving.any():
            places, rows = index(leaving, items), index(leaving)
            for mode, factor in state.factors.items():
                final[mode][places] = factor[rows]

        staying = ~converged[items]
        if staying.any() and staying.mean() <= 1 - IDLE_SHARE:
            rows, items = index(staying), items[staying]
            rest = InMemory.of_batch(
                backend, state.tensor.array()[rows], state.tensor.energy()[staying]
            )
            factors = {mode: factor[rows] for mode, factor in state.factors.items()}
            least = float(report.error[staying].min())
            state = State(Start(Products(rest), factors, least), state.free, state.floor)
    return final, converged, rounds
