"""Counting parameters: what `keep` leaves for the layers, or why it cannot be reached."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from math import ceil, floor
from typing import Any

from torch import nn

from ..._base.warn import first_few
from .budget import Pair, chain_size
from .layers import count_parameters
from .plain import ranks_for
from .selection import is_suitable, obstacle


def pair_for(layer: Any, rank: Any) -> Pair:
    ranks = ranks_for(layer, rank)
    return ranks[0], ranks[-1]


class Sizes:
    """For the `layers` of a model. `uses` counts the modules that hold each parameter."""

    def __init__(self, model: nn.Module, layers: Mapping[str, Any], uses: Counter[int]) -> None:
        self._model, self._layers, self._uses = model, layers, uses

    def new_bias(self, name: str) -> int:
        """The most parameters that a fitted bias adds to the model."""
        layer = self._layers[name]
        is_own = layer.bias is not None and self._uses[id(layer.bias)] == 1
        return 0 if is_own else len(layer.weight)

    def at(self, name: str, pair: Pair) -> int:
        """The parameters that stand in for a layer's weight at these ranks."""
        return int(chain_size(self._layers[name].weight.shape, *pair)) + self.new_bias(name)

    def smallest(self, ranks: Mapping[str, Any]) -> int:
        """The size of the model with these ranks, and with rank 1 for the other layers."""
        return count_parameters(self._model) - sum(self._savings(ranks).values())

    def budget(self, keep: float, ranks: Mapping[str, Any]) -> int:
        """The entries that `keep` leaves for the weights of the layers not named in `ranks`."""
        total, savings = count_parameters(self._model), self._savings(ranks)
        if (smallest := self.smallest(ranks)) > floor(keep * total):
            fixed = {id(self._layers[name]) for name in ranks}
            # Half a parameter more keeps the rounding of this share from losing one.
            share = min(1, ceil(1000 * (smallest + 0.5) / total) / 1000)
            raise ValueError(
                f"keep={keep} allows {floor(keep * total):,} parameters, but the model has "
                f"{smallest:,} {'with the given ranks' if ranks else 'even at the lowest ranks'}. "
                f"Of these, {_shortfall(self._model, self._uses, savings, fixed)}. "
                f"With these layers, raise keep to at least {share}"
            )
        shared = [layer for name, layer in self._layers.items() if name not in ranks]
        least = sum(layer.weight.numel() - savings[id(layer)] for layer in shared)
        return int(least + floor(keep * total) - smallest)

    def _savings(self, ranks: Mapping[str, Any]) -> dict[int, int]:
        sizes = {n: self.at(n, pair_for(each, ranks.get(n, 1))) for n, each in self._layers.items()}
        return {
            id(each): max(0, each.weight.numel() - sizes[n]) for n, each in self._layers.items()
        }


def _shortfall(
    model: nn.Module, uses: Counter[int], savings: Mapping[int, int], fixed: Collection[int]
) -> str:
    """Where the parameters that cannot be removed lie, from the largest part down.

    `savings` has the most that each chosen layer can give up, under the id of the layer. `fixed`
    has the ids of those whose rank is given.
    """
    counts, holders = Counter[str](), defaultdict[str, list[str]](list)
    for name, module, count in _holders(model):
        holder = repr(name)
        if id(module) in fixed:
            cause = "at the ranks that layers= gives, which you can lower"
        elif id(module) in savings:
            cause = "which can shrink no further"
        elif not is_suitable(module):
            holder, cause = type(module).__name__, "outside the convolutions and Linear layers"
        elif reason := obstacle(model, module, uses):
            cause = f"which cannot be compressed ({reason})"
        else:
            cause = "which you can name in layers="
        counts[cause] += count - savings.get(id(module), 0)
        holders[cause].append(holder)
    return "; ".join(
        f"{count:,} are in {first_few(dict.fromkeys(holders[cause]))}, {cause}"
        for cause, count in counts.most_common()
    )


def _holders(model: nn.Module) -> Iterator[tuple[str, nn.Module, int]]:
    """Each module with parameters, and their number. A shared one counts for its first holder."""
    seen: set[int] = set()
    for name, module in model.named_modules():
        sizes = {
            id(p): p.numel()
            for p in module.parameters(recurse=is_suitable(module))
            if id(p) not in seen and not isinstance(p, nn.UninitializedParameter)
        }
        seen.update(sizes)
        if sizes:
            yield name, module, sum(sizes.values())
