"""A checked request. Nothing of the tensor has been read yet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._core.choice import Choice, HosvdPlan, choose
from .._core.workspace import workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import Workspace
from . import checks
from .checks import Seed
from .given import is_result, modes_of
from .intake import Input


class Problem(NamedTuple):
    source: Input
    ranks: dict[int, int]
    """By axis of the source, in the user's order. All 1 where a bound is to decide them."""
    bound: float | None
    """On the relative error."""
    fixed: list[int]
    restarts: int
    init: Any
    tol: float | None
    max_sweeps: int
    seed: Seed
    callback: Callable[[Any], object] | None
    progress: bool

    @property
    def choice(self) -> Choice:
        """What the default call would do."""
        source, ranks = self.source, tuple(self.truncated.items())
        return choose(source.shape, ranks, source.dtype, source.is_sparse, source.across_chunks)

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
            width = restart_width if self.restarts else widen
            widths = {mode: width(rank) for mode, rank in self.ranks.items()}
            return workspace_for(self.source.shape, self.ranks, hosvd_plan, widths)

        return self.source.open(workspace)


def build_problem(
    source: Input,
    rank: Any,
    *,
    error: Any = None,
    fixed: Any = None,
    restarts: int = 0,
    modes: Any = None,
    init: Any = "auto",
    tol: float | None = None,
    max_sweeps: int = checks.MAX_SWEEPS,
    seed: Seed = 0,
    callback: Callable[[Any], object] | None = None,
    progress: bool = False,
    dtype: Any = None,
) -> Problem:
    """Check a call's arguments against its input. `tuckeralt.tucker` describes each of them."""
    checks.stopping(tol, max_sweeps)
    checks.generator(seed)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable; got {callback!r}")
    if rank is None and error is None and is_result(init):
        rank = {mode: f.shape[-1] for mode, f in zip(init.modes, init.factors, strict=True)}
    checks.one_target(rank, error)
    source.use_precision(dtype)
    shape = source.shape[source.lead :]
    modes = modes_of(init, modes, len(shape), rank, source.dims)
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
        checks.choice(init, "init", checks.STARTS)
        if bound is not None and init not in ("auto", "st-hosvd"):
            raise ValueError(f"init={init!r} needs a rank; with error= the search makes the start")
        if kept:
            raise ValueError(
                "fixed needs the factors to keep: pass them, or an earlier result, as init"
            )
        if init != "random":  # an HOSVD ignores slices of zeros
            source.trim(ranks)
    restarts = checks.integer(restarts, "restarts", 0)
    running = tol, max_sweeps, seed, callback, progress
    return Problem(source, ranks, bound, kept, restarts, init, *running)


def restart_width(rank: int) -> int:
    """The number of columns that a restart begins with."""
    return max(2 * rank, rank + 9)
