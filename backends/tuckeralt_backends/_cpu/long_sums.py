"""Single-precision products whose sums are long.

BLAS adds the terms of a product with a vector one by one, and those of any other in runs of a few
hundred. Where the terms are alike, as under a large mean, the rounding errors add up too: a
million such terms keep less than three digits. So runs are summed apart, and added in double.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

VECTOR_RUN, MATRIX_RUN = 2**8, 2**14


def is_long(left: Any, columns: int) -> bool:
    """Whether the product of `left` with that many columns would lose digits."""
    most = 8 * VECTOR_RUN if 1 in (left.shape[-2], columns) else 2 * MATRIX_RUN
    return bool(left.shape[-1] > most and left.dtype.char in "fF")


def in_runs(
    left: Any, right: Any, share: Callable[[Callable[[int], Any], range], list[Any]]
) -> Any:
    """left @ right. The function `share` maps over the runs of a product of matrices."""
    length, dtype = left.shape[-1], np.result_type(left, right)
    if 1 not in (left.shape[-2], right.shape[-1]):
        parts = share(
            lambda at: left[..., at : at + MATRIX_RUN] @ right[..., at : at + MATRIX_RUN, :],
            range(0, length, MATRIX_RUN),
        )
        return sum(parts[1:], parts[0].astype(np.result_type(dtype, np.float64))).astype(dtype)
    whole, runs = length - length % VECTOR_RUN, (length // VECTOR_RUN, VECTOR_RUN)
    rows = left[..., :whole].reshape(*left.shape[:-1], *runs).swapaxes(-2, -3)
    columns = right[..., :whole, :].reshape(*right.shape[:-2], *runs, right.shape[-1])
    total = (rows @ columns).sum(-3, np.result_type(dtype, np.float64))
    return (total + left[..., whole:] @ right[..., whole:, :]).astype(dtype)
