"""Sweeps that keep the core and the factors non-negative.

The cost is ‖B − B̂‖² plus twice the L1 penalties, with columns of unit norm. Each factor takes
HALS steps, from the C that the plan shares. The core takes accelerated projected gradient steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ldexp, prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import on_host_if_small

from .._base.linalg import Factors, dot, multiply, transpose, unfold
from .._core.measures import SweepStatistics
from .._core.state import State
from .._tensors.base import Tensor
from .._tensors.matrices import Unfolding
from .steps import better_core, better_factor, grams_of, positive, unit_columns

CORE_GRADIENT_STEPS = (
    25  # of projected gradient in a sweep: the core's problem is the worse conditioned
)
# The extrapolation weight starts here, grows while it helps and falls back when it does not.
FIRST_MOMENTUM, GROWTH, SETBACK = 0.5, 1.08, 1.5
BOUND_GROWTH = 1.01  # a weight that has failed is approached again only slowly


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

    def __call__(self, state: State, core: Array = None) -> SweepStatistics:
        """Sweep from the state's core, or from `core`. The statistics are on the host."""
        backend, sparsity = state.backend, self._given.scaled(int(state.tensor.exponent))
        core, steps, projection = state.core() if core is None else core, [], None
        for mode in state.free:
            core, factor, step, projection = self._update(state, core, mode, sparsity)
            state.move_to({mode: factor})
            steps.append(step)
        projection = state.projection() if projection is None else projection

        def improve_core(worker: Backend, core: Array, projection: Array, *columns: Array) -> Any:
            factors = dict(zip(state.factors, columns, strict=True))
            grams, target = grams_of(factors), projection - sparsity.core
            core, step = better_core(worker, core, target, grams, CORE_GRADIENT_STEPS)
            fit = dot(worker, core, 2 * projection - multiply(worker, core, grams))
            penalty = 2 * sparsity.of(worker, core, {mode: factors[mode] for mode in state.free})
            return core, worker.read_scalars([fit, 0 * fit + penalty, step])

        arrays = [core, projection, *state.factors.values()]
        core, (fit, penalty, step) = on_host_if_small(backend, arrays, improve_core)
        total, after = np.float64(state.energy), fit - penalty
        before = total * (state.report.objective if state.report else 0)
        terms = [(square, total, total) for square in [*steps, step]]
        core = backend.asarray(core, state.tensor.dtype)
        gains = [abs(after - before)]
        return SweepStatistics(before, after, gains, [total], terms, total - fit, core, penalty)

    def _update(
        self, state: State, core: Array, mode: int, sparsity: Sparsity
    ) -> tuple[Array, Array, np.float64, Array]:
        """The rescaled core, the new factor, its squared step, and the projection if at hand."""
        backend, product = state.backend, state.product(mode)
        state.count_use(product)
        small = backend.for_small_arrays
        if not _is_at_hand(product, state.tensor):
            has_product, given = (
                False,
                Unfolding(product, mode).times(_columns(backend, core, mode)),
            )
        elif has_product := small(product.size) is small(prod(core.shape)):
            given = product.array()
        else:
            given = unfold(backend, product.array(), [mode]) @ _columns(backend, core, mode)

        def improve(worker: Backend, core: Array, given: Array, *columns: Array) -> Any:
            factors = dict(zip(state.factors, columns, strict=True))
            others = grams_of({m: factor for m, factor in factors.items() if m != mode})
            G, C = _columns(worker, core, mode), given if has_product else None
            gram = unfold(worker, multiply(worker, core, others), [mode]) @ G
            cross = given if C is None else unfold(worker, C, [mode]) @ G
            weight = sparsity.factors.get(mode, 0.0)
            on_sphere = bool(weight or sparsity.core)  # then a change of scale would cost
            factor, step = better_factor(worker, factors[mode], cross - weight, gram, on_sphere)
            core, factor = unit_columns(worker, core, factor, mode)
            factor = self._revived(worker, core, factor, mode, C, others)
            projection = None if C is None else worker.mode_product(C, transpose(factor), mode)
            return core, factor, np.float64(worker.to_numpy(step)), projection

        arrays = [core, given, *state.factors.values()]
        core, factor, step, projection = on_host_if_small(backend, arrays, improve)
        core, factor = (backend.asarray(array, product.dtype) for array in (core, factor))
        return (
            core,
            factor,
            step,
            backend.asarray(projection, product.dtype) if has_product else None,
        )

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
        self._sweep, self._momentum, self._upper_bound = sweep, FIRST_MOMENTUM, 1.0
        self._older: _Point | None = None
        self._last: SweepStatistics | None = None

    def __call__(self, state: State) -> SweepStatistics:
        backend, now = state.backend, _Point(state.core(), state.factors)
        older, self._older = self._older, now
        if older:
            core, factors = self._beyond(now.core, older.core), Factors()
            for mode in state.free:
                ahead = self._beyond(now.factors[mode], older.factors[mode])
                core, ahead = unit_columns(backend, core, ahead, mode)
                factors[mode] = ahead
            state.move_to(factors)
            if self._gains(statistics := self._sweep(state, core)):
                self._momentum = min(self._upper_bound, GROWTH * self._momentum)
                self._upper_bound = min(1.0, BOUND_GROWTH * self._upper_bound)
                return statistics
            self._momentum, self._upper_bound = self._momentum / SETBACK, self._momentum
            state.move_to(now.factors)
        if self._gains(statistics := self._sweep(state, now.core)):
            return statistics
        state.move_to(now.factors)  # only rounding is left
        last = self._last
        assert last  # the first sweep always counts as a gain
        return last._replace(
            previous=last.objective, gains=[0 * last.objective], residuals=statistics.residuals
        )

    def _beyond(self, new: Array, old: Array) -> Array:
        return positive(new + self._momentum * (new - old))

    def _gains(self, statistics: SweepStatistics) -> bool:
        if self._last and not statistics.objective >= self._last.objective:
            return False
        self._last = statistics
        return True


def _columns(backend: Backend, core: Array, mode: int) -> Array:
    """The core's slices along `mode`, as columns."""
    return transpose(unfold(backend, core, [mode]))


def _is_at_hand(product: Tensor, tensor: Tensor) -> bool:
    """Whether the product is small enough to be used as an array."""
    if product.is_sparse:
        return product is not tensor
    return product is not tensor and product.size <= tensor.matrix_entries
