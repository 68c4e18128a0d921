"""TensorLy's steps, where they are not ours: its starts, and its use of a fractional mask."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import dtype_of, held, moved
from .._base.linalg import Factors, epsilon, multiply
from .._calls import checks
from .._calls.given import orthonormal
from .._calls.init import hosvd_plan_for, named_start
from .._calls.options import Options
from .._calls.problem import Problem, build_problem
from .._calls.reporting import result_of
from .._calls.result import TuckerResult
from .._calls.watching import watcher_for
from .._completion.intake import observed
from .._core import finish, starts, stopping
from .._core.data import Data
from .._core.loop import iterate
from .._core.state import State, in_turn
from .._core.sweeps import gauss_seidel
from .._core.updates import iterative
from .._hosvd import hosvd
from .._iterations import ITERATIVE_SIDE
from .._sharded.collective import any_input, on_processes


class Model(NamedTuple):
    """A start, with factors on the host that need not be orthonormal. It may lack a core."""

    core: Array
    factors: Factors

    def beside(self, tensor: Array, result: TuckerResult) -> tuple[Array, list[Array]]:
        """The core and the factors, in the library and precision of the tensor's `result`."""
        backend, dtype = held(result.core)[0], dtype_of(result.core)
        with backend.running():
            factors = [moved(self.factors[mode], backend, dtype) * 1 for mode in result.modes]
            if self.core is None:
                data = tensor.filled(0) if isinstance(tensor, np.ma.MaskedArray) else tensor
                return replace(result, factors=factors).transform(data), factors
            return moved(self.core, backend, dtype) * 1, factors


def hooi_from(
    start: Model | None,
    tensor: Array,
    ranks: Mapping[int, int],
    fixed: Sequence[int],
    sweeps: int,
    mask: Array = None,
    callback: Callable[[TuckerResult], bool] | None = None,
) -> TuckerResult:
    """HOOI from factors as they are: their scales and angles weigh on the first sweep."""
    init = start or "hosvd"
    options = Options(modes=list(ranks), init=init, tol=0, max_sweeps=sweeps, callback=callback)
    problem = build_problem(
        any_input(tensor, mask=mask), options, list(ranks.values()), fixed=fixed
    )
    return on_processes(partial(_hooi, start), problem)


def _hooi(model: Model | None, problem: Problem) -> TuckerResult:
    source, sweeps, hosvd_plan = problem.source, problem.options.max_sweeps, hosvd_plan_for(problem)
    rng, watcher, masked = checks.generator(0), watcher_for(problem, "HOOI"), source.is_masked
    with watcher or source.backend.running():
        data = observed(problem, False) if masked else Data(problem.open(hosvd_plan))
        if model is None:
            plain = partial(named_start, problem, hosvd_plan=hosvd_plan, rng=rng)
            start = data.start(problem.truncated, rng, plain)
        else:
            # The guess at missing entries, and a result without sweeps, need orthonormal factors.
            factors = {
                mode: orthonormal(factor, mode, source.dtype)
                if masked or mode in problem.fixed or not sweeps
                else factor / (abs(factor).max() or 1)
                for mode, factor in model.factors.items()
            }
            start = starts.given(data, factors)._replace(error=0.0)
        free = [mode for mode in problem.free if mode in start.factors]
        state = State(start, in_turn(start, free), data.energy())
        sweep = data.sweep(gauss_seidel(iterative(rng, ITERATIVE_SIDE)))
        fit = iterate(state, sweep, stopping.on_kkt(0, epsilon(source.dtype)), sweeps, watcher)
        return result_of(problem, data.tensor, finish.canonical_fit(data, fit, problem.free))


def is_fractional(mask: Array) -> bool:
    if mask is None:
        return False
    backend, mask = held(mask, "mask")
    with backend.running():
        counts = [((mask >= 0) & (mask <= 1)).sum(), ((mask == 0) | (mask == 1)).sum()]
        valid, binary = backend.read_scalars(counts)
    if valid < np.prod(mask.shape):
        raise ValueError("mask must hold numbers from 0 to 1")
    return bool(binary < valid)


class Blend:
    """Before each sweep, each entry moves towards the model by one less its mask."""

    def __init__(
        self, tensor: Array, mask: Array, ranks: Mapping[int, int], fixed: Sequence[int]
    ) -> None:
        self._ranks, self._fixed = ranks, fixed
        self._backend, dtype = held(tensor)[0], dtype_of(tensor)
        with self._backend.running():
            self._mask = moved(mask, self._backend, np.finfo(dtype).dtype)
            self._tensor = moved(tensor, self._backend, dtype)
            hidden = (self._mask == 0) & (self._tensor != self._tensor)
            self._tensor = self._backend.where(hidden, 0 * self._mask, self._tensor)
        self._energy = self._squared_norm(self._tensor)

    def start(self, start: Model | None, repeats: int) -> None:
        """From the user's model, or from the SVD of each unfolding as it is blended in turn."""
        if start is None:
            factors = Factors()
            for mode, rank in self._ranks.items():
                truncation = hosvd(tensor := self._tensor, rank, modes=[mode])
                for _ in range(repeats):
                    tensor = self._blended(tensor, truncation.to_tensor())
                    truncation = hosvd(tensor, rank, modes=[mode])
                factors[mode] = self._backend.to_numpy(truncation.factors[0])
            start = Model(None, factors)
        self.result = hooi_from(start, self._tensor, self._ranks, self._fixed, 0)
        self._start, self._parts = start, start.beside(self._tensor, self.result)

    def sweep(self) -> float:
        """Returns the error as TensorLy has it, from the first tensor's norm and the core's."""
        core, factors = self._parts
        with self._backend.running():
            model = multiply(self._backend, core, dict(zip(self._ranks, factors, strict=True)))
        self._tensor = self._blended(self._tensor, model)
        self.result = hooi_from(self._start, self._tensor, self._ranks, self._fixed, 1)
        self._parts = core, factors = self.result.core, self.result.factors
        on_host = map(self._backend.to_numpy, factors)
        self._start = Model(None, dict(zip(self._ranks, on_host, strict=True)))
        return float(abs(1 - self._squared_norm(core) / (self._energy or 1)) ** 0.5)

    def _blended(self, tensor: Array, model: Array) -> Array:
        with self._backend.running():
            return tensor * self._mask + model * (1 - self._mask)

    def _squared_norm(self, array: Array) -> Any:
        with self._backend.running():
            return self._backend.to_numpy(self._backend.squared_norm(array))
