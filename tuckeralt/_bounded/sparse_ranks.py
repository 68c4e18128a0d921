"""Bases that meet a bound on a sparse tensor, or the error that it can reach instead."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import ceil
from typing import cast

from .._core.choice import HosvdPlan
from .._core.state import Start
from .._core.workspace import storage, workspace_for
from .._tensors.base import Tensor
from .._tensors.budget import format_bytes
from .._tensors.matrices import unfolding
from .._tensors.sparse import WorkspaceError
from .._tensors.sparse_matrix import SparseMatrix
from .rank_search import ranks_of, widened_sweep
from .truncation import error_of

QUICK_MODEL = 2**19  # entries: a model of this size is reached in seconds
LARGE_MODEL = 2**22  # entries: a model of this size takes many minutes
EXPANSION = 16  # a large model may store this many times the numbers that the tensor does
LEADING = 16  # singular values from which the rank of a mode is bounded


def grown(start: Start, allowed: float) -> Start:
    """From low ranks, raised sweep by sweep until they drop at most the share `allowed`.

    On sparse data, a truncation would pass through ranks far above the final ones.
    """
    tensor, modes = start.products.tensor, list(start.factors)
    numbers, is_checked = tensor.stored * (len(tensor.shape) + 1), False
    reached: dict[float, tuple[int, ...]] = {}  # each error as it is printed, and its lowest rank
    while (error := error_of(start)) > allowed:
        ranks = ranks_of(start, modes)
        reached.setdefault(ceil(1e4 * error**0.5 * (1 + 1e-5)) / 1e4, tuple(ranks.values()))
        widths = {mode: min(tensor.shape[mode], k + 1 + k // 2) for mode, k in ranks.items()}
        if widths == ranks:
            break
        if not is_checked and storage(tensor.shape, widths) > QUICK_MODEL:
            least, is_checked = _least_ranks(tensor, modes, allowed), True
            if (size := storage(tensor.shape, least)) > max(LARGE_MODEL, EXPANSION * numbers):
                raise _out_of_reach(
                    f"it needs a rank of at least {tuple(least.values())}, and that model takes "
                    f"{format_bytes(size * tensor.dtype.itemsize)}, which is {size // numbers} "
                    "times the numbers that the tensor stores",
                    reached,
                )
        try:
            tensor.reserve(workspace_for(tensor.shape, widths, HosvdPlan()))
        except WorkspaceError:
            reason = "higher ranks do not fit in the memory"
            raise _out_of_reach(reason, reached) from None
        start = Start(start.products, widened_sweep(start, widths, allowed))
    return start


def _least_ranks(tensor: Tensor, modes: Sequence[int], allowed: float) -> dict[int, int]:
    """A model captures no more than the leading singular values of any one unfolding do."""
    needed, ranks = (1 - allowed) * float(tensor.energy()), {}
    for mode in modes:
        squares = cast(SparseMatrix, unfolding(tensor, mode)).top_squares(LEADING)
        if (missing := needed - squares.sum()) > 0 and squares[-1] > 0:
            ranks[mode] = min(tensor.shape[mode], len(squares) + int(missing / squares[-1]))
        else:
            ranks[mode] = 1 + int((squares.cumsum() < needed).sum())
    return ranks


def _out_of_reach(reason: str, reached: Mapping[float, tuple[int, ...]]) -> WorkspaceError:
    error, rank = min(reached.items())
    return WorkspaceError(
        f"this error bound is out of reach for the sparse tensor: {reason}. An error of "
        f"{error:g} is reached at rank {rank}. Ask for that error, or give a rank."
    )
