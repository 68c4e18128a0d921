"""The start of the default call: wide bases from the tensor, and factors chosen inside them.

What converges slowly in a sweep is the choice among the vectors around the rank. Bases with a few
columns too many hold them all, so that choice is made on the small tensor that the bases leave,
without a pass over the big one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors
from ..._base.log import logger
from ..._base.small_steps import in_small_steps
from ..._tensors.base import Tensor
from ..._tensors.memory import InMemory
from .. import truncated_svd
from ..needs import Route
from ..plan import ending_with
from ..products import Products
from ..run_state import Settings, Start, State
from ..spectrum import gram_floor
from ..subspace import GUARDS
from ..updates import WarmStarted
from . import starts
from .ranks import smallest
from .truncation import error_of

CORE_SWEEPS = 2  # further ones gain little, since the bases then limit the fit


def at_ranks(
    tensor: Tensor, ranks: Mapping[int, int], route: Route, rng: np.random.Generator
) -> Start:
    """An HOSVD with few digits and, on a sequential route, HOOI within its wide bases."""
    widths = _widths(tensor, ranks, route)
    wide = starts.hosvd(
        tensor, route, lambda part, m: (truncated_svd.approximate(part, m, ranks[m], widths[m]), 0)
    )
    if widths == ranks:
        return replace(wide, error=None)
    logger.info("start: HOOI within bases of widths %s, which takes no pass", widths)
    products, bases, backend = wide.products, wide.factors, tensor.backend
    energy, floor = tensor.energy(), gram_floor(tensor.dtype, max(ranks.values()))

    def hooi(start: Start, modes: Sequence[int], sweeps: int) -> Factors:
        state, update = State(start, Settings(modes, floor), energy), WarmStarted(rng)
        for mode in [*modes] * sweeps:
            state.move_to({mode: update(state.subproblem(mode))})
        return state.factors

    def on_core(worker: Backend, core: Array) -> tuple[Factors, Any]:
        kept = core[tuple(slice(ranks.get(mode)) for mode in range(core.ndim))]
        error = (1 - worker.to_numpy(worker.squared_norm(kept)) / (energy or 1)) / 2  # it will fall
        leading = {m: worker.asarray(np.eye(widths[m], k), tensor.dtype) for m, k in ranks.items()}
        start = Start(Products(InMemory(worker, core)), leading, error)
        return hooi(start, route.modes, CORE_SWEEPS), error

    rotations, error = in_small_steps(backend, [products.core(bases)], on_core)
    rotations = {mode: backend.asarray(R, tensor.dtype) for mode, R in rotations.items()}
    factors = {mode: bases[mode] @ rotation for mode, rotation in rotations.items()}
    products.narrow(rotations, factors)
    # The first product is kept, so these modes can leave their bases without a pass.
    others = ending_with(route.modes[0], tensor.shape, ranks)[:-2]
    return Start(products, hooi(Start(products, factors, error), others, 1), error)


def within_bound(wide: Start, modes: Sequence[int], allowed: float, shape: Sequence[int]) -> Start:
    """The factors inside the bases of `wide` that store least and drop at most `allowed`.

    `wide` meets that bound. Storage is counted for a tensor of `shape`.
    """
    products, bases = wide.products, wide.factors
    core, lost = products.core(bases), error_of(wide)
    left = max(allowed - lost, 0.0) / max(1 - lost, allowed)  # as a share of the core
    backend, dtype = products.tensor.backend, products.tensor.dtype

    def on_core(worker: Backend, core: Array) -> Factors:
        return smallest(Start(Products(InMemory(worker, core)), {}), modes, left, shape).factors

    rotations = in_small_steps(backend, [core], on_core)
    rotations = {mode: backend.asarray(R, dtype) for mode, R in rotations.items()}
    logger.info("start: a search for the ranks within a core of shape %s", tuple(core.shape))
    factors = bases | {m: bases[m] @ R if m in bases else R for m, R in rotations.items()}
    products.narrow(rotations, factors)
    return Start(products, factors, allowed / 2)


def _widths(tensor: Tensor, ranks: Mapping[int, int], route: Route) -> Mapping[int, int]:
    """The ranks and their guards, or the ranks alone where no small product would be kept."""
    if not route.sequential or len(ranks) < 2:
        return ranks
    shape, first = tensor.shape, route.modes[0]
    widths = {m: k + min(GUARDS, 1 + k // 2, (shape[m] - k) // 2) for m, k in ranks.items()}
    if prod(shape) // shape[first] * widths[first] > tensor.spare_entries:
        logger.info("start: no wide bases, since the memory budget cannot hold their product")
        return ranks
    return widths
