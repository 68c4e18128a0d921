"""A checked request: the tensor, and the start that the sweeps take from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._api.options import Options
from .._api.result import TuckerResult
from .._base.arrays import moved
from .._base.linalg import times_power_of_two
from .._engine import ranks as search
from .._engine.missing import STAGE_STEPS, Observed
from .._engine.state import Start
from .._tensors.base import Tensor
from .._tensors.budget import Route
from . import checks, init
from .intake import Input


@dataclass(frozen=True)
class Problem:
    start: Start
    modes: list[int]
    """The modes to compress, in the user's order."""
    fixed: list[int] = field(default_factory=list)
    observed: Observed | None = None

    @property
    def free(self) -> list[int]:
        return [m for m in self.modes if m in self.start.factors and m not in self.fixed]


Opener = Callable[[Input, dict[int, int], Route], tuple[Tensor, Observed | None]]


def complete(source: Input, ranks: dict[int, int], route: Route) -> tuple[Tensor, Observed | None]:
    """Open a tensor that has every entry."""
    return source.open(ranks, route), None


def masked_by(mask: Any) -> Opener:
    """Open a tensor that may lack entries."""

    def opener(
        source: Input, ranks: dict[int, int], route: Route
    ) -> tuple[Tensor, Observed | None]:
        if mask is None and not source.is_masked:
            return complete(source, ranks, route)
        observed = source.observed(mask)
        return observed.filled, observed

    return opener


def at_rank(
    tensor: Any, rank: Any, options: Options, opener: Opener = complete, fixed: Any = None
) -> Problem:
    source, modes = _look_at(tensor, options)
    ranks = checks.ranks(rank, source.shape, modes)
    kept = [] if fixed is None else checks.modes(fixed, len(source.shape), "fixed")
    if outside := set(kept) - set(modes):
        raise ValueError(
            f"fixed names mode {min(outside)}, which is not among the modes {tuple(modes)}"
        )
    if kept and isinstance(options.init, str):
        raise ValueError(
            "fixed needs the factors to keep: pass them, or an earlier result, as init"
        )
    starter = init.starter(options.init, source.shape, source.dtype, ranks)
    wanted = {m: k for m, k in ranks.items() if k < source.shape[m] or m in kept}
    with source.backend.running():
        opened, observed = opener(source, ranks, starter.route(source.shape, wanted))
        if observed:
            _guess(observed, starter, wanted, options)
            opened = observed.filled
        start = starter.make(opened, wanted, checks.generator(options.seed))
    return Problem(start, modes, kept, observed)


def by_truncation(tensor: Any, error: Any, options: Options, sequential: bool) -> Problem:
    """The HOSVD that meets a bound on the error."""
    source, modes = _look_at(tensor, options)
    allowed = search.allowance(checks.error_bound(error, source.dtype), source.dtype)
    with source.backend.running():
        route = Route(modes, sequential)
        opened = source.open(dict.fromkeys(modes, 1), route)
        return Problem(search.within(opened, route, allowed), modes)


def by_search(tensor: Any, error: Any, options: Options, opener: Opener) -> Problem:
    """The smallest model that we can find within a bound on the error."""
    source, modes = _look_at(tensor, options)
    allowed = search.allowance(checks.error_bound(error, source.dtype), source.dtype)
    given = None
    if not isinstance(options.init, str):
        given = init.given_factors(options.init, source.shape, source.dtype, modes)
    elif options.init not in ("auto", "st-hosvd"):
        raise ValueError(
            f"init={options.init!r} needs a rank; with error= the search makes the start"
        )
    with source.backend.running():
        route = Route(sorted(modes), sequential=True)
        opened, observed = opener(source, dict.fromkeys(modes, 1), route)
        if observed:
            allowed = search.fill_in(observed, modes, allowed)
            opened = observed.filled
        candidates = [search.within(opened, route, allowed)]
        if given:
            start = init.start_from(opened, {m: f for m, f in given.items() if f.shape[1] < len(f)})
            if search.error_of(start) <= allowed:
                candidates.insert(0, start)
        return Problem(search.smallest(candidates, modes, allowed), modes, [], observed)


def _guess(
    observed: Observed, starter: init.Starter, ranks: dict[int, int], options: Options
) -> None:
    """The first guess at the missing entries: from the user's start, if there is one."""
    known = observed.known
    if isinstance(options.init, str):
        observed.guess(ranks)
    elif isinstance(options.init, TuckerResult) and options.init.shape == known.shape:
        model = moved(options.init.to_tensor(), known.backend, known.dtype)
        observed.fill(times_power_of_two(model, known.exponent))
    else:
        for _ in range(STAGE_STEPS):
            observed.refill(starter.make(observed.filled, ranks, checks.generator(options.seed)))


def _look_at(tensor: Any, options: Options) -> tuple[Input, list[int]]:
    source = Input(tensor, options.backend, options.device, options.memory)
    return source, checks.modes(init.default_modes(options.init, options.modes), len(source.shape))
