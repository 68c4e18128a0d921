"""The start of the default call: wide bases from the tensor, and factors chosen inside them.

What converges slowly in a sweep is the choice among the vectors around the rank. Bases with a few
columns too many hold them all, so that choice is made on the small tensor that the bases leave,
without a pass over the big one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import cast

import numpy as np

from ..._base.linalg import epsilon
from ..._base.log import logger
from ..._base.small_steps import in_small_steps
from ..._tensors.base import Tensor
from ..._tensors.memory import InMemory
from .. import truncated_svd
from ..loop import iterate
from ..measures import SweepReport
from ..plan import ending_with
from ..products import Products
from ..run_state import Settings, Start, State
from ..spectrum import gram_floor
from ..stopping import when_little_is_left
from ..subspace import GUARDS
from ..sweeps import gauss_seidel
from ..updates import WarmStarted
from ..workspace import Route
from . import starts
from .ranks import smallest

CORE_SWEEPS = 10  # at most
CORE_SHARE = 1 / 32  # of the entries: a larger core takes nearly as long to sweep as the tensor


def at_ranks(
    tensor: Tensor, ranks: Mapping[int, int], route: Route, rng: np.random.Generator
) -> Start:
    """An HOSVD with few digits and, on a sequential route, HOOI within its wide bases."""
    widths = _widths(tensor, ranks, route)
    wide = starts.hosvd(
        tensor, route, lambda part, m: (truncated_svd.approximate(part, m, ranks[m], widths[m]), 0)
    )
    if widths == ranks:
        return wide._replace(error=None)
    logger.info("start: HOOI within bases of widths %s, which takes no pass", widths)
    floor, energy = gram_floor(tensor.dtype, max(ranks.values())), tensor.energy()

    def hooi(core: Tensor) -> Start:
        backend, dtype = core.backend, core.dtype
        leading = {m: backend.asarray(np.eye(widths[m], k), dtype) for m, k in ranks.items()}
        state = State(Start(Products(core), leading, None), Settings(route.modes, floor), energy)
        rule = when_little_is_left(None, epsilon(dtype))
        run = iterate(state, gauss_seidel(WarmStarted(rng)), rule, CORE_SWEEPS)
        return Start(Products(core), run.factors, cast(SweepReport, run.last).error)

    start = _inside(wide, hooi)
    # The first product is kept, so these modes can leave their bases without a pass.
    others = ending_with(route.modes[0], tensor.shape, ranks)[:-2]
    state = State(start, Settings(others, floor))
    for mode in others:
        state.move_to({mode: WarmStarted(rng)(state.subproblem(mode))})
    return start._replace(factors=state.factors)


def within_bound(wide: Start, modes: Sequence[int], allowed: float, shape: Sequence[int]) -> Start:
    """The factors inside the bases of `wide` that store least and drop at most `allowed`.

    `wide.error` has been measured, and meets that bound. Storage is that of a tensor of `shape`.
    """
    left = max(allowed - wide.error, 0.0) / (1 - wide.error)  # as a share of the core

    def search(core: Tensor) -> Start:
        logger.info("start: a search for the ranks within a core of shape %s", core.shape)
        return smallest(Start(Products(core), {}), modes, left, shape)._replace(error=allowed)

    return _inside(wide, search)


def _inside(wide: Start, choose: Callable[[Tensor], Start]) -> Start:
    """The factors that `choose` finds for the core of `wide`, as a start for the whole tensor."""
    products, bases = wide.products, wide.factors
    backend, dtype = products.tensor.backend, products.tensor.dtype
    core = products.core(bases)
    inner = in_small_steps(backend, [core], lambda worker, core: choose(InMemory(worker, core)))
    rotations = {mode: backend.asarray(R, dtype) for mode, R in inner.factors.items()}
    factors = bases | {m: bases[m] @ R if m in bases else R for m, R in rotations.items()}
    products.narrow(rotations, factors)
    return Start(products, factors, inner.error / 2)  # the sweeps will lower it


def _widths(tensor: Tensor, ranks: Mapping[int, int], route: Route) -> Mapping[int, int]:
    """The ranks and their guards, or the ranks alone where no small core would be left."""
    if not route.sequential or len(ranks) < 2:
        return ranks
    shape, first = tensor.shape, route.modes[0]
    widths = {m: k + min(GUARDS, 1 + k // 2, (shape[m] - k) // 2) for m, k in ranks.items()}
    if prod(widths[mode] / shape[mode] for mode in widths) > CORE_SHARE:
        logger.info("start: no wide bases, since the ranks are too high for a small core")
        return ranks
    if prod(shape) // shape[first] * widths[first] > tensor.spare_entries:
        logger.info("start: no wide bases, since the memory budget cannot hold their product")
        return ranks
    return widths
