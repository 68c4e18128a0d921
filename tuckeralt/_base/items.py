"""Giving some items of a batch a treatment of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

Pick = Callable[[Array], Array]
"""Takes some items from an array."""


def any_of(values: Any) -> bool:
    """Whether one value, or that of any item, is true. For one it takes less time than NumPy."""
    return bool(values.any() if type(values) is np.ndarray else values)


def by_kind(
    backend: Backend, selected: Any, work: Callable[[Pick, bool], Sequence[Array]]
) -> Sequence[Array]:
    """`work(pick, True)` for the `selected` items, and `work(pick, False)` for the rest."""
    if (count := np.count_nonzero(selected)) in (0, np.size(selected)):
        return work(lambda array: array, bool(count))
    order = np.argsort(selected, kind="stable")
    rows, back = (backend.asarray(index, np.int64) for index in (order, np.argsort(order)))
    split = len(order) - int(count)
    kinds = work(lambda x: x[rows[:split]], False), work(lambda x: x[rows[split:]], True)
    return [backend.concatenate(pair, 0)[back] for pair in zip(*kinds, strict=True)]
