"""A checked request. Nothing of the tensor has been read yet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._core.search import widened
from .._core.workspace import HosvdPlan, workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import Workspace
from . import checks
from .given import modes_of
from .intake import Input
from .options import Options


class Problem(NamedTuple):
    source: Input
    options: Options
    ranks: dict[int, int]
    """By axis of the source, in the user's order. All 1 where a bound is to decide them."""
    bound: float | None
    """On the relative error."""
    fixed: list[int]
    restarts: int

    @property
    def truncated(self) -> dict[int, int]:
        """The ranks of the modes that need a factor. One of full rank is never multiplied."""
        shape, fixed = self.source.shape, self.fixed
        return {m: k for m, k in self.ranks.items() if k < shape[m] or m in fixed}

    @property
    def free(self) -> list[int]:
        """The modes whose factors may change."""
        return [mode for mode in self.ranks if mode not in self.fixed]

    def open(self, hosvd_plan: HosvdPlan, widen: Callable[[int], int] = int) -> Tensor:
        """The tensor. A budget must hold a start by `hosvd_plan`, and sweeps at `widen(rank)`."""

        def workspace() -> Workspace:
            widths = {m: (widened if self.restarts else widen)(k) for m, k in self.ranks.items()}
            return workspace_for(self.source.shape, self.ranks, hosvd_plan, widths)

        return self.source.open(workspace)


def build_problem(
    source: Input,
    options: Options,
    rank: Any,
    *,
    error: Any = None,
    fixed: Any = None,
    restarts: int = 0,
) -> Problem:
    """Check a call's arguments against its input."""
    checks.one_target(rank, error)
    source.use_precision(options.dtype)
    init, shape = options.init, source.shape[source.lead :]
    modes = modes_of(init, options.modes, len(shape), rank, source.dims)
    kept = [] if fixed is None else checks.modes(fixed, len(shape), "fixed", source.dims)
    if outside := set(kept) - set(modes):
        raise ValueError(
            f"fixed names mode {min(outside)}, which is not among the modes {tuple(modes)}"
        )
    if error is None:
        ranks, bound = checks.ranks(rank, shape, modes, source.dims), None
        ranks = {source.lead + mode: k for mode, k in ranks.items()}
    elif fixed is None:
        ranks, bound = dict.fromkeys(modes, 1), checks.error_bound(error, source.dtype)
        source.expect_rank_search()
    else:
        raise ValueError("fixed needs a rank: with error=, the search may change every factor")
    if isinstance(init, str):
        if bound is not None and init not in ("auto", "st-hosvd", "hosvd"):
            raise ValueError(f"init={init!r} needs a rank; with error= the search makes the start")
        checks.choice(init, "init", checks.STARTS)
        if kept:
            raise ValueError(
                "fixed needs the factors to keep: pass them, or an earlier result, as init"
            )
        if init != "random":  # an HOSVD ignores slices of zeros
            source.trim(ranks)
    return Problem(source, options, ranks, bound, kept, checks.integer(restarts, "restarts", 0))
