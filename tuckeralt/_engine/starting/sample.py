"""The first cut of a large tensor in memory, from a sample of its slices."""

from __future__ import annotations

from typing import Any

from ..._tensors.base import Tensor
from ..._tensors.memory import InMemory

STRIDE = 7  # a prime, so that it seldom falls in step with the data
LEAST_SIDE = 160  # a smaller Gram matrix takes little longer than the pass that checks a sample
LEAST_SLICES = 20
LEAST_ENTRIES = 2**21
CLEAR = 2  # the last vector must stand this far above what noise would give
HIDDEN = 0.5  # of λ_k: a slice that leaves this much more than the others may hide a feature
BIAS = 16  # of λ_k: if all slices leave this much more than the sample foretold, it misleads


class Sample:
    """Every seventh slice along another mode."""

    def __init__(self, tensor: InMemory, along: int) -> None:
        self._whole, self._along = tensor, along
        self._picks = slice(STRIDE // 2, None, STRIDE)
        self.tensor = tensor.slices(along, self._picks)
        self.slices = self.tensor.shape[along]

    @classmethod
    def for_cut(cls, tensor: Tensor, mode: int, least_side: int = LEAST_SIDE) -> Sample | None:
        """None where a sample would save little."""
        size = tensor.shape[mode]
        if (
            not isinstance(tensor, InMemory)
            or size < least_side
            or tensor.size < max(LEAST_ENTRIES, 4 * STRIDE * size**2)
        ):
            return None
        long = [
            m
            for m in tensor.slowest_modes()[:-1]
            if m != mode and tensor.shape[m] >= STRIDE * LEAST_SLICES
        ]
        return cls(tensor, long[0]) if long else None

    def others(self) -> list[InMemory]:
        """The samples that make up the rest of the tensor."""
        firsts = (first for first in range(STRIDE) if first != self._picks.start)
        return [self._whole.slices(self._along, slice(first, None, STRIDE)) for first in firsts]

    def stands_out(self, squares: Any, rank: int, size: int) -> bool:
        """Whether λ_k is well above the edge that Marchenko and Pastur give for the rest."""
        rest = float(self.tensor.energy()) - squares[:rank].sum()
        rows, columns = size - rank, self.tensor.size // size - rank
        return bool(squares[rank - 1] >= CLEAR * abs(rest) * (rows**-0.5 + columns**-0.5) ** 2)

    def was_fair(self, product: Tensor, weakest: float) -> bool:
        """Whether the other slices lose no more in `product` than the sampled ones do."""
        left = self._whole.slice_energies(self._along) - product.slice_energies(self._along)
        weakest *= STRIDE
        hides = left.max() - left[self._picks].max() > HIDDEN * weakest
        return not (hides or len(left) * (left.mean() - left[self._picks].mean()) > BIAS * weakest)
