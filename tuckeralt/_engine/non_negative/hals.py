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
from ..measures import Residual, Tally
from ..run_state import State

FACTOR_STEPS, CORE_STEPS = 5, 25
FIRST_MOMENTUM, GROWTH, SETBACK = 0.5, 1.08, 1.5


@dataclass(frozen=True)
class Sparsity:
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
    """One sweep: each free factor in turn, and then the core."""

    def __init__(self, sparsity: Sparsity) -> None:
        self._given, self._rng = sparsity, np.random.default_rng(0)

    def __call__(self, state: State, core: Array = None) -> Tally:
        backend, sparsity = state.backend, self._given.scaled(int(state.tensor.exponent))
        core = state.core() if core is None else core
        steps, projection = [], None
        for mode in state.free:
            core, step, projection = self._update(state, core, mode, sparsity)
            steps.append(step)
        projection = state.projection() if projection is None else projection
        grams = grams_of(state.factors)
        core, step = better_core(backend, core, projection - sparsity.core, grams, CORE_STEPS)

        total = backend.asarray(state.energy, np.float64)
        fit = dot(backend, core, 2 * projection - multiply(backend, core, grams))
        penalty = 2 * sparsity.of(backend, core, {mode: state.factors[mode] for mode in state.free})
        before, after = total * (state.report.objective if state.report else 0), fit - penalty
        terms = [Residual(square, total, total) for square in [*steps, step]]
        return Tally(
            before, after, [abs(after - before)], [total], terms, total - fit, core, penalty
        )

    def _update(
        self, state: State, core: Array, mode: int, sparsity: Sparsity
    ) -> tuple[Array, Array, Array]:
        """Move one factor. Gives the rescaled core, the squared step, and maybe the projection."""
        backend, product = state.backend, state.product(mode)
        state.count_use(product)
        C = product.array() if _is_at_hand(product, state.tensor) else None
        others = grams_of({m: factor for m, factor in state.factors.items() if m != mode})
        G = transpose(unfold(backend, core, [mode]))
        gram = unfold(backend, multiply(backend, core, others), [mode]) @ G
        cross = Unfolding(product, mode).times(G) if C is None else unfold(backend, C, [mode]) @ G

        weight = sparsity.factors.get(mode, 0.0)
        on_sphere = bool(weight or sparsity.core)  # then a change of scale would cost
        factor, step = _hals(backend, state.factors[mode], cross - weight, gram, on_sphere)
        core, factor = unit_columns(backend, core, factor, mode)
        state.move_to({mode: (factor := self._revived(backend, core, factor, mode, C, others))})
        return core, step, None if C is None else backend.mode_product(C, transpose(factor), mode)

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
    """Each sweep begins beyond the last iterate (Ang and Gillis, 2019), unless that fails."""

    def __init__(self, sweep: Hals) -> None:
        self._sweep, self._momentum, self._ceiling = sweep, FIRST_MOMENTUM, 1.0
        self._older: _Point | None = None
        self._last: Tally | None = None

    def __call__(self, state: State) -> Tally:
        backend, now = state.backend, _Point(state.core(), state.factors)
        older, self._older = self._older, now
        if older:
            core, factors = self._beyond(now.core, older.core), Factors()
            for mode in state.free:
                ahead = self._beyond(now.factors[mode], older.factors[mode])
                core, factors[mode] = unit_columns(backend, core, ahead, mode)
            state.move_to(factors)
            if self._gains(backend, tally := self._sweep(state, core)):
                self._momentum = min(self._ceiling, GROWTH * self._momentum)
                self._ceiling = min(1.0, 1.01 * self._ceiling)
                return tally
            self._momentum, self._ceiling = self._momentum / SETBACK, self._momentum
            state.move_to(now.factors)
        if self._gains(backend, tally := self._sweep(state, now.core)):
            return tally
        state.move_to(now.factors)  # only rounding is left
        last = self._last
        assert last  # the first sweep always counts as a gain
        return last._replace(
            previous=last.objective, gains=[0 * last.objective], residuals=tally.residuals
        )

    def _beyond(self, new: Array, old: Array) -> Array:
        return positive(new + self._momentum * (new - old))

    def _gains(self, backend: Backend, tally: Tally) -> bool:
        if self._last and not backend.to_numpy(tally.objective >= self._last.objective):
            return False
        self._last = tally
        return True


def positive(array: Array) -> Array:
    return (array + abs(array)) * 0.5


def unit_columns(backend: Backend, core: Array, factor: Array, mode: int) -> tuple[Array, Array]:
    """The same model, with the columns' norms in the core."""
    norms = (factor * factor).sum(0) ** 0.5
    along = norms.reshape([-1 if axis == mode else 1 for axis in range(core.ndim)])
    return core * along, factor / (norms + (norms == 0))


def better_core(
    backend: Backend, core: Array, target: Array, grams: Factors, steps: int
) -> tuple[Array, Array]:
    """FISTA on ½ ⟨G, G × grams⟩ − ⟨G, target⟩, and the squared size of its first step.

    The Gram matrices have no negative entry, so their row sums bound the curvature.
    """
    core, target = backend.contiguous(core), backend.contiguous(target)
    bound = multiply(backend, 0 * core + 1, grams)
    rate, ahead = 1 / (bound + (bound == 0)), core
    for step in range(steps):
        image = ahead
        for mode, gram in grams.items():
            image = backend.mode_product(image, gram, mode)
        old, core = core, positive(ahead - rate * (image - target))
        ahead = core + step / (step + 3) * (core - old)
        if not step:
            first = dot(backend, core - old, bound * (core - old))
    return core, first


def _hals(
    backend: Backend, factor: Array, cross: Array, gram: Array, on_sphere: bool
) -> tuple[Array, Array]:
    """Minimise ½ tr(A gram Aᵀ) − ⟨A, cross⟩ column by column. Also the squared size of one pass."""
    rank, dtype = factor.shape[1], backend.dtype(factor)
    weights = gram.reshape((-1,))[:: rank + 1]
    used = weights > float(np.finfo(dtype).tiny) ** 0.75
    scale = (used / backend.where(used, weights, 1 + 0 * weights))[:, None]
    targets, mixing = backend.contiguous(transpose(cross) * scale), gram * scale
    rows = backend.contiguous(transpose(factor) * 1)
    for step in range(FACTOR_STEPS):
        for j in range(rank):
            best = rows[j] + targets[j] - mixing[j] @ rows
            new = _nearest_unit(backend, best) if on_sphere else positive(best)
            rows = backend.added_at(rows, j, new - rows[j])
        if not step:
            change = rows - transpose(factor)
            first = dot(backend, change, change * weights[:, None])
    return backend.contiguous(transpose(positive(rows))), first


def _nearest_unit(backend: Backend, vector: Array) -> Array:
    """Among those with no negative entry."""
    shifted = vector + backend.peak(vector)
    largest = backend.asarray(shifted == backend.peak(shifted), backend.dtype(vector))
    part = positive(vector)
    part = backend.where((part * part).sum() > 0, part, largest)
    return part / (part * part).sum() ** 0.5


def _is_at_hand(product: Tensor, tensor: Tensor) -> bool:
    if product.is_sparse:
        return product is not tensor
    return product is not tensor and product.size <= tensor.matrix_entries


def grams_of(factors: Factors) -> Factors:
    return {mode: transpose(factor) @ factor for mode, factor in factors.items()}
