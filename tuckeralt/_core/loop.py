"""The one loop: line 1 of the paper's Algorithms 4.1 and 5.1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.base import Tensor
from .measures import SweepReport
from .state import HistoryEntry, State, Sweep
from .stopping import Rule


class Step(NamedTuple):
    """What a method repeats, and until when."""

    sweep: Sweep
    rule: Rule


class Fit(NamedTuple):
    """Where the sweeps have led. `canonical_fit` fills in `error` and `weakest`."""

    tensor: Tensor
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
    step: Step | None = None
    """What the sweeps were, if there were any."""


Watch = Callable[[State, Fit], bool]
"""Sees the end of each sweep, as a fit that has no core yet. True stops the run."""


def iterate(state: State, step: Step, max_sweeps: int, watch: Watch | None = None) -> Fit:
    """Sweep until the rule, `watch` or `max_sweeps` says stop."""
    (sweep, rule), tensor, history = step, state.tensor, list[HistoryEntry]()
    report, interrupted = None, False
    while len(history) < max_sweeps and not (state.is_done or interrupted or rule.has_stalled()):
        began = perf_counter()
        report = state.advance(sweep)
        history.append(state.concluded(rule.met(report, len(history) + 1), began))
        if watch:
            so_far = Fit(tensor, None, state.factors, state.is_done, history, report)
            interrupted = watch(state, so_far)
    return Fit(tensor, *state.outcome(), history, report, interrupted, step=step)
