"""The memory that a model, its start and its sweeps need, known before the tensor is opened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

from .._tensors.budget import MAX_GRAM_SIDE, Workspace
from . import subspace
from .choice import HosvdPlan


def workspace_for(
    shape: Sequence[int],
    ranks: Mapping[int, int],
    hosvd_plan: HosvdPlan,
    widths: Mapping[int, int] | None = None,
) -> Workspace:
    """For that HOSVD, and sweeps that multiply by `widths` columns, or by the ranks."""
    widths = {mode: min(shape[mode], width) for mode, width in (widths or ranks).items()}
    core = prod(widths.get(mode, size) for mode, size in enumerate(shape))
    matrices, grams, left = [core], [0], prod(shape)
    for mode, width in widths.items():  # C as it is or as a square factor, or a wide basis
        columns = max(core // width, width + subspace.GUARDS)
        matrices.append(shape[mode] * min(shape[mode], columns))
    for mode in hosvd_plan.modes:
        size, columns = shape[mode], left // shape[mode]
        gram, basis = min(size, columns) ** 2, subspace.entries((size, columns), ranks[mode])
        matrices.append(min(gram, basis))
        grams.append(gram if gram <= MAX_GRAM_SIDE**2 else 0)
        if hosvd_plan.sequential:
            left = columns * ranks[mode]
    return Workspace(widths, max(matrices), max(grams))


def storage(shape: Sequence[int], ranks: Mapping[int, Any]) -> Any:
    """The entries of the core and the factors."""
    core = prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    return core + sum(shape[mode] * rank for mode, rank in ranks.items())
