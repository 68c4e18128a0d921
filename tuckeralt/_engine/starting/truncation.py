"""The HOSVD that meets a bound on the error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from ..._base.linalg import epsilon
from ..._tensors.base import Tensor
from ..._tensors.matrices import Matrix, in_single_precision, sketched, unfolding
from .. import subspace, truncated_svd
from ..finish import squared_error
from ..products import Products
from ..run_state import Start
from ..spectrum import Spectrum, gram_floor
from ..workspace import Route, workspace_for
from . import starts

SINGLE_SHARE = 3e-5  # of ‖B‖²: a Gram matrix in single precision resolves a larger tail
FULL = 0.85  # of a mode's size: a wider basis does not repay its product
FEW = 4  # vectors of a long mode that are tried first

Options = tuple[Callable[[int], Array], Any]
"""The leading vectors for a rank, and the energy that each rank from 0 drops."""


def allowance(error: float, dtype: np.dtype[Any]) -> float:
    """The share of ‖B‖² that may be dropped, with room left for rounding."""
    eps = epsilon(dtype)
    return float(max(0.0, error * (1 - 2 * eps**0.5) - 20 * eps) ** 2)


def within(tensor: Tensor, route: Route, allowed: float, wide: float = 1, spare: int = 0) -> Start:
    """`truncated`, with its error measured. If rounding has broken the bound, it is tightened."""
    limit = (allowed**0.5 * (1 + epsilon(tensor.dtype) ** 0.5) + 10 * epsilon(tensor.dtype)) ** 2
    for tightening in 1, 0.9, 0.5, 0:
        start = truncated(tensor, route, allowed * tightening, wide, spare)
        if (error := error_of(start)) <= limit:
            return start._replace(error=error)
    return Start(Products(tensor), {})  # every mode at full rank


def error_of(start: Start) -> float:
    """The squared relative error of a start."""
    core = start.products.core(start.factors)
    return float(squared_error(start.products.tensor, core, start.factors))


def truncated(
    tensor: Tensor, route: Route, allowed: float, wide: float = 1, spare: int = 0
) -> Start:
    """The HOSVD in which each mode drops at most an equal part of the `allowed` share.

    For the bases of a later search, each mode takes up to twice as many columns in order to drop
    only the part `wide` of that, and then `spare` columns more. Such bases need few digits.
    """
    share, ranks = wide * allowed / len(route.modes), dict.fromkeys(route.modes, 1)

    def truncate(current: Tensor, mode: int) -> tuple[Array | None, float]:
        matrix = unfolding(current, mode)
        leading, tails = few(current, matrix, mode) or every(matrix, mode)
        energy = float(tensor.energy()) or 1.0
        narrow, rank = (max(1, int((tails > s * energy).sum())) for s in (share / wide, share))
        rank = min(rank, 2 * narrow)
        rank = min(rank + min(spare, 2 + rank // 2), len(tails) - 1)
        ranks[mode] = rank = (
            tensor.shape[mode] if spare and rank > FULL * tensor.shape[mode] else rank
        )
        tensor.reserve(workspace_for(tensor.shape, ranks, route))
        return (leading(rank) if rank < tensor.shape[mode] else None), tails[rank] / energy

    def few(current: Tensor, matrix: Matrix, mode: int) -> Options | None:
        """Of a long mode, ever more vectors, until they leave no more than their share."""
        count, is_resolved = FEW + spare, share > gram_floor(tensor.dtype, 1)
        while is_resolved and subspace.pays(matrix.shape, count, tensor.gram_side):
            limit = share / wide * float(tensor.energy())
            tensor.reserve(workspace_for(tensor.shape, ranks | {mode: count}, route))
            squares, vectors = truncated_svd.converged(matrix, count, tensor.dtype)
            kept = np.cumsum([0, *squares])
            if (tails := current.energy() - kept)[-1] <= limit:
                return lambda rank: tensor.backend.contiguous(vectors[:, :rank]), tails  # noqa: B023
            # No later vector holds more than the last, so at least this many are needed.
            least = count + (tails[-1] - limit) / max(kept[-1] - kept[-2], 1e-300)
            count = int(min(max(4 * count, least), min(matrix.shape)))
        return None

    def every(matrix: Matrix, mode: int) -> Options:
        if min(matrix.shape) > tensor.gram_side:  # the whole spectrum needs the room of a high rank
            tensor.reserve(
                workspace_for(tensor.shape, ranks | {mode: min(matrix.shape) // 4}, route)
            )
        precise = share < gram_floor(tensor.dtype, 1 + min(matrix.shape) // 8)
        if spare and share > SINGLE_SHARE:
            matrix, precise = sketched(matrix) or in_single_precision(matrix) or matrix, False
        spectrum = Spectrum.of(matrix, precise)
        return spectrum.leading, np.append(np.cumsum(spectrum.on_host()[::-1])[::-1], 0.0)

    return starts.hosvd(tensor, route, truncate)
