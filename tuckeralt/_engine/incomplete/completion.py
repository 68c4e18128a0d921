"""Least squares on the observed entries alone: each factor row by row, and then the core.

Filling in converges at a rate set by the share that is missing. This does not.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._sparse import Pattern

from ..._base.coordinates import Coords
from ..._base.linalg import Factors, adjoint, completed, dot, epsilon, gaussian, unfold
from ..._tensors.sparse import Sparse
from .. import subspace
from ..data import Data, Starting
from ..measures import Residual, Tally
from ..products import Products
from ..run_state import Start, State, Sweep
from .sampling import Sampler

START_STEPS = 20  # of subspace iteration
CORE_STEPS = 2  # of conjugate gradients in a sweep, and four times as many for a start
DAMPING = 0.3  # times the relative error and the mean weight: the cost of changing the model


class Entries(Data):
    """Minimise Σ w |B − B̂|² over some entries, plus ridge · ‖B̂‖² over all."""

    def __init__(
        self,
        backend: Backend,
        coords: Coords,
        values: Any,
        shape: tuple[int, ...],
        weights: Any = None,
        ridge: float = 0.0,
    ) -> None:
        """From arrays on the host. The weights are positive."""
        unit = 1.0 if weights is None else float(weights.max())
        roots = np.ones(len(values)) if weights is None else np.sqrt(weights / unit)
        roots = roots.astype(np.finfo(values.dtype).dtype)
        self.known: Sparse = Sparse(backend, coords, values * roots, shape)
        self.tensor, self.backend, self._ridge = self.known, backend, ridge / unit
        self._roots = None if weights is None else backend.asarray(roots, roots.dtype)
        self._density = float((roots**2).sum(dtype=np.float64)) / prod(shape)
        self._sampler = Sampler(backend, coords, shape)
        self._slices: dict[int, tuple[Pattern, Array]] = {}

    def start(self, ranks: Mapping[int, int], rng: np.random.Generator, plain: Starting) -> Start:
        """From the Gram matrices of the unfoldings, less the diagonal that sampling inflates."""
        backend, known, factors = self.backend, self.known, Factors()
        for mode, rank in ranks.items():
            matrix, size = known.unfolded(mode), known.shape[mode]
            excess = max(0.0, 1 - known.stored / known.size) * known.slice_energies(mode)[:, None]
            # With the median added, the top eigenvalues are also the largest in size.
            shift = np.where(excess > 0, np.median(excess) - excess, 0)
            diagonal = backend.asarray(shift, np.finfo(known.dtype).dtype)
            image = gaussian(backend, rng, (size, min(size, rank + subspace.GUARDS)), known.dtype)
            for _ in range(START_STEPS):
                block = backend.orthonormal(image)
                image = matrix.gram_times(block) + diagonal * block
            factors[mode] = block @ backend.eigh(adjoint(block) @ image, rank)[1]
        return self.start_at(factors)

    def start_at(self, factors: Factors) -> Start:
        shape = [factors[m].shape[1] if m in factors else n for m, n in enumerate(self.known.shape)]
        core = self.backend.zeros(shape, self.known.dtype)
        core = self._better_core(core, factors, self.known.values, DAMPING, 4 * CORE_STEPS)[0]
        return Start(Products(self.known), factors, error=1.0, core=core)

    def sweep(self, plain: Sweep) -> Sweep:
        return self._sweep

    def squared_error(self, core: Array, factors: Factors) -> Any:
        misfit = self.backend.squared_norm(self._residual(core, factors))
        return self.backend.to_numpy(misfit) / (float(self.energy()) or 1.0)

    def _sweep(self, state: State) -> Tally:
        backend, core, total = self.backend, state.core(), self.backend.asarray(state.energy, "f8")
        error = state.report.error**0.5 if state.report else 1.0
        damping = max(DAMPING * error, epsilon(self.known.dtype) ** 0.5)
        residual = self._residual(core, state.factors)
        before, slopes = self._cost(core, residual), []
        for mode in state.free:
            core, factor, residual, slope = self._update(
                core, state.factors, mode, residual, damping
            )
            state.move_to({mode: factor})
            slopes.append(slope)
        core, residual, slope = self._better_core(
            core, state.factors, residual, damping, CORE_STEPS
        )
        after, misfit = self._cost(core, residual), backend.squared_norm(residual)
        terms = [
            Residual(s / (self._density + self._ridge), total, total) for s in [*slopes, slope]
        ]
        blur = (after * total) ** 0.5
        return Tally(total - before, total - after, [before - after], [blur], terms, misfit, core)

    def _update(
        self, core: Array, factors: Factors, mode: int, residual: Array, damping: float
    ) -> tuple[Array, Array, Array, Array]:
        """The new core, factor and residual, and the squared gradient before the step."""
        backend, P = self.backend, factors[mode]
        # With orthonormal slices in the core, each row's normal equations are well conditioned.
        slices = backend.orthonormal(adjoint(matrix := unfold(backend, core, [mode])))
        rows, others = P @ (matrix @ slices), [n for m, n in enumerate(core.shape) if m != mode]
        axes = [*range(1, mode + 1), 0, *range(mode + 1, core.ndim)]
        core = backend.permute(adjoint(slices).reshape((-1, *others)), axes)
        design = self._weighted(self._sampler.design(core, factors, mode))

        pattern, order = self._by_slice(mode)
        both = backend.rows_of(backend.concatenate([design, residual[:, None]], 1), order)
        sums = backend.sparse_product(pattern, both[:, :-1].conj(), both)
        slope, size = sums[..., -1] - self._ridge * rows, rows.shape[1]
        floor = (damping * self._density + self._ridge) * np.eye(size)
        normal = sums[..., :-1] + backend.asarray(floor, self.known.dtype)
        # Rounding must not make a heavy row's matrix singular.
        heavy = backend.peak(normal, 1)[:, None, None] * (4 * size * epsilon(self.known.dtype))
        normal = normal + heavy * backend.asarray(np.eye(size), self.known.dtype)
        step = backend.solve_definite(normal, slope[..., None])[..., 0]

        moved = backend.rows_of(step, self._sampler.rows(mode))[:, None, :] @ design[..., None]
        factor = completed(backend, rows := rows + step, P.shape[1], P)
        core = backend.mode_product(core, adjoint(factor) @ rows, mode)
        return core, factor, residual - moved[:, 0, 0], backend.squared_norm(slope)

    def _better_core(
        self, core: Array, factors: Factors, residual: Array, damping: float, steps: int
    ) -> tuple[Array, Array, Array]:
        """Conjugate gradients. The new core and residual, and the squared gradient before."""
        backend, real = self.backend, np.finfo(self.known.dtype).dtype
        norm, pull, first = backend.squared_norm, damping * self._density, core
        direction, squares = 0 * core, []
        for _ in range(steps):
            back = Products(self.known.with_values(self._weighted(residual))).core(factors)
            squares.append(norm(slope := back - self._ridge * core - pull * (core - first)))
            carried = squares[-1] / (squares[max(0, len(squares) - 2)] + 1e-300)
            direction = slope + backend.asarray(carried, real) * direction
            image = self._weighted(self._sampler.values(direction, factors))
            curvature = norm(image) + (self._ridge + pull) * norm(direction)
            along = dot(backend, direction, slope)
            length = backend.asarray(along / (curvature + 1e-300), real)
            core, residual = core + length * direction, residual - length * image
        return core, residual, squares[0]

    def _residual(self, core: Array, factors: Factors) -> Array:
        return self.known.values - self._weighted(self._sampler.values(core, factors))

    def _cost(self, core: Array, residual: Array) -> Array:
        return self.backend.squared_norm(residual) + self._ridge * self.backend.squared_norm(core)

    def _weighted(self, array: Array) -> Array:
        if self._roots is None:
            return array
        return array * (self._roots if array.ndim == 1 else self._roots[:, None])

    def _by_slice(self, mode: int) -> tuple[Pattern, Array]:
        """The entries of each slice, and the order that puts them together."""
        if mode not in self._slices:
            order = np.argsort(index := self.known.coords[mode], kind="stable")
            firsts = np.searchsorted(index[order], np.arange(self.known.shape[mode]))
            pattern = Pattern.of_runs(firsts, np.arange(len(order)))
            self._slices[mode] = pattern, self.backend.asarray(order, np.int64)
        return self._slices[mode]
