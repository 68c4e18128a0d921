"""HOOI over the batches of a loader, in memory that does not grow with their number."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.linalg import Factors, epsilon
from ..._base.tolerances import allowance
from ..._base.warn import warn
from ..._bounded import truncation
from ..._calls import checks
from ..._calls.reporting import ConvergenceWarning
from ..._core import starts, stopping, sweeps, updates
from ..._core.canonical import signs_for
from ..._core.choice import HosvdPlan
from ..._core.state import Start, State
from .loader import Batches
from .stream import Samples


def compressed(rank: Any, modes: Any, order: int) -> list[int]:
    """The axes of a batch that get a factor."""
    modes = range(1, order) if modes is None and not isinstance(rank, Mapping) else modes
    if 0 in (axes := checks.modes_for(rank, modes, order)):
        raise ValueError("modes names axis 0, which counts the samples")
    return axes


def fitted(
    loader: Batches, rank: Any, error: Any, modes: Any, tol: float | None, max_sweeps: int
) -> Factors:
    """Canonical factors, by the axis of a batch."""
    backend, modes = loader.backend, compressed(rank, modes, loader.sample.ndim + 1)
    with backend.running():
        tensor = Samples(backend, loader.__iter__, loader.sample)
        if error is None:
            # A share of the entries speaks of one sample's core.
            ranks = checks.ranks(rank, (2**40, *tensor.shape[1:]), modes)
            start = starts.hosvd(tensor, HosvdPlan(modes), starts.at_ranks(ranks))
        else:
            bound = checks.error_bound(error, loader.dtype)
            allowed = allowance(bound, loader.dtype)
            start = truncation.truncated(tensor, HosvdPlan(modes, sequential=True), allowed)
        free = [mode for mode in modes if mode in start.factors]
        factors = _swept(start, free, tol, max_sweeps) if len(free) > 1 else start.factors
        eyes = {
            m: backend.asarray(np.eye(tensor.shape[m]), tensor.dtype)
            for m in modes
            if m not in free
        }
        factors = {m: (factors | eyes)[m] for m in modes}
        return {
            m: backend.asarray(f * signs_for(backend, f), loader.dtype) for m, f in factors.items()
        }


def _swept(start: Start, free: list[int], tol: float | None, max_sweeps: int) -> Factors:
    state, sweep = State(start, free, floor=-np.inf), sweeps.gauss_seidel(updates.hooi)
    rule = stopping.when_settled(tol, epsilon(state.tensor.dtype))
    converged = any(rule.met(state.advance(sweep), 1 + done) for done in range(max_sweeps))
    if rule.tol and not converged:
        message = (
            f"the fit did not converge in {max_sweeps} sweeps. Does the data change each pass?"
        )
        warn(message, ConvergenceWarning)
    return state.factors
