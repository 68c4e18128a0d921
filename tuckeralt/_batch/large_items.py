"""A batch of large items on the CPU. Each takes the default call, which reads it less often."""

from __future__ import annotations

import numpy as np

from .._calls import checks
from .._calls.problem import Problem
from .._calls.result import TuckerResult
from .._core.choice import HosvdPlan, choose
from .._core.loop import Fit
from .._core.state import HistoryEntry
from .._tucker import tucker


def pays(problem: Problem) -> bool:
    """Whether the items are large, and the user has asked for nothing but a good fit."""
    source = problem.source
    is_plain = problem.tol is None and problem.init in ("auto", "hosvd") and problem.max_sweeps > 0
    is_large = choose(source.shape[1:], (), source.dtype).may_stop_at_once
    return is_plain and is_large and source.backend.device == "cpu"


def fit_each(problem: Problem) -> Fit:
    """The threads share the items."""
    source = problem.source
    backend, rank = source.backend, {axis - 1: k for axis, k in problem.ranks.items()}
    seeds = checks.generator(problem.seed).integers(2**32, size=source.shape[0]).tolist()

    def fit(item: int) -> TuckerResult:
        limits = {"max_sweeps": problem.max_sweeps, "seed": seeds[item]}
        return tucker(array[item], rank, modes=list(rank), backend=backend, **limits)

    with backend.running():
        batch = problem.open(HosvdPlan())  # which names an item that is not finite
        array = source.whole("a batch") if np.any(batch.exponent) else batch.array()
        results = backend.map(fit, range(source.shape[0]))
        parts = zip(*([each.core, *each.factors] for each in results), strict=True)
        core, *factors = (backend.concatenate([x[None] for x in part], 0) for part in parts)
    if holder := source.callers_backend:
        core, *factors = (holder.asarray(part, source.dtype) for part in (core, *factors))
    history = [entry for item, each in enumerate(results) for entry in _entries(item, each)]
    converged = np.array([each.converged for each in results])
    errors = np.array([each.relative_error for each in results]) ** 2
    return Fit(batch, core, dict(zip(rank, factors, strict=True)), converged, history, error=errors)


def _entries(item: int, result: TuckerResult) -> list[HistoryEntry]:
    """The passes of all its sweeps are counted in the first."""
    history = result.history
    sweeps = enumerate(zip(history.objective, history.kkt, history.seconds, strict=True))
    return [
        HistoryEntry(
            np.array([item]), np.array([f]), np.array([kkt]), seconds, result.passes * (not i)
        )
        for i, (f, kkt, seconds) in sweeps
    ]
