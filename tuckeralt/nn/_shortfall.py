"""Saying why a model cannot be brought down to a share of its parameters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping

from torch import nn

from .._base.warn import first_few
from ._selection import SUITABLE, obstacle


def shortfall(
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
        elif not isinstance(module, SUITABLE):
            holder, cause = type(module).__name__, "outside the convolutions and Linear layers"
        elif reason := obstacle(model, module, uses):
            cause = f"which cannot be compressed ({reason})"
        else:
            cause = "which you can name in layers="
            if isinstance(module, nn.Linear):
                cause += " (a Linear is compressed only if it is named)"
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
            for p in module.parameters(recurse=isinstance(module, SUITABLE))
            if id(p) not in seen and not isinstance(p, nn.UninitializedParameter)
        }
        seen.update(sizes)
        if sizes:
            yield name, module, sum(sizes.values())
