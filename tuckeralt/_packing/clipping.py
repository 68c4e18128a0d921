"""Keeping the values of packed integers within their range, so that no count is negative."""

from __future__ import annotations

from math import sqrt
from typing import Any

import numpy as np

from tuckeralt_backends import Backend

from .._saving.saved import Record
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region
from . import file_format, residuals


def with_range(
    tensor: Tensor, missing: Any, energy: float, content: bytes, record: Record
) -> tuple[bytes, Record]:
    """The file with the range of the observed entries, unless its values never leave that."""
    values = residuals.decoded_values(tensor.backend, record, tensor.shape)

    def observed(block: Any, region: Region) -> Any:
        return block if missing is None else block[~missing[region]]

    def ends(block: Any) -> tuple[float, float]:
        return float(block.min(initial=np.inf)), float(block.max(initial=-np.inf))

    def own_ends(_: Backend, block: Any, region: Region) -> list[tuple[float, float]]:
        return [ends(observed(block, region))]

    lows, highs = zip(*tensor.reduce(Reduction(own_ends)), strict=True)
    least, most = limits = min(lows), max(highs)

    def clipped(backend: Backend, block: Any, region: Region) -> list[tuple[bool, float]]:
        low, high = ends(model := observed(values(region), region))
        rest = np.subtract(model.clip(least, most, model), observed(block, region), model)
        return [(low < least or high > most, float(backend.squared_norm(rest)))]

    leaves, squares = zip(*tensor.reduce(Reduction(clipped)), strict=True)
    if not any(leaves):
        return content, record
    error = sqrt(sum(sorted(squares)) / (energy or 1.0))
    content = file_format.with_error(file_format.with_limits(content, limits), error)
    return content, record._replace(relative_error=error, limits=limits, file_bytes=len(content))
