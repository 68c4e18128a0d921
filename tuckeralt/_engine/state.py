"""What a run carries from sweep to sweep, and what a sweep tells of itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.base import Tensor
from .._tensors.matrices import Small
from .plan import Plan
from .products import Products
from .updates import Subproblem


@dataclass(frozen=True)
class Start:
    """Orthonormal factors, with the products that making them left behind."""

    products: Products
    factors: Factors
    least_error: float | None = 0.0
    """The least squared relative error that the sweeps can meet, or None to go by the start's."""


@dataclass(frozen=True)
class Report:
    """One sweep in numbers, each with the tensor's leading axes.

    A sweep reports on its device, in the units of `State.unit`. The loop reads the report, and
    then all but `kkt` are shares of ‖B‖².
    """

    objective: Any
    previous: Any
    """The objective before the sweep."""
    gain: Any
    """The sum of the updates' gains η. Near an exact fit it is finer than the objective's rise."""
    kkt: Any
    error: Any
    """‖B − B̂‖²."""
    blur: Any
    """The size of the numbers whose difference is the gain. Rounding blurs it by ε times this."""


class State:
    """The factors of a run and its kept products. Only the `free` modes are updated.

    A compressed mode that has no factor here has full rank, and is never multiplied.
    """

    def __init__(
        self, start: Start, free: Sequence[int], floor: float, across_sweeps: bool = True
    ) -> None:
        self.products, self.factors, self.free = start.products, dict(start.factors), list(free)
        self.products.passes = 0
        self.chosen_core: Array = None
        """The core, where a sweep has chosen one that is not the tensor times the factors."""
        self.floor = floor
        """The squared relative error below which no update may square C."""
        self.precise = False
        self.plan = Plan(self.tensor, self.ranks, free, across_sweeps)
        self.watch: Callable[[Subproblem, Array], None] = _unwatched
        self.rebase(self.tensor.energy())
        self.precise = floor > (self._error() if start.least_error is None else start.least_error)

    def _error(self) -> float:
        """The squared relative error, from the product that the first update needs anyway."""
        if not self.free or not self.total or np.isinf(self.floor):
            return 0.0
        first = self.subproblem(self.free[0])
        return float(1 - self.tensor.backend.to_numpy(first.C.captured(first.P)) / self.total)

    def rebase(self, energy: Any) -> None:
        """Measure against this ‖B‖². The C's are scaled by `unit` to keep ‖HP‖² in range."""
        exponent = np.frexp(np.sqrt(energy))[1]
        self.unit: Any = np.ldexp(1.0, -exponent)
        self.total: Any = np.ldexp(energy, -2 * exponent)
        real = np.finfo(self.tensor.dtype).dtype
        self._unit = self.tensor.backend.asarray(self.unit[..., None, None], real)
        self.device_total = self.tensor.backend.asarray(self.total, np.float64)

    def restarted(self, start: Start) -> State:
        """A run on a projection of this tensor, which reports in the same units."""
        other = copy(self)
        other.products, other.factors = start.products, dict(start.factors)
        other.plan = Plan(other.tensor, other.ranks, self.free, across_sweeps=True)
        other.watch = _unwatched
        return other

    @property
    def tensor(self) -> Tensor:
        return self.products.tensor

    @property
    def ranks(self) -> Mapping[int, int]:
        return {mode: factor.shape[-1] for mode, factor in self.factors.items()}

    def subproblem(self, mode: int) -> Subproblem:
        """The problem of one mode, with all other factors as they are now."""
        done = self.products.valid(self.factors, without=mode)
        product = self.products.extend(self.factors, self.plan.remaining(mode, done))
        self.products.count()
        matrix = self.products.matrix(product, mode, self.precise) * self._unit
        return Subproblem(
            mode, Small(self.tensor.backend, matrix), self.factors[mode], self.precise
        )

    def core(self) -> Array:
        return self.products.core(self.factors) if self.chosen_core is None else self.chosen_core


def _unwatched(problem: Subproblem, factor: Array) -> None:
    """Nobody asked to see the updates."""


Sweep = Callable[[State], Report]
"""Takes the state one sweep on."""
