"""A checked request. Nothing of the tensor has been read yet."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._engine import needs, search, stopping
from .._engine.data import Data
from .._tensors.budget import Room
from . import checks, init, non_negative
from .given import modes_of
from .intake import Input
from .listed import input_of
from .methods import Method
from .options import Options


@dataclass(frozen=True)
class Problem:
    source: Input
    ranks: dict[int, int]
    """By axis of the source, in the user's order. All 1 where a bound is to decide them."""
    fixed: list[int]
    starter: init.Starter
    method: Method
    options: Options
    restarts: int
    by_rank: bool

    def open(self) -> Data:
        """The data, with room for the start and the sweeps."""
        source, route = self.source, self.starter.route
        if source.is_masked and self.method.takes_mask:
            return source.observed(self.ranks if self.by_rank else None, self.method.lists)

        def room() -> Room:
            widen = search.widened if self.restarts else self.method.widen
            widths = {mode: widen(rank) for mode, rank in self.ranks.items()}
            return needs.room(source.shape, self.ranks, route, widths)

        return Data(source.open(room))


def pose(
    tensor: Any,
    method: Method,
    options: Options,
    rank: Any,
    *,
    error: Any = None,
    mask: Any = None,
    fixed: Any = None,
    restarts: int = 0,
    lead: int = 0,
) -> Problem:
    """Check a call's arguments. With a `lead` of 1, axis 0 counts the tensors of a batch."""
    checks.one_target(rank, error)
    source = input_of(
        tensor, options.backend, options.device, options.memory, mask, lead, method.quick
    )
    source.use_precision(options.dtype)
    method = method.for_source(source.is_masked)
    shape = source.shape[lead:]
    modes = modes_of(options.init, options.modes, len(shape))
    kept = [] if fixed is None else checks.modes(fixed, len(shape), "fixed")
    if outside := set(kept) - set(modes):
        raise ValueError(
            f"fixed names mode {min(outside)}, which is not among the modes {tuple(modes)}"
        )
    trims = isinstance(options.init, str) and options.init != "random"  # an HOSVD ignores zeros
    if error is None:
        ranks = {lead + mode: k for mode, k in checks.ranks(rank, shape, modes).items()}
        if trims:
            source.trim(ranks)
        at_rank = non_negative.starter if method.non_negative else init.at_rank
        starter = at_rank(options.init, source, ranks, kept, method.quick)
    elif fixed is None:
        ranks = dict.fromkeys(modes, 1)
        bounded = init.by_search if method.searches else init.by_truncation
        if trims:
            source.trim(ranks)
        if method.quick and init.is_large(shape):
            method = replace(method, rule=stopping.when_confirmed)
        starter = bounded(options.init, source, modes, checks.error_bound(error, source.dtype))
    else:
        raise ValueError("fixed needs a rank: with error=, the search may change every factor")
    restarts = checks.integer(restarts, "restarts", 0)
    return Problem(source, ranks, kept, starter, method, options, restarts, error is None)
