"""Sweeps that keep the core and the factors non-negative.

The cost is ‖B − B̂‖² plus twice the L1 penalties, with columns of unit norm. Each factor takes
HALS steps, from the C that the plan shares. The core takes accelerated projected gradient steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ldexp
from typing import NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, dot, multiply, transpose, unfold
from ..._tensors.base import Tensor
from ..._tensors.matrices import Unfolding
from ..measures import SweepStatistics
from ..run_state import State
from .placement import Placement
from .steps import better_core, better_factor, grams_of, positive, unit_columns

CORE_GRADIENT_STEPS = (
    25  # of projected gradient in a sweep: the core's problem is the worse conditioned
)
# The extrapolation weight starts here, grows while it helps and falls back when it does not.
FIRST_MOMENTUM, GROWTH, SETBACK = 0.5, 1.08, 1.5
CEILING_GROWTH = 1.01  # a weight that has failed is approached again only slowly


@dataclass(frozen=True)
class Sparsity:
    """The weights of the L1 penalties on the core, and on the factors by mode."""

    core: float = 0.0
    factors: Mapping[int, float] = field(default_factory=dict)

    def scaled(self, exponent: int) -> Sparsity:
        """For the tensor times 2^exponent."""
        with np.errstate(over="ignore"):
            factors = {m: float(np.ldexp(w, 2 * exponent)) for m, w in self.factors.items()}
        return Sparsity(ldexp(self.core, exponent), factors)

    def of(self, backend: Backend, core: Array, factors: Factors) -> Array:
        """The penalty, for arrays with no negative entry."""
        terms = [(self.core, core), *((self.factors.get(m), f) for m, f in factors.items())]
        return sum(weight * backend.asarray(x.sum(), np.float64) for weight, x in terms if weight)


class Hals:
    """One sweep: each free factor in turn, and then the core.

    Parameters
    ----------
    sparsity : Sparsity
        The penalties, in the units of the user's tensor.
    """

    def __init__(self, sparsity: Sparsity) -> None:
        self._given, self._rng = sparsity, np.random.default_rng(0)
        self._placement: Placement | None = None

    def placement(self, state: State) -> Placement:
        """Where this run takes its small steps."""
        if not self._placement:
            self._placement = Placement(state.backend, state.tensor.shape, state.factors)
        return self._placement

    def __call__(self, state: State, core: Array = None) -> SweepStatistics:
        """Sweep from the state's core, or from `core`, which lies where the steps are taken."""
        place, sparsity = self.placement(state), self._given.scaled(int(state.tensor.exponent))
        backend, factors = place.backend, place.fetch_all(state.factors)
        core = place.fetch(state.core()) if core is None else core
        steps, projection = [], None
        for mode in state.free:
            core, factors[mode], step, projection = self._update(
                state, core, factors, mode, sparsity
            )
            state.move_to({mode: place.send(factors[mode])})
            steps.append(step)
        projection = place.fetch(state.projection()) if projection is None else projection
        grams = grams_of(factors)
        core, step = better_core(
            backend, core, projection - sparsity.core, grams, CORE_GRADIENT_STEPS
        )

        total = backend.asarray(state.energy, np.float64)
        fit = dot(backend, core, 2 * projection - multiply(backend, core, grams))
        penalty = 2 * sparsity.of(backend, core, {mode: factors[mode] for mode in state.free})
        before, after = total * (state.report.objective if state.report else 0), fit - penalty
        total, before, after, gain, misfit, penalty, *steps = place.send_scalars(
            [total, before, after, abs(after - before), total - fit, penalty, *steps, step]
        )
        terms = [(square, total, total) for square in steps]
        return SweepStatistics(
            before, after, [gain], [total], terms, misfit, place.send(core), penalty
        )

    def _update(
        self, state: State, core: Array, factors: Factors, mode: int, sparsity: Sparsity
    ) -> tuple[Array, Array, Array, Array]:
        """The rescaled core, the new factor, its squared step, and the projection if at hand."""
        place, product = self.placement(state), state.product(mode)
        state.count_use(product)
        backend, C = place.backend, None
        others = grams_of({m: factor for m, factor in factors.items() if m != mode})
        G = transpose(unfold(backend, core, [mode]))
        gram = unfold(backend, multiply(backend, core, others), [mode]) @ G
        if not _is_at_hand(product, state.tensor):
            cross = place.fetch(Unfolding(product, mode).times(place.send(G)))
        elif place.takes(product.size):
            cross = unfold(backend, C := place.fetch(product.array()), [mode]) @ G
        else:
            cross = place.fetch(unfold(state.backend, product.array(), [mode]) @ place.send(G))

        weight = sparsity.factors.get(mode, 0.0)
        on_sphere = bool(weight or sparsity.core)  # then a change of scale would cost
        factor, step = better_factor(backend, factors[mode], cross - weight, gram, on_sphere)
        core, factor = unit_columns(backend, core, factor, mode)
        factor = self._revived(backend, core, factor, mode, C, others)
        projection = None if C is None else backend.mode_product(C, transpose(factor), mode)
        return core, factor, step, projection

    def _revived(
        self, backend: Backend, core: Array, factor: Array, mode: int, C: Array, grams: Factors
    ) -> Array:
        """A column that the model does not use moves to the slice that is fitted worst."""
        dead = backend.to_numpy(backend.squared_norm(unfold(backend, core, [mode]), 1)) == 0
        if not dead.any():
            return factor
        need = self._rng.uniform(0.5, 1, factor.shape[0])  # chance gives others their turn
        if C is not None:
            lacking = positive(C - multiply(backend, core, grams | {mode: factor}))
            need *= backend.to_numpy(backend.squared_norm(unfold(backend, lacking, [mode]), 1))
        spikes = np.zeros(factor.shape)
        spikes[np.argsort(-need)[: dead.sum()], np.flatnonzero(dead)] = 1
        dtype = backend.dtype(factor)
        return factor * backend.asarray(~dead, dtype) + backend.asarray(spikes, dtype)


class _Point(NamedTuple):
    core: Array
    factors: Factors


class Extrapolated:
    """Each sweep begins beyond the last iterate (Ang and Gillis, 2019), unless that fails.

    Parameters
    ----------
    sweep : Hals
        The sweep that is taken from there.
    """

    def __init__(self, sweep: Hals) -> None:
        self._sweep, self._momentum, self._ceiling = sweep, FIRST_MOMENTUM, 1.0
        self._older: _Point | None = None
        self._last: SweepStatistics | None = None

    def __call__(self, state: State) -> SweepStatistics:
        backend, now = state.backend, _Point(state.core(), state.factors)
        place = self._sweep.placement(state)
        here = _Point(place.fetch(now.core), place.fetch_all(now.factors))
        older, self._older = self._older, here
        if older:
            core, factors = self._beyond(here.core, older.core), Factors()
            for mode in state.free:
                ahead = self._beyond(here.factors[mode], older.factors[mode])
                core, ahead = unit_columns(place.backend, core, ahead, mode)
                factors[mode] = place.send(ahead)
            state.move_to(factors)
            if self._gains(backend, statistics := self._sweep(state, core)):
                self._momentum = min(self._ceiling, GROWTH * self._momentum)
                self._ceiling = min(1.0, CEILING_GROWTH * self._ceiling)
                return statistics
            self._momentum, self._ceiling = self._momentum / SETBACK, self._momentum
            state.move_to(now.factors)
        if self._gains(backend, statistics := self._sweep(state, here.core)):
            return statistics
        state.move_to(now.factors)  # only rounding is left
        last = self._last
        assert last  # the first sweep always counts as a gain
        return last._replace(
            previous=last.objective, gains=[0 * last.objective], residuals=statistics.residuals
        )

    def _beyond(self, new: Array, old: Array) -> Array:
        return positive(new + self._momentum * (new - old))

    def _gains(self, backend: Backend, statistics: SweepStatistics) -> bool:
        if self._last and not backend.to_numpy(statistics.objective >= self._last.objective):
            return False
        self._last = statistics
        return True


def _is_at_hand(product: Tensor, tensor: Tensor) -> bool:
    """Whether the product is small enough to be used as an array."""
    if product.is_sparse:
        return product is not tensor
    return product is not tensor and product.size <= tensor.matrix_entries
