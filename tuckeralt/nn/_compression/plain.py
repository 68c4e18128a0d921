"""Compressing a layer from its weight alone, with the least error in that weight."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from ..._calls import checks
from ..._tucker import tucker
from .layers import count_parameters, filled, weight_error
from .report import LayerReport


def compress_weight(
    name: str, layer: Any, rank: Any, error: float | None, memo: dict[int, Any]
) -> LayerReport:
    """Put the layers that stand in for this one in `memo`, unless it is better left alone."""
    before = count_parameters(layer)
    rank = None if rank is None else ranks_for(layer, rank)
    result = tucker(layer.weight, rank, error=error, modes=_modes(layer))
    alone = partial(LayerReport, name, before, before, result.rank)
    if result.compression_ratio <= 1:
        return alone(result.relative_error, "it would not shrink")
    outputs, *inputs = result.factors
    chain = filled(layer, [*(f.mT for f in inputs), result.core, outputs], None, memo)
    actual = weight_error(layer, chain)
    if error is not None and actual > error:
        return alone(actual, f"{layer.weight.dtype} breaks the bound")
    memo[id(layer)] = chain
    return LayerReport(name, before, count_parameters(chain), result.rank, actual)


def ranks_for(layer: Any, rank: Any) -> list[int]:
    """The user's rank, capped at what this layer can fill: a pair, or one number for a Linear."""
    shape, modes = layer.weight.shape, _modes(layer)
    if isinstance(rank, Mapping):  # by the axis of the weight
        rank = list(checks.ranks(rank, (2**31, 2**31), (0, 1)).values())
    if not checks.is_scalar(rank):
        rank = [min(k, channels) for k, channels in zip(rank, shape, strict=False)]
        rank = rank if len(modes) == 2 else min(rank)
    return list(checks.fillable(shape, checks.ranks(rank, shape, modes)).values())


def _modes(layer: Any) -> tuple[int, ...]:
    return (0,) if isinstance(layer, nn.Linear) else (0, 1)
