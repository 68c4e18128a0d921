"""The starts: HOSVD, sequentially truncated HOSVD, random factors, and the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, gaussian, positive_qr
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from . import truncated_svd
from .choice import HosvdPlan
from .products import Products
from .state import Start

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


def at_ranks(ranks: Mapping[int, int]) -> Truncate:
    """Keep `ranks[mode]` vectors."""
    return lambda tensor, mode: truncated_svd.accurate(tensor, mode, ranks[mode])


def by_passes_if_long(ranks: Mapping[int, int]) -> Truncate:
    """The same, but to a few digits where all eigenvectors would take longer than many passes."""

    def truncate(tensor: Tensor, mode: int) -> tuple[Array, Any]:
        matrix, rank = unfolding(tensor, mode), ranks[mode]
        if not truncated_svd.is_long(matrix.shape, rank):
            return truncated_svd.accurate(tensor, mode, rank)
        return truncated_svd.by_passes(tensor, matrix, rank).leading(rank), 0.0

    return truncate


def random(tensor: Tensor, ranks: Mapping[int, int], rng: np.random.Generator) -> Start:
    """The paper's orth(randn(n, k)) (6.1), complex for a complex tensor."""
    batch_shape = tensor.batch_shape
    draws = {
        mode: gaussian(tensor.backend, rng, (*batch_shape, tensor.shape[mode], rank), tensor.dtype)
        for mode, rank in ranks.items()
    }
    factors = {mode: positive_qr(tensor.backend, draw) for mode, draw in draws.items()}
    return Start(Products(tensor), factors, error=None if batch_shape else 0.0)


def given(tensor: Tensor, factors: Factors) -> Start:
    """From orthonormal factors on the host."""
    on_device = {mode: tensor.backend.asarray(f, tensor.dtype) for mode, f in factors.items()}
    return Start(Products(tensor), on_device, error=None)
