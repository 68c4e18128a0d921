"""As many leading singular vectors of an unfolding as it takes for the rest to be small."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.tolerances import is_coarse
from .._core import subspace, truncated_svd
from .._core.spectrum import whole_spectrum
from .._core.truncated_svd import WHOLE_SIDE
from .._tensors.base import Tensor
from .._tensors.budget import BudgetError
from .._tensors.matrices import Matrix, in_single_precision, sketched, unfolding

LEAST_GROUP = 6  # of a sketch: these bases have more columns to spare than those at given ranks
FEW, FEWEST = 12, 4  # vectors of a long mode that are tried first, and under a tight budget

Tails = tuple[Callable[[int], Array], Any]
"""The leading vectors for a rank, and the energy that each rank from 0 drops."""


def until_enough(
    matrix: Matrix,
    few: Callable[[int], Tails],
    needed: Callable[[Any], int],
    reserve: Callable[[int], None],
    sides: tuple[float, float],
    precise: bool,
) -> Tails:
    """Ever more vectors from `few`, until they are as many as are `needed` for their own tails.

    A low rank then costs time in proportion to the entries. Up to the first of `sides` the whole
    spectrum is taken at once, and beyond the second it needs the room of a high rank.
    """
    count = FEW
    if subspace.pays(matrix.shape, count, sides[0]):
        try:
            reserve(count)
        except BudgetError:
            count = FEWEST
    while subspace.pays(matrix.shape, count, sides[0]):
        reserve(count)
        leading, tails = few(count)
        if (least := needed(tails)) <= count:
            return leading, tails
        count = min(max(4 * count, least), min(matrix.shape))
    if min(matrix.shape) > sides[1]:
        reserve(min(matrix.shape) // 4)
    spectrum, squares = whole_spectrum(matrix, precise)
    return spectrum.leading, np.append(np.cumsum(squares[::-1])[::-1], 0.0)


def leading_until(
    tensor: Tensor,
    mode: int,
    share: float,
    needed: Callable[[Any], int],
    reserve: Callable[[int], None] = lambda count: None,
    exact: bool = False,
) -> Tails:
    """`until_enough`, with vectors of a few digits that resolve a tail of this `share` of ‖B‖².

    Unless `exact`, the Gram matrix may be a sketch's, or in single precision.
    """
    matrix: Matrix = unfolding(tensor, mode)
    precise = not is_coarse(share, tensor.dtype)
    cheaper = None if exact or precise else sketched(matrix, LEAST_GROUP)
    if not (cheaper or exact) and is_coarse(share, np.float32):
        cheaper = in_single_precision(matrix)

    def few(count: int) -> Tails:
        if truncated_svd.passes_pay(tensor, matrix, count):
            squares, leading = truncated_svd.by_passes(tensor, matrix, count)
            total = float(tensor.energy())
        else:
            squares, leading = truncated_svd.by_gram(cheaper or matrix, count, count)
            total = _trace(tensor.backend, (cheaper or matrix).gram())
        return leading, total - np.cumsum([0.0, *squares[:count]], dtype=np.float64)

    sides = np.inf if precise else min(WHOLE_SIDE, tensor.gram_side), tensor.gram_side
    return until_enough(cheaper or matrix, few, needed, reserve, sides, precise)


def _trace(backend: Backend, gram: Array) -> float:
    return float(backend.to_numpy(gram.reshape((-1,))[:: gram.shape[0] + 1].real).sum(dtype=float))
