"""Looking at given factors of a tensor, without changing them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engine import krylov
from .._engine.spectrum import Spectrum
from .._engine.state import State
from .._engine.sweeps import stationarity
from .._engine.updates import Subproblem
from .._setup import checks, init
from .._setup.intake import Input
from .._tensors.matrices import unfolding


class Inspection:
    """The subproblem of each mode that is below full rank, all at the same factors."""

    def __init__(self, tensor: Any, factors: Any, modes: Any = None) -> None:
        source = Input(tensor)
        compressed = checks.modes(init.default_modes(factors, modes), len(source.shape))
        given = init.given_factors(factors, source.shape, source.dtype, compressed)
        self.backend, self.dtype = source.backend, source.dtype
        with self.backend.running():
            opened = source.open({mode: factor.shape[1] for mode, factor in given.items()})
            start = init.start_from(opened, {m: f for m, f in given.items() if f.shape[1] < len(f)})
            self._state = State(start, list(start.factors), np.inf, across_sweeps=False)
            self.subproblems: list[Subproblem] = [self._state.subproblem(m) for m in start.factors]
        self.total = float(self._state.total)
        """‖B‖², in the units of the subproblems."""

    def kkt_residual(self) -> float:
        residual = 0.0
        with self.backend.running():
            for problem in self.subproblems:
                if square := float(self.backend.to_numpy(stationarity(problem))):
                    residual += (square / self.total) ** 0.5 / self._spectral_norm(problem.mode)
        return residual

    def _spectral_norm(self, mode: int) -> float:
        tensor = self._state.tensor
        matrix = unfolding(tensor, mode)
        if krylov.pays(matrix, 1, tensor.gram_side):
            squares = krylov.leading(matrix, 1, tensor.dtype)[1]
        else:
            squares = Spectrum.of(matrix, precise=False, count=1).squares
        return float(self.backend.to_numpy(squares[0]) ** 0.5 * self._state.unit)
