"""The one place that decides the start, from `init` and from the rank or the bound."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._base.arrays import moved
from .._base.linalg import Factors, times_power_of_two
from .._base.log import logger
from .._engine.data import Data
from .._engine.incomplete import rank_search
from .._engine.incomplete.completion import Entries
from .._engine.incomplete.missing import Observed
from .._engine.run_state import Start
from .._engine.starting import starts, truncation, two_level
from .._engine.starting.ranks import ranks_of, smallest, storage
from .._engine.starting.sparse_ranks import grown
from .._engine.subspace import GUARDS
from .._engine.workspace import Route, workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import MAX_GRAM_SIDE, BudgetError
from . import checks, coverage
from .given import given_factors, is_result
from .intake import Input

SMALL_WORK = 2**25  # multiply-adds
WIDE_SHARE = 0.7  # of the squared bound: what the wide bases may drop. The search spends the rest

Ranks = Mapping[int, int]
Hosvd = Callable[[Tensor, Ranks, Route, np.random.Generator], Start]


@dataclass(frozen=True)
class Starter:
    """How to make a start, and the route that a memory budget must leave room for."""

    make: Callable[[Data, np.random.Generator], Start]
    route: Route


def is_large(source: Input) -> bool:
    """Whether the Gram matrices of all its unfoldings take more than about a millisecond."""
    entries, parts = prod(source.shape), 4 if source.dtype.kind == "c" else 1
    sides = [min(size, entries // size) for size in source.shape]
    return entries * sum(parts * side / 2 + Tensor.read_cost for side in sides) > SMALL_WORK


def _automatic(source: Input, ranks: Ranks) -> Route:
    """The cheapest ST-HOSVD, unless the classic one costs next to nothing.

    Neither leads to better optima on the whole. But the classic one is TensorLy's start, so it
    leads to the optimum that its users know. A sparse tensor would fill in on a sequential route.
    """
    if source.is_sparse or not is_large(source):
        logger.info("start: the classic HOSVD, since the tensor is small or sparse")
        return Route(list(ranks))
    order = starts.cheapest_order(source.shape, ranks)
    logger.info("start: the sequentially truncated HOSVD, in its cheapest order %s", order)
    return Route(order, sequential=True)


NAMED: dict[str, Callable[[Input, Ranks], Route | None]] = {
    "auto": _automatic,
    "hosvd": lambda _, ranks: Route(list(ranks)),
    "st-hosvd": lambda _, ranks: Route(list(ranks), sequential=True),
    "random": lambda *_: None,
}


def accurate(tensor: Tensor, ranks: Ranks, route: Route, _: np.random.Generator) -> Start:
    """The HOSVD along `route`, to full accuracy."""
    return starts.hosvd(tensor, route, starts.at_ranks(ranks))


def at_rank(
    init: Any, source: Input, ranks: Ranks, fixed: Collection[int], automatic: Hosvd = accurate
) -> Starter:
    """Check `init` now, for a start that is made once the tensor is open."""
    wanted = {m: k for m, k in ranks.items() if k < source.shape[m] or m in fixed}
    if isinstance(init, Starter):
        return init
    if not isinstance(init, str):
        factors = given_factors(init, source.shape, source.dtype, ranks)
        return _from_factors({mode: factors[mode] for mode in wanted}, init)
    if fixed:
        raise ValueError(
            "fixed needs the factors to keep: pass them, or an earlier result, as init"
        )
    route = checks.choice(init, "init", NAMED)(source, wanted)

    def plain(tensor: Tensor, rng: np.random.Generator) -> Start:
        if route is None:
            return starts.random(tensor, wanted, rng)
        return (automatic if init == "auto" else accurate)(tensor, wanted, route, rng)

    def make(data: Data, rng: np.random.Generator) -> Start:
        if route is None and isinstance(data, Entries):
            return data.start_at(plain(data.tensor, rng).factors)
        return data.start(wanted, rng, plain)

    return Starter(make, route or Route())


def _from_factors(factors: Factors, init: Any) -> Starter:
    def make(data: Data, _: np.random.Generator) -> Start:
        known = data.known
        if isinstance(data, Observed) and is_result(init) and init.shape == known.shape:
            core, *bases = (
                moved(a, known.backend, known.dtype) for a in [init.core, *init.factors]
            )
            core = times_power_of_two(known.backend, core, known.exponent)
            data.fill(core, dict(zip(init.modes, bases, strict=True)))
            data = Data(data.tensor)  # no other guess is needed
        return starts.given(data, factors)

    return Starter(make, Route())


def by_truncation(init: str, source: Input, modes: Sequence[int], error: float) -> Starter:
    """The HOSVD that meets a bound on the error."""
    route, allowed = Route(modes, init == "st-hosvd"), truncation.allowance(error, source.dtype)
    return Starter(lambda data, _: truncation.within(data.tensor, route, allowed), route)


def by_search(init: Any, source: Input, modes: Sequence[int], error: float) -> Starter:
    """The smallest model that we can find within a bound on the error."""
    route, own = Route(_longest_first(source.shape, modes), sequential=True), []
    if not isinstance(init, str):
        factors = given_factors(init, source.shape, source.dtype, dict.fromkeys(modes))
        own = [{mode: f for mode, f in factors.items() if f.shape[1] < len(f)}]
    elif init not in ("auto", "st-hosvd"):
        raise ValueError(f"init={init!r} needs a rank; with error= the search makes the start")

    def make(data: Data, rng: np.random.Generator) -> Start:
        allowed = truncation.allowance(error, source.dtype)
        if not isinstance(data, Observed):
            return search(data.tensor, allowed, rng)
        truncation.fill_in(data, list(modes), allowed)
        start = rank_search.smallest(data, partial(search, rng=rng), modes, allowed, rng)
        ranks, advice = ranks_of(start, modes), "Allow a larger error, or give a lower rank."
        coverage.check_count(source.shape, data.filled.count, ranks, advice)
        return start

    def search(tensor: Tensor, allowed: float, rng: np.random.Generator) -> Start:
        shape = source.whole_shape
        given = [starts.given(Data(tensor), factors) for factors in own]
        found = [
            two_level.within_bound(replace(start, error=lost), modes, allowed, shape)
            for start in given
            if (lost := truncation.error_of(start)) <= allowed
        ]
        if source.is_sparse and is_large(source):
            logger.info("start: ranks that grow from 1, since a truncation would fill the tensor")
            lowest = two_level.at_ranks(tensor, dict.fromkeys(modes, 1), Route(modes), rng)
            found.append(smallest(grown(lowest, allowed), modes, allowed, shape))
        else:
            wide = _wide_bases(tensor, route, allowed)
            found.append(two_level.within_bound(wide, modes, allowed, shape))
        best = min(found, key=lambda start: storage(shape, ranks_of(start, modes)))
        tensor.reserve(workspace_for(tensor.shape, ranks_of(best, modes), Route()))
        return best

    return Starter(make, route)


def _wide_bases(tensor: Tensor, route: Route, allowed: float) -> Start:
    """Bases that meet the bound, with columns to spare if there is room for them."""
    logger.info("start: the sequentially truncated HOSVD, in the order %s", route.modes)
    for share, spare in (WIDE_SHARE, GUARDS), (1, GUARDS):
        with suppress(BudgetError):
            return truncation.within(tensor, route, allowed, share, spare)
        logger.info("start: narrower bases, since the memory budget cannot hold these")
    return truncation.within(tensor, route, allowed)


def _longest_first(shape: Sequence[int], modes: Sequence[int]) -> list[int]:
    """A long mode tends to shrink most. But one that is longer than its unfolding is wide waits."""
    return sorted(
        modes, key=lambda m: (shape[m] > min(prod(shape) ** 0.5, MAX_GRAM_SIDE), -shape[m])
    )
