"""The starts: HOSVD, sequentially truncated HOSVD, random factors, and the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, gaussian, positive_qr
from .._tensors.base import Tensor
from .._tensors.budget import MAX_GRAM_SIDE
from . import truncated_svd
from .data import Data
from .products import Products
from .state import Start
from .workspace import HosvdPlan

Truncate = Callable[[Tensor, int], tuple[Array | None, Any]]
"""Gives a factor for one mode (None at full rank), and the share of the energy that it drops."""


def hosvd(tensor: Tensor, hosvd_plan: HosvdPlan, truncate: Truncate) -> Start:
    """Truncate each mode of the tensor (6.2) or, on an ST-HOSVD, of what is left of it."""
    products, factors = Products(tensor), Factors()
    dropped: list[Any] = [0.0]
    for mode in hosvd_plan.modes:
        todo = (
            [m for m in factors if m not in products.valid(factors)]
            if hosvd_plan.sequential
            else []
        )
        factor, share = truncate(products.extend(factors, todo), mode)
        dropped.append(share)
        if factor is not None:
            factors[mode] = factor
    # No approximation of these ranks drops less than a truncation of the whole tensor does.
    least = (
        dropped[min(1, len(hosvd_plan.modes))]
        if hosvd_plan.sequential
        else reduce(np.maximum, dropped)
    )
    return Start(products, factors, least)


def cheapest_order(shape: tuple[int, ...], ranks: Mapping[int, int]) -> list[int]:
    """The order in which sequential truncation takes least memory, and then least time."""

    def key(mode: int) -> tuple[bool, float, float, int]:
        share = ranks[mode] / shape[mode]
        return shape[mode] > MAX_GRAM_SIDE, max(share, 1 / 8), shape[mode] / (1 - share), -mode

    return sorted(ranks, key=key)  # in a tie, late modes first: the first update reuses them


def at_ranks(ranks: Mapping[int, int]) -> Truncate:
    """Keep `ranks[mode]` vectors."""
    return lambda tensor, mode: truncated_svd.accurate(tensor, mode, ranks[mode])


def random(tensor: Tensor, ranks: Mapping[int, int], rng: np.random.Generator) -> Start:
    """The paper's orth(randn(n, k)) (6.1), complex for a complex tensor."""
    batch_shape = tensor.shape[: tensor.lead]
    draws = {
        mode: gaussian(tensor.backend, rng, (*batch_shape, tensor.shape[mode], rank), tensor.dtype)
        for mode, rank in ranks.items()
    }
    factors = {mode: positive_qr(tensor.backend, draw) for mode, draw in draws.items()}
    return Start(Products(tensor), factors, error=None if batch_shape else 0.0)


def given(data: Data, factors: Factors) -> Start:
    """From orthonormal factors on the host."""
    backend, dtype = data.tensor.backend, data.tensor.dtype
    return data.start_at({mode: backend.asarray(f, dtype) for mode, f in factors.items()})
