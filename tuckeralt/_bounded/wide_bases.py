"""Bases that meet a bound on the error with columns to spare, for the search of the ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._base.tolerances import is_coarse
from .._core.choice import HosvdPlan
from .._core.products import Products
from .._core.state import Start
from .._core.subspace import GUARDS
from .._core.workspace import workspace_for
from .._tensors.base import Tensor
from .tails import leading_until

MOST_SPENT = 0.7  # of what is left of the bound: no mode drops more
WIDENING = 2.5  # times the rank at which a mode would drop that: the search never goes so far


def dropped_by(tensor: Tensor, core: Array, factors: Factors, allowed: float) -> float:
    """The share of ‖B‖² that `core` lacks, to the digits that a comparison with `allowed` needs."""
    if not is_coarse(allowed, tensor.dtype) or tensor.is_sparse:
        return float(tensor.squared_error(core, factors))
    kept = float(tensor.backend.to_numpy(tensor.backend.squared_norm(core)))
    return max(0.0, 1 - kept / float(tensor.energy())) if kept else float(tensor.energy() > 0)


def wide_bases(
    tensor: Tensor, hosvd_plan: HosvdPlan, allowed: float, part: float, rounded: bool
) -> Start:
    """An ST-HOSVD to a few digits, with the share of ‖B‖² that it drops as its error.

    Each mode drops at most an equal share of the `part` of `allowed`, and then gets a few columns
    more. But where that share would take much of the noise, the mode drops more. If `rounded`,
    the products are in single precision wherever the bound allows it.
    """
    ranks, bases, products = dict.fromkeys(hosvd_plan.modes, 1), Factors(), Products(tensor)
    share, left = part * allowed / len(hosvd_plan.modes), allowed

    for mode in hosvd_plan.modes:

        def reserve(count: int, mode: int = mode) -> None:
            tensor.reserve(workspace_for(tensor.shape, ranks | {mode: count}, hosvd_plan))

        def width(tails: Any, left: float = left) -> int:
            energy = float(tensor.energy()) or 1.0
            equal, least = (max(1, (tails > s * energy).sum()) for s in (share, MOST_SPENT * left))
            rank = max(least, min(equal, round(WIDENING * least)))
            return int(rank + min(GUARDS, 2 + rank // 2))

        current = products.without(None, bases)
        leading, tails = leading_until(current, mode, share, width, reserve)
        ranks[mode] = min(width(tails), len(tails) - 1)
        reserve(ranks[mode])
        left -= tails[ranks[mode]] / (float(tensor.energy()) or 1.0)
        if not bases and rounded and is_coarse(allowed, np.float32):
            is_kept = tensor.size // tensor.shape[mode] * ranks[mode] <= tensor.spare_entries
            products = Products(tensor.in_single_precision() if is_kept else tensor)
        bases[mode] = tensor.backend.asarray(leading(ranks[mode]), products.tensor.dtype)
    if not is_coarse(allowed, tensor.dtype):  # the tails are exact, and measuring takes a pass
        return Start(products, bases, allowed - left)
    return Start(products, bases, dropped_by(products.tensor, products.core(bases), bases, allowed))
