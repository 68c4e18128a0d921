"""TensorLy's steps, where they are not ours: its starts, and its use of a fractional mask."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array

from .._base.arrays import dtype_of, held, moved
from .._base.linalg import Factors, multiply
from .._calls.driver import Method, solve
from .._calls.given import orthonormal
from .._calls.init import hosvd_plan_for, named_start
from .._calls.problem import build_problem
from .._calls.result import TuckerResult
from .._completion.intake import observed
from .._completion.observations import Observations
from .._core import starts, stopping
from .._core.canonical import canonical_fit
from .._core.loop import Fit, Step
from .._core.state import Start, State
from .._core.sweeps import gauss_seidel
from .._core.updates import iterative
from .._hosvd import hosvd
from .._inputs import any_input
from .._iterations import ITERATIVE_SIDE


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
    problem = build_problem(
        any_input(tensor, mask=mask),
        list(ranks.values()),
        fixed=fixed,
        modes=list(ranks),
        init=start or "hosvd",
        tol=0,
        max_sweeps=sweeps,
        callback=callback,
    )
    result: TuckerResult = problem.source.solved(lambda each: solve(_Hooi(each)), problem)
    return result


class _Hooi(Method):
    name = "HOOI"
    data: Observations

    def start(self) -> Start:
        problem, source, model = self.problem, self.problem.source, self.problem.init
        hosvd_plan, masked = hosvd_plan_for(problem), source.is_masked
        self.data = observed(problem, False) if masked else Observations(problem.open(hosvd_plan))
        if isinstance(model, str):
            plain = partial(named_start, problem, hosvd_plan=hosvd_plan, rng=self.rng)
            return self.data.start(problem.truncated, self.rng, plain)
        # The guess at missing entries, and a result without sweeps, need orthonormal factors.
        factors = {
            mode: orthonormal(factor, mode, source.dtype)
            if masked or mode in problem.fixed or not problem.max_sweeps
            else factor / (abs(factor).max() or 1)
            for mode, factor in model.factors.items()
        }
        given = starts.given(self.data.tensor, factors).factors
        return self.data.start_at(given)._replace(error=0.0)

    def step(self, start: Start) -> tuple[State, Step]:
        sweep = self.data.sweep(gauss_seidel(iterative(self.rng, ITERATIVE_SIDE)))
        step = Step(sweep, stopping.on_kkt(0, self.eps))
        return State(start, self.free, self.data.energy()), step

    def finished(self, fit: Fit) -> Fit:
        return canonical_fit(fit, self.problem.free, self.data)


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
