"""What a run starts from, and what it carries from sweep to sweep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._tensors.base import Tensor
from .kkt import TINY
from .measures import SweepReport, SweepStatistics, read
from .plan import ending_with, plan_for
from .products import Products
from .spectrum import gram_floor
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


class Settings(NamedTuple):
    free: Sequence[int]
    """The modes to update, in order."""
    floor: float
    """The squared relative error below which no update may square C."""
    across_sweeps: bool = True
    """Whether a product outlives the end of a sweep."""
    repeatable: bool = False
    """Whether a sweep depends on the factors alone, and would otherwise wait for its solvers."""
    first: Sequence[int] = ()
    """The order of the first sweep, if that begins at another of the modes."""


def in_turn(start: Start, free: Sequence[int]) -> Settings:
    """Update the modes in this order, by Gram matrices for as long as the error allows."""
    widest = max([factor.shape[-1] for factor in start.factors.values()], default=1)
    return Settings(free, gram_floor(start.products.tensor.dtype, widest))


def for_fewest_passes(start: Start, free: Sequence[int]) -> Settings:
    """The order that makes the most of a product which the start has left.

    The first sweep leaves to its end the modes that the start has just updated. They then need no
    further pass, and their gain shows how much is left.
    """
    tensor, kept = start.products.tensor, start.products.valid(start.factors)
    if not (kept and kept[0] in free):
        return in_turn(start, free)
    order = ending_with(kept[0], tensor.shape, {m: start.factors[m].shape[-1] for m in free})
    return in_turn(start, order)._replace(first=order[-2:] + order[:-2])


class State:
    """The factors of a run and its kept products. Only its own methods change it."""

    def __init__(self, start: Start, settings: Settings, energy: Any = None) -> None:
        self.settings, self.free = settings, settings.first or settings.free
        self._products, self.factors = start.products, start.factors
        self.backend = self.tensor.backend
        self.energy = self.tensor.energy() if energy is None else energy
        """The ‖B‖² that the sweeps are measured against."""
        ranks = {mode: factor.shape[-1] for mode, factor in self.factors.items()}
        self._plan = plan_for(self.tensor, ranks, settings.free, settings.across_sweeps)
        self._precise = False
        self._measured: tuple[Factors, Subproblem] | None = None
        self._core, self._defers_checks = start.core, settings.repeatable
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
        return Subproblem(mode, C, factors[mode], precise)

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
        inner = State(Start(Products(small), factors), Settings(self.free, -np.inf), self.energy)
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
        self._core, self.free = statistics.core, self.settings.free
        self._allow_for(self.report.error)
        return self.report

    def take_passes(self) -> int:
        """The passes over the input since this was last asked."""
        passes, self._products.passes = self._products.passes, 0
        return passes

    def release(self) -> None:
        """Free the kept products."""
        self._products.valid({})
        self._measured = None

    def _allow_for(self, error: Any) -> None:
        if (precise := self._needs_precision(error)) != self._precise:
            self._precise, self._measured = precise, None

    def _needs_precision(self, error: Any) -> bool:
        return bool(error < self.settings.floor and self.energy > 0)

    def _error(self) -> Any:
        """The squared relative error, from the product that the first update needs anyway."""
        if not self.free or np.isinf(self.settings.floor):
            return 0.0
        first = self.subproblem(self.free[0])
        self._measured = self.factors, first
        return 1 - self.backend.to_numpy(first.C.objective(first.P)) / (self.energy + TINY)


Sweep = Callable[[State], SweepStatistics]
"""Takes the state one sweep on."""
