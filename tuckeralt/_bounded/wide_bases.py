"""Bases that meet a bound on the error with columns to spare, for the search of the ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, epsilon
from .._core import subspace, truncated_svd
from .._core.finish import squared_error
from .._core.products import Products
from .._core.spectrum import whole_spectrum
from .._core.state import Start
from .._core.subspace import GUARDS
from .._core.workspace import HosvdPlan, workspace_for
from .._tensors.base import Tensor
from .._tensors.matrices import Matrix, in_single_precision, sketched, unfolding

COARSE = 0.14  # in √ε: a bound keeps 4√ε of its square spare, which from here on is over ε / 2
MOST_SPENT = 0.7  # of what is left of the bound: no mode drops more
WIDENING = 2.5  # times the rank at which a mode would drop that: the search never goes so far
WHOLE_SIDE = 256  # up to this side, all eigenvectors cost little more than a few
LEAST_GROUP = 6  # of a sketch: these bases have more columns to spare than those at given ranks
FEW = 12  # vectors of a longer mode that are tried first

Tails = tuple[Callable[[int], Array], Any]
"""The leading vectors for a rank, and the energy that each rank from 0 drops."""


def is_coarse(allowed: float, dtype: Any) -> bool:
    """Whether a bound on this share of ‖B‖² has room for the rounding of a norm in `dtype`."""
    return bool(allowed > COARSE * epsilon(dtype) ** 0.5)


def dropped_by(tensor: Tensor, core: Array, factors: Factors, allowed: float) -> float:
    """The share of ‖B‖² that `core` lacks, to the digits that a comparison with `allowed` needs."""
    if not is_coarse(allowed, tensor.dtype) or tensor.is_sparse:
        return float(squared_error(tensor, core, factors))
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


def leading_until(
    tensor: Tensor,
    mode: int,
    share: float,
    needed: Callable[[Any], int],
    reserve: Callable[[int], None] = lambda count: None,
    exact: bool = False,
) -> Tails:
    """Enough leading vectors of an unfolding: as many as are `needed` for the tails found so far.

    They resolve a tail of this `share` of ‖B‖². A long mode takes ever more vectors by subspace
    iteration, so that a low rank costs time in proportion to the entries. Unless `exact`, the
    Gram matrix may be a sketch's, or in single precision.
    """
    matrix: Matrix = unfolding(tensor, mode)
    side, count = min(matrix.shape), FEW
    precise = not is_coarse(share, tensor.dtype)
    cheaper = None if exact or precise else sketched(matrix, LEAST_GROUP)
    if not (cheaper or exact) and is_coarse(share, np.float32):
        cheaper = in_single_precision(matrix)
    while not precise and subspace.pays(matrix.shape, count, min(WHOLE_SIDE, tensor.gram_side)):
        reserve(count)
        if truncated_svd.passes_pay(tensor, matrix, count):
            squares, leading = truncated_svd.by_passes(tensor, matrix, count)
            total = float(tensor.energy())
        else:
            squares, leading = truncated_svd.by_gram(cheaper or matrix, count, count)
            total = _trace(tensor.backend, (cheaper or matrix).gram())
        tails = total - np.cumsum([0.0, *squares[:count]], dtype=np.float64)
        if (least := needed(tails)) <= count:
            return leading, tails
        count = max(4 * count, least)
    if side > tensor.gram_side:  # the whole spectrum needs the room of a high rank
        reserve(side // 4)
    spectrum, squares = whole_spectrum(cheaper or matrix, precise)
    return spectrum.leading, np.append(np.cumsum(squares[::-1])[::-1], 0.0)


def _trace(backend: Backend, gram: Array) -> float:
    return float(backend.to_numpy(gram.reshape((-1,))[:: gram.shape[0] + 1].real).sum(dtype=float))
