"""The products of the tensor with its factors, kept for as long as they hold."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

from tuckeralt_backends import Array

from .._base.linalg import Factors, adjoint
from .._tensors.base import Tensor
from .._tensors.matrices import StoredMatrix, StoredUnfolding, Unfolding, is_tall, stored_unfolding
from .._tensors.memory import TINY_ENTRIES, InMemory
from .plan import Plan
from .spectrum import DoubleGramFactor, GramFactor


@dataclass(slots=True)
class _Kept:
    mode: int
    factor: Array
    product: Tensor | None
    """None if it was not handed over, and only a later product was."""
    took_a_pass: bool
    is_counted: bool = False


class Products:
    """A chain B, B ×_a P_aᴴ, B ×_a P_aᴴ ×_b P_bᴴ, …, shortened whenever a factor changes."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.passes = 0
        self._chain: list[_Kept] = []
        self._is_rounded = False
        self._last_matrix: tuple[Tensor, bool, StoredMatrix] | None = None

    def keep(self, product: Tensor, factors: Factors) -> None:
        """Take over the product with `factors` from a start. It may have only a few digits."""
        self._chain = [_Kept(mode, factor, None, False) for mode, factor in factors.items()]
        self._chain[0].took_a_pass, self._chain[-1].product = not product.is_input, product
        self._is_rounded = True

    def valid(self, factors: Factors, without: int | None = None) -> tuple[int, ...]:
        """Drop the products that involve `without` or an old factor, and name the modes left."""
        chain, modes = self._chain, list[int]()
        for kept in chain:
            if kept.mode == without or factors.get(kept.mode) is not kept.factor:
                del chain[len(modes) :]
                self._last_matrix = None
                if chain and chain[-1].product is None:
                    chain.clear()
                break
            modes.append(kept.mode)
        self._is_rounded &= bool(chain)
        return tuple(modes[: len(chain)])

    def extend(self, factors: Factors, modes: Iterable[int] = ()) -> Tensor:
        """The last product that is kept, multiplied along `modes` as well."""
        product = (self._chain and self._chain[-1].product) or self.tensor
        for mode in modes:
            factor, parent = factors[mode], product
            product = parent.times(factor.conj().swapaxes(-1, -2), mode)
            self._chain.append(_Kept(mode, factor, product, parent.is_input > product.is_input))
        return product

    def planned(self, mode: int, factors: Factors, plan: Plan) -> Tensor:
        """The tensor times the factors of all other modes, in the order of a run's plan."""
        product = self.extend(factors, plan.remaining(mode, self.valid(factors, mode)))
        self.count()
        return product

    def without(self, mode: int | None, factors: Factors) -> Tensor:
        """The same outside a run, in the order that keeps the products smallest."""
        todo = factors.keys() - {mode, *self.valid(factors, mode)}
        return self.extend(
            factors, sorted(todo, key=lambda m: factors[m].shape[-1] / factors[m].shape[-2])
        )

    def core(self, factors: Factors) -> Array:
        """The tensor times every factor, to the working precision."""
        if self._is_rounded:
            self.valid({})
        return self.without(None, factors).array()

    def narrow(self, rotations: Factors, factors: Factors) -> None:
        """The factors are now the old ones times `rotations`. Carry the first product over."""
        # A product that is taken again at each use has saved nothing.
        del self._chain[1:]
        for kept in self._chain:
            assert kept.product
            if kept.product.is_input:
                self._chain.clear()
            elif kept.mode in rotations:
                kept.product = kept.product.times(adjoint(rotations[kept.mode]), kept.mode)
            kept.factor = factors[kept.mode]

    def count(self) -> None:
        """Charge the sweeps with the pass behind the kept products, even if the start took it."""
        for kept in self._chain:
            if kept.took_a_pass and not kept.is_counted:
                self.passes, kept.is_counted = self.passes + 1, True

    def reset_count(self) -> None:
        """Count from zero, for a new run."""
        self.passes = 0
        for kept in self._chain:
            kept.is_counted = False

    def projected(self, factors: Factors) -> Tensor:
        """The core, as a tensor of its own."""
        return InMemory(self.tensor.backend, self.core(factors))

    def unfolding(self, mode: int, factors: Factors, plan: Plan, precise: bool) -> StoredMatrix:
        """The `matrix` of the `planned` product."""
        return self.matrix(self.planned(mode, factors, plan), mode, precise)

    def matrix(self, product: Tensor, mode: int, precise: bool) -> StoredMatrix:
        """The unfolding C of a product or, if C is large and wide, a square L with L Lᴴ = C Cᴴ.

        An update depends on C through C Cᴴ alone, so either serves.
        """
        backend, fits = product.backend, product.size <= self.tensor.matrix_entries
        if fits and not product.is_input:
            return stored_unfolding(product, mode)
        if (last := self._last_matrix) and last[0] is product and last[1] >= precise:
            return last[2]
        self.passes += product.is_input
        whole = Unfolding(product, mode)
        too_long = whole.shape[0] > self.tensor.gram_side and product.has_array
        if matrix := product.unfolded(mode):
            precise = True
        elif fits or is_tall(whole) or too_long:
            precise = True
            matrix = stored_unfolding(product, mode)
        elif precise and (gram := whole.gram_in_double()) is not None:
            matrix = DoubleGramFactor(backend, gram)
        elif precise:
            self.passes += product.is_input  # it takes two
            matrix = StoredMatrix(backend, whole.square_factor())
        else:
            matrix = GramFactor(backend, whole.gram())
        self._last_matrix = product, precise, matrix
        return cast(StoredMatrix, matrix)


class _TinyProducts(Products):
    """For a tensor so small that keeping a product takes longer than taking it again."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self._array, self._backend = tensor.array(), tensor.backend

    def unfolding(self, mode: int, factors: Factors, plan: Plan, precise: bool) -> StoredMatrix:
        self.passes += self.tensor.is_input
        product = self._backend._projected(self._array, factors, plan.remaining(mode, ()))
        return StoredUnfolding(self._backend, product, mode)

    def core(self, factors: Factors) -> Array:
        return self._backend._projected(self._array, factors, factors.keys())


def products_for(tensor: Tensor) -> Products:
    """The fastest products for a run whose ranks and modes do not change."""
    is_tiny = type(tensor) is InMemory and tensor.size <= TINY_ENTRIES
    return _TinyProducts(tensor) if is_tiny else Products(tensor)
