"""The products of the tensor with its factors, kept for as long as they hold."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

from tuckeralt_backends import Array

from .._base.linalg import Factors, adjoint, fibres
from .._tensors.base import Tensor
from .._tensors.matrices import StoredMatrix, Unfolding, is_tall
from .._tensors.memory import InMemory
from .spectrum import GramFactor


@dataclass(slots=True)
class _Kept:
    mode: int
    factor: Array
    product: Tensor
    took_a_pass: bool
    is_counted: bool = False


class Products:
    """A chain B, B ×_a P_aᴴ, B ×_a P_aᴴ ×_b P_bᴴ, …, shortened whenever a factor changes."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.passes = 0
        self._chain: list[_Kept] = []
        self._last_matrix: tuple[Tensor, bool, StoredMatrix] | None = None

    def valid(self, factors: Factors, without: int | None = None) -> tuple[int, ...]:
        """Drop the products that involve `without` or an old factor, and name the modes left."""
        for depth, kept in enumerate(self._chain):
            if kept.mode == without or factors.get(kept.mode) is not kept.factor:
                del self._chain[depth:]
                self._last_matrix = None
                break
        return tuple([kept.mode for kept in self._chain])

    def extend(self, factors: Factors, modes: Iterable[int] = ()) -> Tensor:
        """The last product that is kept, multiplied along `modes` as well."""
        product = self._chain[-1].product if self._chain else self.tensor
        for mode in modes:
            parent, product = product, product.times(adjoint(factors[mode]), mode)
            self._chain.append(
                _Kept(mode, factors[mode], product, parent.is_input > product.is_input)
            )
        return product

    def narrow(self, rotations: Factors, factors: Factors) -> None:
        """The factors are now the old ones times `rotations`. Carry the first product over."""
        # A product that is taken again at each use has saved nothing.
        del self._chain[int(any(not kept.product.is_input for kept in self._chain[:1])) :]
        for kept in self._chain:
            if kept.mode in rotations:
                kept.product = kept.product.times(adjoint(rotations[kept.mode]), kept.mode)
            kept.factor = factors[kept.mode]

    def count(self) -> None:
        """Charge the sweeps with the pass behind the kept products, even if the start took it."""
        for kept in self._chain:
            self.passes += kept.took_a_pass and not kept.is_counted
            kept.is_counted = True

    def reset_count(self) -> None:
        """Count from zero, for a new run."""
        self.passes = 0
        for kept in self._chain:
            kept.is_counted = False

    def projected(self, factors: Factors) -> Tensor:
        """The core, as a tensor of its own."""
        return InMemory(self.tensor.backend, self.core(factors), self.tensor.batch_axes)

    def core(self, factors: Factors) -> Array:
        """The tensor times every factor."""
        done = self.valid(factors)
        todo = sorted(
            factors.keys() - done, key=lambda m: factors[m].shape[-1] / factors[m].shape[-2]
        )
        return self.extend(factors, todo).array()

    def matrix(self, product: Tensor, mode: int, precise: bool) -> StoredMatrix:
        """The unfolding C of a product or, if C is large and wide, a square L with L Lᴴ = C Cᴴ.

        An update depends on C through C Cᴴ alone, so either serves.
        """
        backend, fits = product.backend, product.size <= self.tensor.matrix_entries
        if fits and not product.is_input:
            return StoredMatrix(backend, fibres(backend, product.array(), mode, product.batch_axes))
        if (last := self._last_matrix) and last[0] is product and last[1] >= precise:
            return last[2]
        self.passes += product.is_input
        whole = Unfolding(product, mode)
        too_long = whole.shape[0] > self.tensor.gram_side and product.has_array
        if matrix := product.unfolded(mode):
            precise = True
        elif fits or is_tall(whole) or too_long:
            precise = True
            matrix = StoredMatrix(
                backend, fibres(backend, product.array(), mode, product.batch_axes)
            )
        elif precise:
            self.passes += product.is_input  # it takes two
            matrix = StoredMatrix(backend, whole.square_factor())
        else:
            matrix = GramFactor(backend, whole.gram())
        self._last_matrix = product, precise, matrix
        return cast(StoredMatrix, matrix)
