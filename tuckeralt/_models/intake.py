"""A model as the input of a decomposition.

With orthonormal factors, to decompose a model is to decompose its core.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from tuckeralt_backends import Array

from .._base.arrays import moved
from .._base.linalg import Factors, adjoint, completed, multiply
from .._base.models import Model
from .._calls.given import given_factors
from .._calls.intake import Input, Outcome, checked_shape, chosen_backend
from .._calls.operands import models_of, refuse_gradients, result_for
from .._calls.problem import Problem
from .._calls.result import TuckerResult


class CoreInput(Input):
    """The core of a model of `whole_shape`, whose storage a search for the ranks counts."""

    def __init__(
        self, core: Array, whole_shape: Sequence[int], bases: Factors, backend: Any = None
    ) -> None:
        """A factor that is found for a mode with one of the `bases` is multiplied by that."""
        super().__init__(core, backend)
        self.whole_shape, self._bases = tuple(whole_shape), bases

    def untrimmed(self, factors: Factors) -> Factors:
        backend, dtype = self.backend, self.dtype
        return factors | {m: moved(U, backend, dtype) @ factors[m] for m, U in self._bases.items()}


class ModelInput(Input):
    """It is never opened. Its problem becomes one on a `CoreInput`."""

    is_model = True

    def __init__(self, result: TuckerResult, backend: Any, device: Any, mask: Any) -> None:
        if mask is not None:
            raise ValueError("a model has no missing entries, so it takes no mask")
        refuse_gradients([result], "a decomposition")
        (self._model,) = models_of([result], "a decomposition")
        self.shape = self.whole_shape = checked_shape(result.shape)
        self.backend = chosen_backend(self._model.backend, backend, device)
        self.dtype, self.dims = self._model.dtype, result._dims
        self._named = None if backend is None and device is None else self.backend

    def solved(self, solve: Callable[[Any], Outcome], problem: Problem) -> Outcome:
        given = Factors()
        if not isinstance(init := problem.init, str):
            ranks: Any = dict.fromkeys(problem.ranks) if problem.bound else problem.ranks
            given = given_factors(init, self.shape, self.dtype, ranks)
        with (backend := self._model.backend).running():
            model = _widened(self._model, problem, given)
            if given:
                bases = {mode: backend.to_numpy(U) for mode, U in model.factors.items()}
                init = [adjoint(bases[m]) @ f if m in bases else f for m, f in given.items()]
        source = CoreInput(model.core, self.shape, model.factors, self._named)
        source.use_precision(self.dtype)
        source.dims, source.is_model = self.dims, True
        result: Any = solve(problem._replace(source=source, init=init))
        (found,) = models_of([result], "a decomposition")
        with found.backend.running():  # the signs of the columns are those of the whole factors
            signed = result_for(TuckerResult, found, fixed=problem.fixed)
        outcome: Outcome = result._with(core=signed.core, factors=signed.factors)
        return outcome


def _widened(model: Model, problem: Problem, given: Factors) -> Model:
    """With orthonormal factors for the compressed modes alone, which hold the ranks and `given`."""
    backend, core, factors = model.orthonormal().without_factors(
        model.factors.keys() - problem.ranks.keys()
    )
    wide = Factors()
    for mode, factor in factors.items():
        more = [backend.asarray(given[mode], model.dtype)] if mode in given else []
        if more or problem.ranks[mode] > factor.shape[1]:
            basis = backend.qr(backend.concatenate([factor, *more], 1))[0]
            wide[mode] = completed(backend, basis, problem.ranks[mode])
    core = multiply(backend, core, {m: adjoint(basis) @ factors[m] for m, basis in wide.items()})
    return Model(backend, core, factors | wide)
