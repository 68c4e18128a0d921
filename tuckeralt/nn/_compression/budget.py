"""Sharing a number of parameters among layers, so that the sum of their losses is least."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Pair: TypeAlias = tuple[int, int]


def chain_size(shape: tuple[int, ...], outputs: Any, inputs: Any) -> Any:
    """The entries of the weights that stand in for one of this shape, at these ranks."""
    core = outputs * inputs * int(np.prod(shape[2:])) if len(shape) > 2 else 0
    return shape[0] * outputs + core + shape[1] * inputs


@dataclass(frozen=True)
class Frontier:
    """A layer's choices that no other beats in both size and loss, from the smallest up.

    The last is to leave the layer alone, unless a smaller one loses nothing.
    """

    sizes: NDArray[np.int64]
    losses: NDArray[np.float64]
    ranks: list[Pair | None]

    @classmethod
    def of(cls, shape: tuple[int, ...], losses: NDArray[Any], extra: int) -> Frontier:
        """From the loss at every rank. A replaced layer gains `extra` parameters for its bias."""
        grid = np.indices(losses.shape).reshape(losses.ndim, -1) + 1
        outputs, inputs, positions = grid[0], grid[-1], int(np.prod(shape[2:]))
        sizes, whole = chain_size(shape, outputs, inputs) + extra, int(np.prod(shape))
        fillable = (outputs <= inputs * positions) & (inputs <= outputs * positions)
        order = np.flatnonzero(fillable & (sizes < whole))
        order = order[np.lexsort((losses.ravel()[order], sizes[order]))]
        lost = np.append(losses.ravel()[order].astype(float), 0)
        kept = np.flatnonzero(lost < np.minimum.accumulate(np.append(np.inf, lost[:-1])))
        ranks = [
            (int(outputs[order[i]]), int(inputs[order[i]])) if i < len(order) else None
            for i in kept
        ]
        return cls(np.append(sizes[order], whole)[kept], lost[kept], ranks)

    def largest_within(self, size: float) -> int:
        """The index of the best choice of at most this size, or else of the smallest."""
        return max(0, int(np.searchsorted(self.sizes, size, "right")) - 1)

    def smallest_within(self, loss: float) -> int:
        """The index of the smallest choice that loses at most this much."""
        return int(np.argmax(self.losses <= loss))


def allocate(
    frontiers: Mapping[str, Frontier], importances: Mapping[str, float | None], budget: int
) -> dict[str, Pair | None]:
    """The ranks of each layer, or None to leave it alone. The smallest choices must fit `budget`.

    A layer of unknown importance gives up the same share as all the layers do together.
    """
    least = {name: int(frontier.sizes[0]) for name, frontier in frontiers.items()}
    spare = budget - sum(least.values())
    share = spare / max(1, sum(int(f.sizes[-1] - f.sizes[0]) for f in frontiers.values()))
    chosen, losses = {}, {}
    for name, frontier in frontiers.items():
        if (importance := importances[name]) is None:
            size = least[name] + share * (frontier.sizes[-1] - least[name])
            chosen[name] = frontier.largest_within(size)
        else:
            losses[name] = importance * frontier.losses

    def left(choices: Mapping[str, int]) -> int:
        return budget - sum(int(frontiers[name].sizes[i]) for name, i in choices.items())

    def at(price: float) -> dict[str, int]:
        costs = {name: lost + price * frontiers[name].sizes for name, lost in losses.items()}
        return chosen | {name: int(cost.argmin()) for name, cost in costs.items()}

    # Bisect on the logarithm of the Lagrange multiplier: the loss that one parameter is worth.
    high = np.log(2 * max([1e-200, *(lost[0] for lost in losses.values())]))
    low = high - 100
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if left(at(np.exp(middle))) >= 0 else (middle, high)
    chosen = at(np.exp(high))
    # The choices are discrete, so some of the budget is left. It goes where it gains most.
    while losses:
        spare = left(chosen)
        better = {
            name: frontiers[name].largest_within(frontiers[name].sizes[chosen[name]] + spare)
            for name in losses
        }
        name = max(losses, key=lambda n: losses[n][chosen[n]] - losses[n][better[n]])
        if better[name] == chosen[name]:
            break
        chosen[name] = better[name]
    return {name: frontier.ranks[chosen[name]] for name, frontier in frontiers.items()}
