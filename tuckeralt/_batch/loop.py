"""The loop for a batch. Its items leave as they converge."""

from __future__ import annotations

from time import perf_counter
from typing import Any, cast

import numpy as np

from .._core.loop import Fit, HistoryEntry
from .._core.measures import SweepReport
from .._core.products import Products
from .._core.state import Start, State, Sweep
from .._core.stopping import Rule, known_error, rounding
from .state import BatchState
from .tensor import Batch

IDLE_SHARE = 0.2  # of the items: leaving them out then repays the copy and the lost products
SMALL_GAIN = 2e-4  # of the squared error, which is 1e-4 of the error
FIRST_GAIN = 2e-5  # the same in the first sweep, after which the gains may still rise


def on_small_gain(eps: float) -> Rule:
    """A sweep that lowers the error by little, as in TensorLy.

    Among many items some always lie on a plateau, which `when_settled` would cross for each of
    them at several times the sweeps.
    """

    def is_small(r: SweepReport, sweeps: int) -> Any:
        share = SMALL_GAIN if sweeps > 1 else FIRST_GAIN
        return r.gain <= share * known_error(r, eps) + rounding(r, sweeps, eps)

    return Rule(np.inf, "KKT residual", lambda r: r.kkt, is_small)


def iterate_batch(state: State, sweep: Sweep, rule: Rule, max_sweeps: int) -> Fit:
    """Sweep until each item has converged. It keeps the factors of the sweep at which it did."""
    backend, tensor = state.backend, state.tensor
    held = np.arange(tensor.shape[0])  # the items in `state`
    converged = np.zeros(len(held), bool)
    final = {mode: 0 * factor for mode, factor in state.factors.items()}
    history: list[HistoryEntry] = []
    report = None

    def keep(leaving: Any) -> None:
        if leaving.any():
            places = backend.asarray(held[leaving], np.int64)
            rows = backend.asarray(np.flatnonzero(leaving), np.int64)
            for mode, factor in state.factors.items():
                final[mode] = backend.added_at(final[mode], places, factor[rows])

    while len(history) < max_sweeps and not converged.all():
        began, running = perf_counter(), ~converged[held]
        report = state.advance(sweep)
        met = rule.met(report, len(history) + 1)
        keep(met & running)
        converged[held[running]] = met[running]
        series = (report.objective * state.energy)[running], report.kkt[running]
        seconds = perf_counter() - began
        history.append(HistoryEntry(held[running], *series, seconds, state.take_passes()))
        staying = np.flatnonzero(~converged[held])
        if 0 < len(staying) <= (1 - IDLE_SHARE) * len(held):
            held, rows = held[staying], backend.asarray(staying, np.int64)
            factors = {mode: factor[rows] for mode, factor in state.factors.items()}
            rest = Products(cast(Batch, state.tensor).items(staying))
            state = BatchState(Start(rest, factors, report.error[staying]), state.settings)
    keep(~converged[held])
    state.release()
    return Fit(Products(tensor).core(final), final, converged, history, report)
