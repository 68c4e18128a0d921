"""The HOSVD that meets a bound on the error."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import epsilon
from .._core import starts, subspace, truncated_svd
from .._core.finish import squared_error
from .._core.products import Products
from .._core.spectrum import Spectrum, gram_floor
from .._core.state import Start
from .._core.workspace import HosvdPlan, workspace_for
from .._tensors.base import Tensor
from .._tensors.matrices import Matrix, unfolding
from .wide_bases import Tails

FEW = 4  # vectors of a long mode that are tried first


def allowance(error: float, dtype: np.dtype[Any]) -> float:
    """The share of ‖B‖² that may be dropped, with room left for rounding."""
    eps = epsilon(dtype)
    return float(max(0.0, error * (1 - 2 * eps**0.5) - 20 * eps) ** 2)


def limit_of(allowed: float, dtype: np.dtype[Any]) -> float:
    """The measured share of ‖B‖² that still meets the bound for which `allowed` was set."""
    return float((allowed**0.5 * (1 + epsilon(dtype) ** 0.5) + 10 * epsilon(dtype)) ** 2)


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
    return float(squared_error(start.products.tensor, core, start.factors))


def truncated(tensor: Tensor, hosvd_plan: HosvdPlan, allowed: float) -> Start:
    """The HOSVD in which each mode drops at most an equal part of the `allowed` share."""
    share, ranks = allowed / len(hosvd_plan.modes), dict.fromkeys(hosvd_plan.modes, 1)

    def truncate(current: Tensor, mode: int) -> tuple[Array | None, float]:
        matrix = unfolding(current, mode)
        leading, tails = few(current, matrix, mode) or every(matrix, mode)
        energy = float(tensor.energy()) or 1.0
        ranks[mode] = rank = min(max(1, int((tails > share * energy).sum())), len(tails) - 1)
        tensor.reserve(workspace_for(tensor.shape, ranks, hosvd_plan))
        return (leading(rank) if rank < tensor.shape[mode] else None), tails[rank] / energy

    def few(current: Tensor, matrix: Matrix, mode: int) -> Tails | None:
        """Of a long mode, ever more vectors, until they leave no more than their share."""
        count, is_resolved = FEW, share > gram_floor(tensor.dtype, 1)
        while is_resolved and subspace.pays(matrix.shape, count, tensor.gram_side):
            limit = share * float(tensor.energy())
            tensor.reserve(workspace_for(tensor.shape, ranks | {mode: count}, hosvd_plan))
            squares, vectors = truncated_svd.converged(matrix, count, tensor.dtype)
            kept = np.cumsum([0, *squares])
            if (tails := current.energy() - kept)[-1] <= limit:
                return lambda rank: tensor.backend.contiguous(vectors[:, :rank]), tails  # noqa: B023
            # No later vector holds more than the last, so at least this many are needed.
            least = count + (tails[-1] - limit) / max(kept[-1] - kept[-2], 1e-300)
            count = int(min(max(4 * count, least), min(matrix.shape)))
        return None

    def every(matrix: Matrix, mode: int) -> Tails:
        if min(matrix.shape) > tensor.gram_side:  # the whole spectrum needs the room of a high rank
            tensor.reserve(
                workspace_for(tensor.shape, ranks | {mode: min(matrix.shape) // 4}, hosvd_plan)
            )
        precise = share < gram_floor(tensor.dtype, 1 + min(matrix.shape) // 8)
        spectrum = Spectrum.of(matrix, precise)
        return spectrum.leading, np.append(np.cumsum(spectrum.on_host()[::-1])[::-1], 0.0)

    return starts.hosvd(tensor, hosvd_plan, truncate)
