"""What a run starts from, and what it carries from sweep to sweep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._base.tolerances import gram_floor
from .._tensors.base import Tensor
from .measures import TINY, SweepReport, SweepStatistics, read
from .plan import ending_with, plan_for
from .products import Products
from .subproblem import Subproblem


class Start(NamedTuple):
    """Orthonormal factors, with the products that making them left behind.

    A compressed mode that has no factor here has full rank, and is never multiplied.
    """

    products: Products
    factors: Factors
    error: Any = 0.0
    """The squared relative error to be prepared for, or None to measure the start's."""
    core: Array = None
    """For a method whose core is not the tensor times the factors."""
    is_steep: bool = False
    """Whether the singular values are known to fall beyond each rank. If not, sweeps may creep."""


class HistoryEntry(NamedTuple):
    """The record of one sweep. In a batch, `objective` and `kkt` are those of `items`."""

    items: Any
    objective: Any
    kkt: Any
    seconds: float
    passes: int


class State:
    """The factors of a run and its kept products. Only its own methods change it."""

    is_done = False
    """Whether the last sweep has met the stopping rule."""

    def __init__(
        self,
        start: Start,
        free: Sequence[int],
        energy: Any = None,
        *,
        floor: float | None = None,
        first: Sequence[int] = (),
        across_sweeps: bool = True,
        repeatable: bool = False,
    ) -> None:
        """For sweeps that update the `free` modes in this order, or at first in that of `first`.

        No update squares C below the squared relative error `floor`, which is by default where a
        Gram matrix would harm. With `across_sweeps`, a product outlives the end of a sweep. A
        `repeatable` sweep depends on the factors alone, and would otherwise wait for its solvers.
        """
        self._products, self.factors, tensor = start.products, start.factors, start.products.tensor
        self.backend, self.free, self._order = tensor.backend, first or free, free
        self.energy = tensor.energy() if energy is None else energy
        """The ‖B‖² that the sweeps are measured against."""
        ranks = {mode: factor.shape[-1] for mode, factor in self.factors.items()}
        widest = max(ranks.values(), default=1)
        self._floor = gram_floor(tensor.dtype, widest) if floor is None else floor
        self._plan = plan_for(tensor, ranks, free, across_sweeps)
        self._precise = False
        self._measured: tuple[Factors, Subproblem] | None = None
        self._core, self._defers_checks = start.core, repeatable
        self.report: SweepReport | None = None
        """Of the last sweep."""
        self._products.reset_count()
        self._allow_for(self._error() if start.error is None else start.error)

    @property
    def tensor(self) -> Tensor:
        return self._products.tensor

    def product(self, mode: int) -> Tensor:
        """The tensor times all other factors as they are now."""
        return self._products.planned(mode, self.factors, self._plan)

    def subproblem(self, mode: int) -> Subproblem:
        """The problem of one mode, whose C (3.8a) is the unfolding of that product."""
        precise, factors = self._precise, self.factors
        if (measured := self._measured) and measured[0] is factors and measured[1].mode == mode:
            return measured[1]
        self._measured = None
        C = self._products.unfolding(mode, factors, self._plan, precise)
        return Subproblem(mode, C, factors[mode], precise, self.report)

    def count_use(self, product: Tensor) -> None:
        """A product that could not be kept takes a pass at each use."""
        self._products.passes += product.is_input

    def move_to(self, factors: Factors) -> None:
        """Take new factors for some modes."""
        self.factors = self.factors | factors

    def replace_tensor(self, tensor: Tensor) -> None:
        """Go on with another tensor of the same shape."""
        self._products, self._measured = Products(tensor), None

    def within(self, spans: Factors, factors: Factors) -> State:
        """A run from `factors` on the tensor projected on `spans`."""
        small = self._products.projected(self.factors | spans)
        self._products.count()
        inner = State(Start(Products(small), factors), self.free, self.energy, floor=-np.inf)
        inner._precise = self._precise
        return inner

    def projection(self) -> Array:
        """The tensor times every factor."""
        return self._products.core(self.factors)

    def core(self) -> Array:
        """The core after the last sweep."""
        return self.projection() if self._core is None else self._core

    def advance(self, sweep: Sweep) -> SweepReport:
        """Take one sweep, and read its statistics.

        A back end may put its checks off until that read, so as to wait only once. If one fails,
        the sweep is taken again, and from then on they are made at once.
        """
        if self._defers_checks and not self._precise:
            before = self.factors
            if report := self.backend.attempt(lambda: self._end_sweep(sweep(self))):
                return report
            self.factors, self._defers_checks = before, False
        return self._end_sweep(sweep(self))

    def _end_sweep(self, statistics: SweepStatistics) -> SweepReport:
        self.report = read(self.backend, statistics, self.energy, self.report)
        self._core, self.free = statistics.core, self._order
        self._allow_for(self.report.error)
        return self.report

    def concluded(self, is_met: Any, began: float) -> HistoryEntry:
        """Take the stopping rule's verdict on the sweep that `began` then, and record that."""
        assert self.report
        self.is_done, passes, self._products.passes = is_met, self._products.passes, 0
        objective, seconds = self.report.objective * self.energy, perf_counter() - began
        return HistoryEntry(None, objective, self.report.kkt, seconds, passes)

    def outcome(self) -> tuple[Array, Factors, Any]:
        """The core, the factors, and whether they have converged. It frees the kept products."""
        core, self._measured = self.core(), None
        self._products.valid({})
        return core, self.factors, np.bool_(self.is_done)

    def _allow_for(self, error: Any) -> None:
        if (precise := self._needs_precision(error)) != self._precise:
            self._precise, self._measured = precise, None

    def _needs_precision(self, error: Any) -> bool:
        return bool(error < self._floor and self.energy > 0)

    def _error(self) -> Any:
        """The squared relative error, from the product that the first update needs anyway."""
        if not self.free or np.isinf(self._floor):
            return 0.0
        first = self.subproblem(self.free[0])
        self._measured = self.factors, first
        return 1 - self.backend.to_numpy(first.C.objective(first.P)) / (self.energy + TINY)


Sweep = Callable[[State], SweepStatistics]
"""Takes the state one sweep on."""


def for_fewest_passes(start: Start, free: Sequence[int]) -> State:
    """A run in the order that makes the most of a product which the start has left.

    The first sweep leaves to its end the modes that the start has just updated. They then need no
    further pass, and their gain shows how much is left.
    """
    tensor, kept = start.products.tensor, start.products.valid(start.factors)
    if not (kept and kept[0] in free):
        return State(start, free)
    order = ending_with(kept[0], tensor.shape, {m: start.factors[m].shape[-1] for m in free})
    return State(start, order, first=order[-2:] + order[:-2])
