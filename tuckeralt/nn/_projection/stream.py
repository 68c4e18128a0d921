"""Samples that come in batches, in any order, as one tensor whose mode 0 is never multiplied."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, multiply, times_power_of_two
from ..._tensors.base import Reduction, Tensor
from ..._tensors.blocks import everything

GROUP = 64  # terms that are added one by one; a longer sum loses digits in single precision
Value = TypeVar("Value")


def cascade(combine: Callable[[Value, Value], Value], values: Iterable[Value]) -> Value:
    """Combine values in groups, then groups of groups, and so on, keeping one result a level.

    The rounding error of a sum then grows with the logarithm of the number of terms.
    """
    levels: dict[int, Value] = {}
    for count, value in enumerate(values, 1):
        level = 0
        while True:
            total = combine(levels.pop(level), value) if level in levels else value
            if count % GROUP ** (level + 1):
                levels[level] = total
                break
            level, value = level + 1, total
    return reduce(combine, levels.values())


class Samples(Tensor):
    """It answers for Gram matrices and norms only, which do not depend on the order."""

    is_input = _unchecked = True
    keep_entries = matrix_entries = 0
    gram_side = 2**62

    def __init__(
        self, backend: Backend, batches: Callable[[], Iterator[Array]], sample: Array
    ) -> None:
        self.backend, self._batches, self.dtype = backend, batches, backend.dtype(sample)
        self._pending: Factors = {}
        self.shape = (0, *sample.shape)
        count = self.reduce(Reduction(lambda _, block, __: block.shape[0]))  # which checks them too
        self.shape = (count, *sample.shape)

    def columns(self, mode: int) -> int:
        """Columns of zeros make each unfolding wide, so that its Gram matrix sums over samples."""
        return max(super().columns(mode), self.shape[mode])

    def array(self) -> Array:
        raise NotImplementedError("the samples are never held together")

    def _times(self, matrix: Array, mode: int) -> Tensor:
        return self._deferred(matrix, mode)

    def _rescale(self) -> None:
        """Each batch is scaled as it comes."""

    def _reduce(self, reduction: Reduction) -> Any:
        def of_batch(batch: Array) -> Any:
            batch = times_power_of_two(self.backend, batch, self.exponent)
            block = multiply(self.backend, batch, self._pending)
            return reduction.of_block(self.backend, block, everything(block.shape))

        return cascade(partial(reduction.combine, self.backend), map(of_batch, self._batches()))
