"""The one loop: line 1 of the paper's Algorithms 4.1 and 5.1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .active_set import ActiveBatch, ActiveSet
from .measures import SweepReport
from .run_state import State, Sweep
from .stopping import Rule


class HistoryEntry(NamedTuple):
    """The record of one sweep. In a batch, `objective` and `kkt` are those of `items`."""

    items: Any
    objective: Any
    kkt: Any
    seconds: float
    passes: int


class Run(NamedTuple):
    """Where the sweeps have led."""

    core: Array
    factors: Factors
    converged: Any
    history: Sequence[HistoryEntry]
    last: SweepReport | None
    interrupted: bool = False


class Fit(NamedTuple):
    """A finished run, with canonical factors."""

    run: Run
    error: Any
    """‖B − B̂‖² / ‖B‖², measured."""
    weakest: Any
    """The least squared singular value of the core's unfoldings."""


Watch = Callable[[State, Sequence[HistoryEntry], SweepReport, Any], bool]
"""Sees the end of each sweep, and whether the run has converged. True stops the run."""


def iterate(state: State, sweep: Sweep, rule: Rule, max_sweeps: int, watch: Watch | None) -> Run:
    """Sweep until the rule, `watch` or `max_sweeps` says stop."""
    backend = state.backend
    with backend.running():
        active = ActiveBatch(state) if state.tensor.batch_axes else ActiveSet(state)
    history: list[HistoryEntry] = []
    report, interrupted = None, False
    while len(history) < max_sweeps and not (interrupted or active.done):
        state, began = active.state, perf_counter()
        with backend.running():
            report = state.advance(sweep)
            active.mark(rule.met(report, len(history) + 1), report)
        series = active.own(report.objective * state.energy), active.own(report.kkt)
        history.append(
            HistoryEntry(active.items, *series, perf_counter() - began, state.take_passes())
        )
        interrupted = watch is not None and watch(state, history, report, active.converged)
    with backend.running():
        return Run(*active.outcome(), active.converged, history, report, interrupted)
