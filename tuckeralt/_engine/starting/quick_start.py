"""The start of the default call: a rough HOSVD, polished on a small core.

What converges slowly in a sweep is the choice among the vectors around the cut. A core with a few
columns too many holds them all, so that choice is made without a pass over the tensor. A tiny
tensor is its own core.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from tuckeralt_backends import Array

from ..._tensors.base import Tensor
from ..._tensors.memory import TINY, InMemory
from .. import subspace
from ..needs import Route
from ..run_state import Start
from . import starts
from .polish import polished
from .rough import Rough

SHRINKAGE = 32  # a core that is a larger part of the tensor does not repay the guards
DEAR = 3  # sweeps: a classic HOSVD that costs more is taken only where it may matter
FLAT = 0.25  # with more squared error and no gaps there are many optima, and the start picks one


def _widths(tensor: Tensor, ranks: Mapping[int, int]) -> Mapping[int, int]:
    """The ranks with their guards, or without if those would not pay, or would strain a budget."""
    if len(ranks) < 2 or not isinstance(tensor, InMemory):
        return ranks
    shape = tensor.shape
    wide = {m: k + min(subspace.GUARDS, 1 + k // 2, (shape[m] - k) // 8) for m, k in ranks.items()}
    return wide if SHRINKAGE * prod(wide.values()) <= prod(shape[m] for m in ranks) else ranks


def quick(
    tensor: Tensor, ranks: Mapping[int, int], route: Route, rng: np.random.Generator
) -> Start:
    if route.sequential:
        return _sequential(tensor, ranks, Rough(ranks, _widths(tensor, ranks), rng), route)
    grams = sum(min(tensor.shape[mode], tensor.size // tensor.shape[mode]) for mode in ranks) / 2
    # Priced as in memory, so that a tensor gets the same start wherever it lies.
    sweep = sum(ranks.values()) + InMemory.read_cost / 2
    if tensor.size > TINY and not tensor.is_sparse and grams > DEAR * sweep:
        cheapest = Route(starts.cheapest_order(tensor.shape, ranks), sequential=True)
        start = _sequential(tensor, ranks, cut := Rough(ranks, ranks, rng), cheapest)
        if _error(tensor, start.products.core(start.factors)) < FLAT or cut.found_gaps(tensor):
            return start
    start = starts.hosvd(tensor, route, cut := Rough(ranks, ranks, rng))
    if tensor.size > 2 * TINY or tensor.is_sparse or len(ranks) < 2:
        return replace(start, error=None, guards=cut.guards)
    factors, error, lively = polished(tensor, tensor.array(), start.factors)
    return Start(start.products, factors, error / 2, start.least_error, cut.guards, lively=lively)


def _sequential(tensor: Tensor, ranks: Mapping[int, int], cut: Rough, route: Route) -> Start:
    start = starts.hosvd(tensor, route, cut, cut.sampled(tensor, route.modes[0]) if ranks else None)
    start = replace(start, error=None, guards=cut.guards, last=route.modes[0] if ranks else None)
    if (wide := cut.widths) == ranks:
        return start
    leading = {
        m: tensor.backend.asarray(np.eye(wide[m], k), tensor.dtype) for m, k in ranks.items()
    }
    turns, error, lively = polished(tensor, start.products.core(start.factors), leading)
    factors = {mode: start.factors[mode] @ turn for mode, turn in turns.items()}
    start.products.narrow(turns, factors)
    return replace(start, factors=factors, error=error / 2, lively=lively)


def _error(tensor: Tensor, core: Array) -> float:
    kept = tensor.backend.to_numpy(tensor.backend.squared_norm(core))
    return float(1 - kept / (tensor.energy() or 1.0))
