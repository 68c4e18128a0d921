"""The HOSVD that meets a bound on the error."""

from __future__ import annotations

from math import ceil
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.tolerances import gram_floor, limit_of
from .._core import starts, truncated_svd
from .._core.choice import HosvdPlan
from .._core.products import Products
from .._core.state import Start
from .._core.workspace import workspace_for
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .tails import Tails, until_enough


def within(tensor: Tensor, hosvd_plan: HosvdPlan, allowed: float) -> Start:
    """`truncated`, with its error measured. If rounding has broken the bound, it is tightened."""
    for tightening in 1, 0.9, 0.5, 0:
        start = truncated(tensor, hosvd_plan, allowed * tightening)
        if (error := error_of(start)) <= limit_of(allowed, tensor.dtype):
            return start._replace(error=error)
    return Start(Products(tensor), {})  # every mode at full rank


def error_of(start: Start) -> float:
    """The squared relative error of a start."""
    core = start.products.core(start.factors)
    return float(start.products.tensor.squared_error(core, start.factors))


def truncated(tensor: Tensor, hosvd_plan: HosvdPlan, allowed: float) -> Start:
    """The HOSVD in which each mode drops at most an equal part of the `allowed` share."""
    share, ranks = allowed / len(hosvd_plan.modes), dict.fromkeys(hosvd_plan.modes, 1)

    def truncate(current: Tensor, mode: int) -> tuple[Array | None, float]:
        matrix, dtype = unfolding(current, mode), tensor.dtype

        def reserve(count: int) -> None:
            tensor.reserve(workspace_for(tensor.shape, ranks | {mode: count}, hosvd_plan))

        def few(count: int) -> Tails:
            squares, vectors = truncated_svd.converged(matrix, count, dtype)
            tails = current.energy() - np.cumsum([0, *squares])
            return lambda rank: tensor.backend.contiguous(vectors[:, :rank]), tails

        def needed(tails: Any) -> int:
            """No later vector holds more than the last."""
            over = max(0.0, tails[-1] - share * float(tensor.energy()))
            return len(tails) - 1 + ceil(min(over / max(tails[-2] - tails[-1], 1e-290), 1e18))

        sides = tensor.gram_side if share > gram_floor(dtype, 1) else np.inf, tensor.gram_side
        precise = share < gram_floor(dtype, 1 + min(matrix.shape) // 8)
        leading, tails = until_enough(matrix, few, needed, reserve, sides, precise)
        energy = float(tensor.energy()) or 1.0
        ranks[mode] = rank = min(max(1, int((tails > share * energy).sum())), len(tails) - 1)
        reserve(rank)
        return (leading(rank) if rank < tensor.shape[mode] else None), tails[rank] / energy

    return starts.hosvd(tensor, hosvd_plan, truncate)
