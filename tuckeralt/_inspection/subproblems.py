"""Looking at given factors of a tensor, without changing them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._base.labels import in_order_of
from .._calls import checks
from .._calls.given import given_factors, modes_of
from .._calls.intake import Input
from .._calls.result import TuckerResult
from .._calls.sparse_input import input_of
from .._core import starts, subspace, truncated_svd
from .._core.choice import HosvdPlan
from .._core.measures import kkt_term
from .._core.spectrum import Spectrum
from .._core.state import State
from .._core.workspace import workspace_for
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .._tensors.sparse_matrix import SparseMatrix


def opened(source: Input, ranks: dict[int, int]) -> Tensor:
    """The tensor, with room to factorise the unfoldings of these modes."""
    return source.open(lambda: workspace_for(source.shape, ranks, HosvdPlan(list(ranks))))


@contextmanager
def along(tensor: Any, mode: int) -> Iterator[tuple[Tensor, int]]:
    """The tensor, open for a look at one unfolding, and that mode from 0."""
    source = input_of(tensor)
    (mode,) = checks.modes([mode], len(source.shape), "mode", source.dims)
    modes = range(len(source.shape)) if source.is_sparse else [mode]  # no core is made
    with source.backend.running():
        yield opened(source, dict.fromkeys(modes, 1)), mode


class Inspection:
    """The subproblem of each mode that is below full rank, all at the same factors."""

    def __init__(self, tensor: Any, factors: Any, modes: Any = None) -> None:
        if isinstance(factors, TuckerResult):
            factors._need_orthonormal(
                "these conditions do not apply. result.history.kkt has its projected gradient"
            )
            tensor = in_order_of(factors._dims, tensor)
        source = input_of(tensor)
        compressed = modes_of(factors, modes, len(source.shape), dims=source.dims)
        given = given_factors(factors, source.shape, source.dtype, dict.fromkeys(compressed))
        given = source.trimmed_for(given)
        self.backend, self.dtype = source.backend, source.dtype
        with self.backend.running():
            self.tensor = opened(source, {mode: f.shape[1] for mode, f in given.items()})
            start = starts.given(
                self.tensor, {m: f for m, f in given.items() if f.shape[1] < len(f)}
            )
            state = State(start, list(start.factors), floor=np.inf, across_sweeps=False)
            self.subproblems = [state.subproblem(mode) for mode in start.factors]

    def kkt_residual(self) -> float:
        """The paper's (4.3)."""
        residual, energy = 0.0, float(self.tensor.energy())
        with self.backend.running():
            for problem in self.subproblems:
                square = self.backend.residual_norms(problem.P, problem.HP)[0]
                if gradient := float(self.backend.to_numpy(square)):
                    residual += kkt_term(gradient, energy, self._top_square(problem.mode))
        return residual

    def _top_square(self, mode: int) -> float:
        """The largest squared singular value of an unfolding."""
        tensor = self.tensor
        matrix = unfolding(tensor, mode)
        if isinstance(matrix, SparseMatrix):
            return float(matrix.top_squares(1)[0])
        if subspace.pays(matrix.shape, 1, tensor.gram_side):
            return float(truncated_svd.converged(matrix, 1, tensor.dtype)[0][0])
        return float(Spectrum.of(matrix, precise=False, count=1).on_host()[0])
