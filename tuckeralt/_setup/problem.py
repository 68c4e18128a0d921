"""A checked request. Nothing of the tensor has been read yet."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine import search
from .._engine.data import Data
from .._engine.run_state import Start
from .._engine.workspace import workspace_for
from .._tensors.budget import BudgetError, Workspace
from . import checks, init
from .given import modes_of
from .intake import Input
from .methods import BOUNDED, DEFAULT, Method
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

    def begin(self, rng: np.random.Generator) -> tuple[Data, Start]:
        """The data, and the start that is made from it."""
        try:
            data = self.open()
            return data, self.starter.make(data, rng)
        except BudgetError as error:
            if self.by_rank or self.source.is_sparse:
                raise
            raise BudgetError(
                f"{error} for that rank. The search for ranks has only come so far, and may need "
                "more. With a rank instead of error=, the figure is final."
            ) from None

    def open(self) -> Data:
        """The data, with the workspace for the start and the sweeps."""
        source, route = self.source, self.starter.route

        def workspace() -> Workspace:
            widen = search.widened if self.restarts else self.method.widen
            widths = {mode: widen(rank) for mode, rank in self.ranks.items()}
            return workspace_for(source.shape, self.ranks, route, widths)

        return self.method.open(source, self.ranks if self.by_rank else None, workspace)


def build_problem(
    tensor: Any,
    method: Method,
    options: Options,
    rank: Any,
    *,
    error: Any = None,
    mask: Any = None,
    fixed: Any = None,
    restarts: int = 0,
    batch_axes: int = 0,
) -> Problem:
    """Check a call's arguments. If `batch_axes` is 1, axis 0 counts the tensors of a batch."""
    checks.one_target(rank, error)
    source = method.intake(
        tensor, options.backend, options.device, options.memory, mask, batch_axes
    )
    source.use_precision(options.dtype)
    method = method.for_source(source.is_masked)
    shape = source.shape[batch_axes:]
    modes = modes_of(options.init, options.modes, len(shape))
    kept = [] if fixed is None else checks.modes(fixed, len(shape), "fixed")
    if outside := set(kept) - set(modes):
        raise ValueError(
            f"fixed names mode {min(outside)}, which is not among the modes {tuple(modes)}"
        )
    trims = isinstance(options.init, str) and options.init != "random"  # an HOSVD ignores zeros
    if error is None:
        ranks = {batch_axes + mode: k for mode, k in checks.ranks(rank, shape, modes).items()}
        if trims:
            source.trim(ranks)
        starter = method.at_rank(options.init, source, ranks, kept)
    elif fixed is None:
        ranks = dict.fromkeys(modes, 1)
        source.expect_rank_search()
        if trims:
            source.trim(ranks)
        if method is DEFAULT and init.is_large(source):
            method = BOUNDED
        bound = checks.error_bound(error, source.dtype)
        starter = method.within_bound(options.init, source, modes, bound)
    else:
        raise ValueError("fixed needs a rank: with error=, the search may change every factor")
    restarts = checks.integer(restarts, "restarts", 0)
    return Problem(source, ranks, kept, starter, method, options, restarts, error is None)
