"""The state of a batch, whose items may differ in the arithmetic that they need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from tuckeralt_backends import Array

from .._base.items import Pick, by_kind
from .._core.state import State
from .._core.subproblem import Basis, Subproblem
from .._core.subspace import GRAM_STEPS
from .._core.updates import chebyshev, hooi
from .._tensors.matrices import StoredMatrix


class BatchState(State):
    _tiny: Any = None
    """Which items have so small an error that they must not square C, if only some do."""

    def subproblem(self, mode: int) -> Subproblem:
        problem = super().subproblem(mode)
        if self._tiny is None:
            return problem
        return MixedSubproblem(mode, problem.C, problem.P, self._tiny)

    def _needs_precision(self, error: Any) -> bool:
        tiny = (error < self.settings.floor) & (self.energy > 0)
        # In single precision, precise arithmetic costs too little to be worth sorting the items.
        is_mixed = tiny.any() and not tiny.all() and self.tensor.dtype.char in "dD"
        self._tiny = tiny if is_mixed else None
        return bool(tiny.any())


def inexact_hooi(problem: Subproblem) -> Array:
    """The default call's update, unless some item needs an SVD."""
    return (
        hooi(problem)
        if isinstance(problem, MixedSubproblem)
        else chebyshev(hooi, GRAM_STEPS, 0, problem)
    )


class MixedSubproblem(Subproblem):
    """A batch, of which only the `is_precise` items need the precise arithmetic."""

    def __init__(self, mode: int, C: StoredMatrix, P: Array, is_precise: Any) -> None:
        super().__init__(mode, C, P, False)
        self._is_precise = is_precise

    def top_singular_vectors(self, count: int) -> Array:
        return self._each(lambda part, _: [part.top_singular_vectors(count)])[0]

    def orthonormal_HP(self, basis: Basis) -> Array:
        return self._each(lambda part, _: [part.orthonormal_HP(basis)])[0]

    def gain(self, factor: Array, before: Array, after: Array) -> tuple[Array, Array]:
        gain, rounding_scale = self._each(
            lambda part, pick: part.gain(*map(pick, (factor, before, after)))
        )
        return gain, rounding_scale

    def _each(self, work: Callable[[Subproblem, Pick], Sequence[Array]]) -> Sequence[Array]:
        def of_kind(pick: Pick, is_precise: bool) -> Sequence[Array]:
            C = StoredMatrix(self.backend, pick(self.C.array))
            return work(Subproblem(self.mode, C, pick(self.P), is_precise), pick)

        return by_kind(self.backend, self._is_precise, of_kind)
