"""Alternating least squares on listed entries: each factor row by row, and then the core."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.coordinates import Coords
from .._base.entries import Sampler
from .._base.linalg import Factors, adjoint, completed, dot, epsilon, transpose, unfold
from .._base.pattern import Pattern
from .._core.measures import TINY
from .._core.products import Products
from .._tensors.sparse import Sparse

CORE_CG_STEPS = 2  # of conjugate gradients in a sweep: the factor updates move the core as well
LEAST_SQUARES_DAMPING = (
    0.3  # times the relative error and the mean weight: the cost of changing the model
)
INDEX_BYTES = 56  # for each entry and mode: its index, and the orders that sort the entries
SOLVER_BYTES = 2**23  # of the matrices in one call of a batched solver, which bounds its workspace


class Listing(NamedTuple):
    """Observed entries, on the host."""

    coords: Coords
    values: Any
    shape: tuple[int, ...]
    weights: Any = None
    """A positive number for each entry, or None if all are 1."""

    def part(self, chosen: Any) -> Listing:
        """The entries that an array of indices or of booleans picks."""
        weights = None if self.weights is None else self.weights[chosen]
        return Listing(self.coords[:, chosen], self.values[chosen], self.shape, weights)


class Model(NamedTuple):
    """A Tucker model with orthonormal factors, and how it fits the entries."""

    core: Array
    factors: Factors
    residual: Array
    """Each value less its prediction, times the square root of its weight."""
    penalty: float = 0.0
    """What the cost holds beyond the squared residual and the ridge."""


class LeastSquares:
    """The problem of minimising Σ w |B − B̂|² over some entries, plus ridge · ‖B̂‖² over all.

    Parameters
    ----------
    backend : Backend
        Where the work is done.
    entries : Listing
        The entries and their weights.
    ridge : float
        The weight of ‖B̂‖².

    Attributes
    ----------
    weights, ridge
        Those that were given, divided by `largest_weight`.
    """

    def __init__(self, backend: Backend, entries: Listing, ridge: float = 0.0) -> None:
        coords, values, shape, weights = entries
        self._real, self._roots, self.largest_weight = np.finfo(values.dtype).dtype, None, 1.0
        if weights is not None:
            self.largest_weight = float(weights.max())
            roots = np.sqrt(weights := weights / self.largest_weight).astype(self._real)
            values, self._roots = values * roots, backend.asarray(roots, self._real)
        self.backend, self.weights, self.ridge = backend, weights, ridge / self.largest_weight
        self.known = Sparse(backend, coords, values, shape)
        """The weighted values, with zeros for the other entries."""
        self.density = float(len(values) if weights is None else weights.sum()) / prod(shape)
        """The mean weight over all entries of the tensor."""
        self._sampler = Sampler(backend, coords, shape)
        self._slices: dict[int, tuple[Pattern, Array]] = {}

    def model(self, core: Array, factors: Factors) -> Model:
        """The model with this core and these factors."""
        return Model(core, factors, self.known.values - self.predictions(core, factors))

    def zero_residual(self) -> Array:
        """The residual of a model whose core is zero."""
        return self.known.values

    def as_tucker(self, core: Array, factors: Factors) -> tuple[Array, Factors]:
        """The core and the factors of all that a model predicts."""
        return core, factors

    def predictions(self, core: Array, factors: Factors) -> Array:
        """The values of a Tucker model at the entries, times the square roots of the weights."""
        return self._weighted(self._sampler.values(core, factors))

    def cost(self, model: Model) -> Array:
        """The quantity that is minimised, as a scalar on the device."""
        norm = self.backend.squared_norm
        return norm(model.residual) + self.ridge * norm(model.core) + model.penalty

    def sweep(
        self, model: Model, modes: Iterable[int], error: float, noise: float = 0.0
    ) -> tuple[Model, list[Array]]:
        """Update some factors in turn, and then the core.

        Parameters
        ----------
        model : Model
            The model to improve.
        modes : iterable of int
            The modes whose factors are updated.
        error : float
            The relative error so far. Steps are damped in proportion to it.
        noise : float
            If positive, the rows are shrunk as for noise of this variance: see `_prior`.
            Otherwise the cost cannot rise.

        Returns
        -------
        model : Model
        gradients : list of scalars
            The squared norm of the gradient before each update.
        """
        damping, gradients = (
            max(LEAST_SQUARES_DAMPING * error, epsilon(self.known.dtype) ** 0.5),
            [],
        )
        for mode in modes:
            model, gradient = self._better_factor(model, mode, damping, noise)
            gradients.append(gradient)
        model, gradient = self.better_core(model, CORE_CG_STEPS, damping)
        return model, [*gradients, gradient]

    def better_core(
        self, model: Model, steps: int, damping: float = LEAST_SQUARES_DAMPING
    ) -> tuple[Model, Array]:
        """Take `steps` of conjugate gradients on the core.

        Returns
        -------
        model : Model
        gradient : scalar
            The squared norm of the gradient before the first step.
        """
        backend, (core, factors, residual, _) = self.backend, model
        norm, pull = backend.squared_norm, damping * self.density
        direction, squares = 0 * core, []
        for _ in range(steps):
            back = Products(self.known.with_values(self._weighted(residual))).core(factors)
            squares.append(norm(slope := back - self.ridge * core - pull * (core - model.core)))
            carried = squares[-1] / (squares[max(0, len(squares) - 2)] + TINY)
            direction = slope + backend.asarray(carried, self._real) * direction
            image = self.predictions(direction, factors)
            curvature = norm(image) + (self.ridge + pull) * norm(direction)
            along = dot(backend, direction, slope)
            length = backend.asarray(along / (curvature + TINY), self._real)
            core, residual = core + length * direction, residual - length * image
        return model._replace(core=core, residual=residual), squares[0]

    def _better_factor(
        self, model: Model, mode: int, damping: float, noise: float
    ) -> tuple[Model, Array]:
        """Solve the normal equations of each row. Also returns the squared gradient before."""
        backend, (core, factors, residual, _) = self.backend, model
        # With orthonormal slices in the core, each row's normal equations are well conditioned.
        slices = backend.orthonormal(adjoint(matrix := unfold(backend, core, [mode])))
        rows = factors[mode] @ (matrix @ slices)
        others = [size for axis, size in enumerate(core.shape) if axis != mode]
        axes = [*range(1, mode + 1), 0, *range(mode + 1, core.ndim)]
        core = backend.permute(adjoint(slices).reshape((-1, *others)), axes)
        design = self._weighted(self._sampler.design(core, factors, mode))

        pattern, order = self._by_slice(mode)
        both = backend.rows_of(backend.concatenate([design, residual[:, None]], 1), order)
        sums = backend.sparse_product(pattern, both[:, :-1].conj(), both)
        del both
        identity = backend.asarray(np.eye(rows.shape[1]), self.known.dtype)
        normal, slope = sums[..., :-1], sums[..., -1] - self.ridge * rows
        if noise:
            prior = self._prior(rows, factors[mode], noise, identity)
            normal, slope = normal + prior, slope - (prior @ rows[..., None])[..., 0]
            damping = epsilon(self.known.dtype) ** 0.5  # the prior does its work
        normal = normal + (damping * self.density + self.ridge) * identity
        step = self._solved(normal, slope[..., None], identity)[..., 0]

        moved = backend.rows_of(step, self._sampler.rows(mode))[:, None, :] @ design[..., None]
        factor = completed(backend, rows := rows + step, factors[mode].shape[1], factors[mode])
        core = backend.mode_product(core, adjoint(factor) @ rows, mode)
        model = Model(core, factors | {mode: factor}, residual - moved[:, 0, 0], model.penalty)
        return model, backend.squared_norm(slope)

    def _prior(self, rows: Array, factor: Array, noise: float, identity: Array) -> Array:
        """For each row, the matrix of a quadratic penalty on it.

        The rows are taken for draws from a normal distribution with their own covariance Σ, which
        gives noise · Σ⁻¹. So a direction is held back while it is weak beside the residual. The
        penalty also grows with the row's leverage, since poor optima put a column on one row.
        """
        size, rank = factor.shape
        covariance = transpose(rows) @ rows.conj() * (self.density / (size * noise)) + identity
        inverse = self._solved(covariance[None], identity[None], identity)
        leverage = (factor * factor.conj()).real.sum(1) * (size / rank)
        return inverse * (self.density * (1 + leverage))[:, None, None]

    def _solved(self, matrices: Array, right: Array, identity: Array) -> Array:
        """Solve a stack of Hermitian positive definite systems."""
        backend, dtype, (count, size, _) = self.backend, self.known.dtype, matrices.shape
        # Rounding must not make a matrix with large entries indefinite.
        margin = backend.peak(matrices, 1)[:, None, None] * (4 * size * epsilon(dtype))
        matrices = matrices + margin * identity
        step = max(1, SOLVER_BYTES // (size * size * dtype.itemsize))
        parts = [slice(first, first + step) for first in range(0, count, step)]
        return backend.concatenate(
            [backend.solve_definite(matrices[p], right[p]) for p in parts], 0
        )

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


def working_bytes(
    shape: tuple[int, ...], count: int, dtype: np.dtype[Any], ranks: Mapping[int, int]
) -> int:
    """About the memory that sweeps on `count` entries take at these ranks."""
    designs = count * (max(ranks.values()) + 2)
    normal_matrices = max(shape[mode] * rank**2 for mode, rank in ranks.items())
    return 4 * (designs + normal_matrices) * dtype.itemsize + INDEX_BYTES * len(shape) * count
