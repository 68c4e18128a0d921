"""The one loop: line 1 of the paper's Algorithms 4.1 and 5.1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .measures import SweepReport
from .state import State, Sweep
from .stopping import Rule


class HistoryEntry(NamedTuple):
    """The record of one sweep. In a batch, `objective` and `kkt` are those of `items`."""

    items: Any
    objective: Any
    kkt: Any
    seconds: float
    passes: int


class Fit(NamedTuple):
    """Where the sweeps have led. `finish` fills in `error` and `weakest`."""

    core: Array
    factors: Factors
    converged: Any = np.True_
    history: Sequence[HistoryEntry] = ()
    last: SweepReport | None = None
    interrupted: bool = False
    error: Any = None
    """‖B − B̂‖² / ‖B‖², measured."""
    weakest: Any = 0.0
    """The least squared singular value of the core's unfoldings."""
    amplification: float = 1.0
    """If some entries are missing, how much more the last sweeps changed all than the observed."""


Watch = Callable[[State, Fit], bool]
"""Sees the end of each sweep, as a fit that has no core yet. True stops the run."""


def iterate(
    state: State, sweep: Sweep, rule: Rule, max_sweeps: int, watch: Watch | None = None
) -> Fit:
    """Sweep until the rule, `watch` or `max_sweeps` says stop."""
    history: list[HistoryEntry] = []
    report, converged, interrupted = None, False, False
    while len(history) < max_sweeps and not (converged or interrupted or rule.has_stalled()):
        began = perf_counter()
        report = state.advance(sweep)
        converged = rule.met(report, len(history) + 1)
        objective, seconds = report.objective * state.energy, perf_counter() - began
        history.append(HistoryEntry(None, objective, report.kkt, seconds, state.take_passes()))
        if watch:
            interrupted = watch(state, Fit(None, state.factors, converged, history, report))
    core = state.core()
    state.release()
    return Fit(core, state.factors, np.bool_(converged), history, report, interrupted)
