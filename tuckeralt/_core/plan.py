"""Which mode product to take next.

A product with mode r serves every update until the next update of r. Starting from the mode
that was updated last makes it serve m − 1 updates, which is the table in comment (i) on the
paper's Algorithm 4.1. For m = 3, with its modes counted from 0:

    C_0 and C_1 of sweep j            share  B ×_2 P_2ᴴ
    C_2 of sweep j and C_0 of j + 1   share  B ×_1 P_1ᴴ
    C_1 and C_2 of sweep j + 1        share  B ×_0 P_0ᴴ

That is not always cheapest: a mode of high rank is slow to multiply, and one that barely shrinks
leaves a product nearly as large as the tensor. So the first mode is chosen by cost.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from math import inf, prod
from typing import NamedTuple

from .._base.cached import cached_property
from .._tensors.base import Tensor

REREAD_COST = 16  # multiply-adds to read an entry of a product
WRITE_COST = 48  # multiply-adds to write an entry to fresh memory
LOOKAHEAD = 6  # sweeps over which the choices are costed


class Costs(NamedTuple):
    """What a plan depends on, of the tensor."""

    shape: tuple[int, ...]
    read_cost: float
    keep_entries: int


def ending_with(last: int, shape: Sequence[int], ranks: Mapping[int, int]) -> list[int]:
    """The order of updates in which a product along mode `last` serves all but the last.

    The next pass is taken along the mode before that one, so the cheapest mode goes there.
    """

    def cost(mode: int) -> float:
        return ranks[mode] * (1 + (WRITE_COST + 2 * REREAD_COST) / shape[mode])

    return [*sorted(ranks.keys() - {last}, key=cost, reverse=True), last]


def plan_for(
    tensor: Tensor, ranks: Mapping[int, int], free: Sequence[int], across_sweeps: bool
) -> Plan:
    """Plans are kept: for a small tensor, making one takes as long as a sweep."""
    costs = Costs(tensor.shape, tensor.read_cost, tensor.keep_entries)
    return _plan(costs, tuple(ranks.items()), tuple(free), across_sweeps)


@lru_cache(128)
def _plan(
    costs: Costs, ranks: tuple[tuple[int, int], ...], free: tuple[int, ...], across_sweeps: bool
) -> Plan:
    return Plan(costs, dict(ranks), free, across_sweeps)


class Plan:
    """The order of the products, for updates of the `free` modes in turn.

    With `across_sweeps`, a product outlives the end of a sweep.
    """

    def __init__(
        self, tensor: Costs, ranks: Mapping[int, int], free: Sequence[int], across_sweeps: bool
    ) -> None:
        self._free = list(free)
        self.remaining = cache(self._remaining)
        self._share = {mode: rank / tensor.shape[mode] for mode, rank in ranks.items()}
        self._costs = tensor, ranks, across_sweeps

    @cached_property
    def _first(self) -> dict[int, int]:
        return self._cheapest_starts(*self._costs) if len(self._free) > 1 else {}

    def _remaining(self, target: int, done: tuple[int, ...]) -> list[int]:
        """The modes that still have to be multiplied for the update of `target`, in order."""
        todo = [mode for mode in self._share if mode != target and mode not in done]
        changing = [mode for mode in done if mode in self._free]
        first = None if changing else self._first.get(target)
        # No product outlives the one that it is taken from.
        window = min((self._life(mode, target) for mode in [*changing, first]), default=inf)
        return sorted(
            todo,
            key=lambda mode: (
                mode in self._free,
                mode != first,
                -min(self._life(mode, target), window),
                self._share[mode],
            ),
        )

    def _life(self, mode: int | None, target: int) -> float:
        """How many updates, from that of `target`, a product with `mode` serves."""
        if mode is None or mode not in self._free or target not in self._free:
            return inf
        return (self._free.index(mode) - self._free.index(target)) % len(self._free)

    def _cheapest_starts(
        self, tensor: Costs, ranks: Mapping[int, int], across_sweeps: bool
    ) -> dict[int, int]:
        free, count = self._free, len(self._free)
        too_large = max(
            tensor.keep_entries / prod(tensor.shape), 2 * min(self._share[m] for m in free)
        )

        def cost(mode: int, uses: float) -> float:
            share = self._share[mode]
            keeping = share * (WRITE_COST + uses * REREAD_COST)
            once = tensor.read_cost + ranks[mode] + keeping
            return once * (1 + uses) if share > too_large else once

        def starts_among(allowed: list[int]) -> dict[int, int]:
            return {target: max(allowed, key=lambda m: self._life(m, target)) for target in free}

        def mean_cost(first: dict[int, int]) -> float:
            total, update = 0.0, 0
            while update < count * (LOOKAHEAD if across_sweeps else 1):
                target = free[update % count]
                uses = self._life(first[target], target)
                total, update = total + cost(first[target], uses), update + int(uses)
            return total / update if across_sweeps else total

        # Each update starts from the longest-lived of the n cheapest modes, for the best n.
        cheapest = sorted(free, key=lambda mode: cost(mode, 1))
        return min((starts_among(cheapest[:n]) for n in range(count, 1, -1)), key=mean_cost)
