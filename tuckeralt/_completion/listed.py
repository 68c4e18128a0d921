"""Data that is a list of observed entries.

Filling in the missing entries converges at a rate set by their share. Least squares on the
observed ones does not, and needs no array of the tensor's size.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors
from .._core.loop import Fit
from .._core.measures import SweepStatistics
from .._core.products import Products
from .._core.state import Start, State, Sweep
from .growth import grown
from .incomplete import Incomplete
from .least_squares import LeastSquares, Model
from .observations import Starting

FIRST_CORE_STEPS = 8  # of conjugate gradients, for the core that goes with given factors


class Entries(Incomplete):
    """Listed entries, which are fitted by alternating least squares.

    Parameters
    ----------
    problem : LeastSquares
        The entries, with their weights and the ridge.
    """

    def __init__(self, problem: LeastSquares) -> None:
        super().__init__(problem.known)
        self.problem, self.backend, self.ridge = problem, problem.backend, problem.ridge

    def observed_change(self, old: tuple[Array, Factors], new: tuple[Array, Factors]) -> float:
        change = self.problem.predictions(*new) - self.problem.predictions(*old)
        return float(self.backend.to_numpy(self.backend.squared_norm(change)))

    @property
    def count(self) -> int:
        return self.known.stored

    @property
    def density(self) -> float:
        return self.problem.density

    def as_tucker(self, core: Array, factors: Factors) -> tuple[Array, Factors]:
        return self.problem.as_tucker(core, factors)

    def penalty(self, fit: Fit) -> float:
        """That of the ridge and of the offsets."""
        size = float(self.backend.to_numpy(self.backend.squared_norm(fit.core)))
        total = self.problem.ridge * size + self.problem.model(fit.core, fit.factors).penalty
        return total / (float(self.energy()) or 1.0)

    def random_start(
        self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting
    ) -> Start:
        return self.start_at(plain(self.tensor).factors)

    def start(self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting) -> Start:
        return self._start(grown(self.problem, ranks, rng))

    def start_at(self, factors: Factors) -> Start:
        shape = [factors[m].shape[1] if m in factors else n for m, n in enumerate(self.known.shape)]
        zero = self.problem.model(self.backend.zeros(shape, self.known.dtype), factors)
        return self._start(self.problem.better_core(zero, FIRST_CORE_STEPS)[0])

    def restart(self, best: Factors, free: Sequence[int], rng: np.random.Generator) -> Start:
        """Grow the model anew, from randomly weighted entries, unless some factors must stay."""
        if len(free) < len(best):
            return super().restart(best, free, rng)
        ranks = {mode: best[mode].shape[1] for mode in free}
        return self._start(grown(self.problem, ranks, rng, resample=True))

    def sweep(self, plain: Sweep) -> Sweep:
        return self._sweep

    def squared_error(self, core: Array, factors: Factors) -> Any:
        misfit = self.backend.squared_norm(self.problem.model(core, factors).residual)
        return self.backend.to_numpy(misfit) / (float(self.energy()) or 1.0)

    def _start(self, model: Model) -> Start:
        return Start(Products(self.known), model.factors, error=1.0, core=model.core)

    def _sweep(self, state: State) -> SweepStatistics:
        problem, total = self.problem, self.backend.asarray(state.energy, np.float64)
        model = problem.model(state.core(), state.factors)
        before, error = problem.cost(model), state.report.error**0.5 if state.report else 1.0
        model, gradients = problem.sweep(model, state.free, error)
        state.move_to(model.factors)
        after, misfit = problem.cost(model), self.backend.squared_norm(model.residual)
        terms = [(g / (problem.density + problem.ridge), total, total) for g in gradients]
        gains, scales = [before - after], [(after * total) ** 0.5]
        return SweepStatistics(
            total - before, total - after, gains, scales, terms, misfit, model.core
        )
