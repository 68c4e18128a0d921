"""The one place that decides the start, from `init` and from the rank or the bound."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._base.arrays import moved
from .._base.linalg import Factors, times_power_of_two
from .._engine.data import Data
from .._engine.incomplete.completion import Entries
from .._engine.incomplete.missing import Observed
from .._engine.needs import Route
from .._engine.run_state import Start
from .._engine.starting import quick_ranks, quick_start, starts, truncation
from .._engine.starting.ranks import grown, smallest
from .._tensors.base import Tensor
from . import checks
from .given import given_factors, is_result
from .intake import Input

CLASSIC_ENTRIES = 2**18

Ranks = Mapping[int, int]


@dataclass(frozen=True)
class Starter:
    """How to make a start, and the route that a memory budget must leave room for."""

    make: Callable[[Data, np.random.Generator], Start]
    route: Route


def is_large(shape: Sequence[int]) -> bool:
    return prod(shape) > CLASSIC_ENTRIES


def _automatic(source: Input, ranks: Ranks) -> Route:
    """The cheapest ST-HOSVD, unless the classic one costs next to nothing.

    Neither leads to better optima on the whole. But the classic one is TensorLy's start, so it
    leads to the optimum that its users know.
    """
    if source.is_sparse or not is_large(source.shape):
        return Route(list(ranks))
    return Route(starts.cheapest_order(source.shape, ranks), sequential=True)


NAMED: dict[str, Callable[[Input, Ranks], Route | None]] = {
    "auto": _automatic,
    "hosvd": lambda _, ranks: Route(list(ranks)),
    "st-hosvd": lambda _, ranks: Route(list(ranks), sequential=True),
    "random": lambda *_: None,
}


def at_rank(init: Any, source: Input, ranks: Ranks, fixed: Collection[int], quick: bool) -> Starter:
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
        if quick and init == "auto":
            return quick_start.quick(tensor, wanted, route, rng)
        return starts.hosvd(tensor, route, starts.at_ranks(wanted))

    def make(data: Data, rng: np.random.Generator) -> Start:
        if route is None and isinstance(data, Entries):
            return data.start_at(plain(data.tensor, rng).factors)
        return data.start(wanted, rng, plain)

    return Starter(make, route or Route())


def _from_factors(factors: Factors, init: Any) -> Starter:
    def make(data: Data, _: np.random.Generator) -> Start:
        known = data.known
        if isinstance(data, Observed) and is_result(init) and init.shape == known.shape:
            model = moved(init.to_tensor(), known.backend, known.dtype)
            data.fill(times_power_of_two(known.backend, model, known.exponent))
            data = Data(data.tensor)  # no other guess is needed
        return starts.given(data, factors)

    return Starter(make, Route())


def by_truncation(init: str, source: Input, modes: Sequence[int], error: float) -> Starter:
    """The HOSVD that meets a bound on the error."""
    route, allowed = Route(modes, init == "st-hosvd"), truncation.allowance(error, source.dtype)
    return Starter(lambda data, _: truncation.within(data.tensor, route, allowed), route)


def by_search(init: Any, source: Input, modes: Sequence[int], error: float) -> Starter:
    """The smallest model that we can find within a bound on the error."""
    route, own = Route(sorted(modes), sequential=True), []
    if not isinstance(init, str):
        factors = given_factors(init, source.shape, source.dtype, dict.fromkeys(modes))
        own = [{mode: f for mode, f in factors.items() if f.shape[1] < len(f)}]
    elif init not in ("auto", "st-hosvd"):
        raise ValueError(f"init={init!r} needs a rank; with error= the search makes the start")

    def make(data: Data, rng: np.random.Generator) -> Start:
        allowed, tensor = truncation.allowance(error, source.dtype), data.tensor
        if isinstance(data, Observed):
            allowed = truncation.fill_in(data, list(modes), allowed)
        elif not own and init == "auto" and (start := quick_ranks.quick(tensor, modes, allowed)):
            return start
        if source.is_sparse and is_large(source.shape):
            lowest = quick_start.quick(tensor, dict.fromkeys(modes, 1), Route(modes), rng)
            truncated = grown(lowest, allowed)
        else:
            truncated = truncation.within(data.tensor, route, allowed)
        given = [starts.given(Data(data.tensor), factors) for factors in own]
        candidates = [start for start in given if truncation.error_of(start) <= allowed]
        return smallest([*candidates, truncated], list(modes), allowed, source.whole_shape)

    return Starter(make, route)
