"""Items of different ranks in one batch. Their factors end in columns of zeros."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import verify_orthonormal

from .._base.linalg import Factors, adjoint, double
from .._calls.problem import Problem
from .._core.canonical import signs_for
from .._core.loop import Fit, Step
from .._core.products import Products
from .._core.state import Start, State
from .._core.stopping import when_settled
from .._core.subproblem import Subproblem
from .._core.sweeps import gauss_seidel
from .._tensors.base import Tensor
from .method import UPDATES, Batched
from .state import BatchState

Ranks = dict[int, Any]
"""For each compressed axis of a batch, the rank of every item, on the host."""


def used(backend: Backend, ranks: Any, width: int, dtype: np.dtype[Any]) -> Array:
    """For each item, a row with ones for its columns and zeros for the padding."""
    return backend.asarray(np.arange(width) < ranks[:, None, None], dtype)


def canonical(
    backend: Backend, core: Array, factors: Factors, ranks: Ranks
) -> tuple[Array, Factors]:
    """The form that `_core.canonical` gives each item at its own ranks."""
    dtype, rotated = backend.dtype(core), Factors()
    for mode, factor in factors.items():
        width = factor.shape[-1]
        ones, gram = (
            used(backend, ranks[mode], width, dtype),
            backend._mode_gram(core, mode, double(dtype), 1),
        )
        # A negative eigenvalue keeps the padding apart from a component of weight zero.
        shift = backend.squared_norm(core, 1)[:, None, None]
        padding = backend.asarray(np.eye(width), dtype) * (1 - ones) * (shift + (shift == 0))
        rotation = backend.asarray(backend.eigh(gram - padding, width)[1], dtype)
        verify_orthonormal(backend, backend, [rotation])
        rotation = rotation * ones * ones.swapaxes(-1, -2)
        factor = backend.matmul(factor, rotation)
        signs = signs_for(backend, factor + (1 - ones))
        rotated[mode] = backend.contiguous(factor * signs)
        core = backend.mode_product(core, adjoint(rotation * signs), mode)
    return backend.contiguous(core), rotated


class Padded(Batched):
    """Sweeps from padded factors, which keep each item's ranks."""

    def __init__(
        self, problem: Problem, method: str, tensor: Tensor, factors: Factors, ranks: Ranks
    ) -> None:
        super().__init__(problem, method)
        self._start, self._ranks = Start(Products(tensor), factors, None), ranks

    def start(self) -> Start:
        return self._start

    def step(self, start: Start) -> tuple[State, Step]:
        def update(problem: Subproblem) -> Array:
            is_used = (abs(problem.P) ** 2).sum(-2)[..., None, :] > 0.5
            return UPDATES[self._method](problem) * is_used

        rule = when_settled(self.problem.tol, self.eps)
        return BatchState(start, self.free, repeatable=False), Step(gauss_seidel(update), rule)

    def finished(self, fit: Fit) -> Fit:
        core, factors = canonical(fit.tensor.backend, fit.core, fit.factors, self._ranks)
        return fit._replace(
            core=core, factors=factors, error=fit.tensor.squared_error(core, factors)
        )

    def improved(self, fit: Fit) -> Fit:
        return fit
