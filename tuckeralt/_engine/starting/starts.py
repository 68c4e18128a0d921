"""The starts: HOSVD, sequentially truncated HOSVD, random factors, and the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array

from ..._base.linalg import Factors, gaussian, positive_qr
from ..._tensors.base import Tensor
from ..._tensors.budget import MAX_GRAM_SIDE
from ..._tensors.matrices import unfolding
from .. import krylov
from ..data import Data
from ..needs import Route
from ..products import Products
from ..run_state import Start
from ..spectrum import Spectrum, gram_floor

WELL_CONDITIONED = 1e-3  # if λ_k is this share of λ_1, a Gram matrix loses at most two digits

Cut = Callable[[Tensor, int], tuple[Array | None, Any]]
"""Gives a factor for one mode (None at full rank), and the share of the energy that it drops."""


def hosvd(tensor: Tensor, route: Route, cut: Cut, begun: Start | None = None) -> Start:
    """Cut each mode of the tensor (6.2) or, on a sequential route, of what earlier cuts left.

    The first cuts may have been made already, in `begun`.
    """
    products, factors = (begun.products, dict(begun.factors)) if begun else (Products(tensor), {})
    dropped: list[Any] = [0.0] * (1 + len(factors))
    for mode in route.modes[len(factors) :]:
        todo = [m for m in factors if m not in products.valid(factors)] if route.sequential else []
        factor, share = cut(products.extend(factors, todo), mode)
        dropped.append(share)
        if factor is not None:
            factors[mode] = factor
    # Every approximation drops what the first cut does, and the classic cuts are all first.
    least = dropped[min(1, len(route.modes))] if route.sequential else reduce(np.maximum, dropped)
    return Start(products, factors, least, least)


def cheapest_order(shape: tuple[int, ...], ranks: Mapping[int, int]) -> list[int]:
    """The order in which sequential truncation takes least memory, and then least time."""

    def key(mode: int) -> tuple[bool, float, float, int]:
        share = ranks[mode] / shape[mode]
        return shape[mode] > MAX_GRAM_SIDE, max(share, 1 / 8), shape[mode] / (1 - share), -mode

    return sorted(ranks, key=key)  # in a tie, late modes first: the first update reuses them


def at_ranks(ranks: Mapping[int, int]) -> Cut:
    """Keep `ranks[mode]` vectors."""

    def cut(tensor: Tensor, mode: int) -> tuple[Array, Any]:
        matrix, rank = unfolding(tensor, mode), ranks[mode]
        if not tensor.lead and krylov.pays(matrix, rank, tensor.gram_side):
            tensor.energy()
            factor, squares = krylov.leading(matrix, rank, tensor.dtype)
            kept = tensor.backend.to_numpy(squares).sum() / max(float(tensor.energy()), 1e-300)
            return factor, max(0.0, 1 - float(kept))
        spectrum = Spectrum.of(matrix, precise=False, count=rank)
        squares = spectrum.on_host()
        dropped = _share(squares, rank)
        resolved = squares[..., :rank].min(-1) >= WELL_CONDITIONED * squares[..., 0]
        if np.count_nonzero(blurred := ~resolved & (dropped < gram_floor(tensor.dtype, rank))):
            spectrum = Spectrum.of(matrix, blurred, rank)
        return spectrum.leading(rank), dropped

    return cut


def random(tensor: Tensor, ranks: Mapping[int, int], rng: np.random.Generator) -> Start:
    """The paper's orth(randn(n, k)) (6.1), complex for a complex tensor."""
    lead = tensor.shape[: tensor.lead]
    draws = {
        mode: gaussian(tensor.backend, rng, (*lead, tensor.shape[mode], rank), tensor.dtype)
        for mode, rank in ranks.items()
    }
    factors = {mode: positive_qr(tensor.backend, draw) for mode, draw in draws.items()}
    return Start(Products(tensor), factors, error=None if lead else 0.0)


def given(data: Data, factors: Factors) -> Start:
    """From orthonormal factors on the host."""
    backend, dtype = data.tensor.backend, data.tensor.dtype
    return data.start_at({mode: backend.asarray(f, dtype) for mode, f in factors.items()})


def _share(squares: NDArray[np.float64], rank: int) -> Any:
    """The share of the energy beyond `rank`. A zero tensor has nothing to be precise about."""
    total = squares.sum(-1)
    return np.where(total > 0, squares[..., rank:].sum(-1) / np.where(total > 0, total, 1), 1.0)
