"""The problem of one mode, in ordinary arithmetic or in arithmetic that never squares C."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._subspace import Measures

from .._base.linalg import adjoint, completed
from .._tensors.matrices import StoredMatrix
from .spectrum import leading_vectors

Basis = Callable[[Backend, Array], Array]
"""Makes the columns of a matrix orthonormal."""


class Subproblem:
    """Maximise f = tr(Pᴴ H P) (3.3), where H = C Cᴴ (3.4), from the current factor P.

    It is `precise` if the error is so small that H, and a difference of two values of f, are all
    rounding.
    """

    def __init__(
        self, mode: int, C: StoredMatrix, P: Array, precise: bool, last: Any = None
    ) -> None:
        self.last = last
        """The `SweepReport` of the sweep before, if there was one."""
        self.mode, self.C, self.P, self.precise = mode, C, P, precise
        self.backend, self.rank = C.backend, P.shape[-1]
        self._HP: Array = None
        self.measured: tuple[Array, Measures] | None = None
        """A new factor, if the update that found it has measured the step too."""

    @property
    def HP(self) -> Array:
        """C (Cᴴ P)."""
        if self._HP is None:
            self._HP = self.C.gram_times(self.P)
        return self._HP

    def top_singular_vectors(self, count: int) -> Array:
        """The leading left singular vectors of C. Where it has too few, P fills them up."""
        return leading_vectors(self.C, count, self.precise, self.P if count == self.rank else None)

    def orthonormal_HP(self, basis: Basis) -> Array:
        """That `basis` of H P."""
        if not self.precise and self.rank <= self.C.shape[1]:
            return basis(self.backend, self.HP)
        # Rounding has taken from H P what lies below √ε, so find its span in two half steps.
        halfway = self.backend.qr(self.C.adjoint_times(self.P))[0]
        span = completed(self.backend, self.C.times(halfway), self.rank, self.P)
        return span @ basis(self.backend, adjoint(span) @ self.HP)

    def gain(self, factor: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """The rise η of f from P to `factor`, and the size of the numbers that it comes from."""
        if not self.precise:
            return after - before, after
        old, new = self.C.left_out(self.P), self.C.left_out(factor)
        return old - new, (old * after) ** 0.5
