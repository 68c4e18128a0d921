"""What the default call decides before it reads the tensor."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._tensors.base import Tensor
from .._tensors.budget import MAX_GRAM_SIDE
from .subspace import GUARDS

SMALL_WORK = 2**25  # multiply-adds, which take about a millisecond
DEAR_ENTRIES = 2**18  # real ones: up to here, a second sweep costs too little to be worth saving
CORE_SHARE = 1 / 32  # of the entries: a larger core takes nearly as long to sweep as the tensor


class HosvdPlan(NamedTuple):
    """The modes whose unfoldings a start factorises, in order."""

    modes: Collection[int] = ()
    sequential: bool = False
    """Whether each truncation sees only what the earlier ones left."""


class Choice(NamedTuple):
    hosvd: HosvdPlan
    widths: Mapping[int, int]
    """The columns of the start's bases."""
    is_large: bool
    may_stop_at_once: bool


@lru_cache(256)
def choose(
    shape: tuple[int, ...],
    ranks: tuple[tuple[int, int], ...],
    dtype: np.dtype[Any],
    is_sparse: bool = False,
    late: frozenset[int] = frozenset(),
) -> Choice:
    """For pairs of a mode and its rank. The `late` modes run across the chunks of a file.

    - The tensor is large if the Gram matrices of all unfoldings take over about a millisecond.
    - A small or a sparse tensor starts from the classic HOSVD. That is TensorLy's start, so it
      leads to the optimum that its users know, and a sparse tensor does not fill in.
    - Any other starts from the sequential HOSVD, in the order that costs least.
        - Its bases get columns to spare, if they then still leave a small core.
    - A run may stop after one sweep only if a second would cost real time.

    A complex entry counts as four real ones. Which arithmetic resolves a basis depends on the
    singular values, and `truncated_svd.approximate` has that list.
    """
    rank, entries, parts = dict(ranks), prod(shape), 4 if dtype.kind == "c" else 1
    sides = sum(min(size, entries // size) for size in shape)
    is_large = entries * (parts * sides / 2 + len(shape) * Tensor.read_cost) > SMALL_WORK
    hosvd, widths = HosvdPlan(tuple(rank)), rank
    if is_large and not is_sparse:
        hosvd = HosvdPlan(sorted(cheapest_order(shape, rank), key=late.__contains__), True)
        wide = {
            m: k + min(GUARDS, 2 + k // 2, 1 + (shape[m] - k) // 6, (shape[m] - k) // 2)
            for m, k in ranks
        }
        if prod(wide[mode] / shape[mode] for mode in wide) <= CORE_SHARE:
            widths = wide
    return Choice(hosvd, widths, is_large, parts * entries > DEAR_ENTRIES)


def cheapest_order(shape: tuple[int, ...], ranks: Mapping[int, int]) -> list[int]:
    """The order in which sequential truncation takes least memory, and then least time."""

    def key(mode: int) -> tuple[bool, float, float, int]:
        share = ranks[mode] / shape[mode]
        return shape[mode] > MAX_GRAM_SIDE, max(share, 1 / 8), shape[mode] / (1 - share), -mode

    return sorted(ranks, key=key)  # in a tie, late modes first: the first update reuses them
