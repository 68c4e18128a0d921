"""The derivative of the optimum, as autograd functions that `torch.func` can also transform.

Under `torch.func`, only the `forward` of such a function sees tensors whose values can be read. So
the decomposition runs in one, and so does the solve with the Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from ..._base.arrays import held, moved
from ..._base.linalg import Factors, epsilon, times_power_of_two
from ..._base.tracing import not_compiled
from ..._base.warn import warn
from ..._batch.tensor import BatchInput
from ..._calls.intake import Input
from ..._core.choice import HosvdPlan
from ..._core.workspace import workspace_for
from ..._inspection.hessian import Hessian

Outcome = TypeVar("Outcome")
SINGLE_SLACK, DOUBLE_SLACK = 100, 1e4  # times `tol`: the solve need not outdo the factors


@dataclass(frozen=True)
class Solution:
    core: torch.Tensor
    factors: Factors
    free: list[int]
    lead: int
    tol: float


def plainly(function: Callable[[torch.Tensor], Outcome], tensor: torch.Tensor) -> Outcome:
    """`function(tensor)`, on the values inside any wrapper of `torch.func`."""
    outcomes: list[Outcome] = []
    _Plain.apply(lambda values: outcomes.append(function(values)), tensor)  # type: ignore[no-untyped-call]
    return outcomes[0]


def tracked_optimum(tensor: torch.Tensor, solution: Solution) -> Any:
    """The core and the free factors, which move only at right angles to themselves."""
    return _Optimum.apply(tensor, solution)  # type: ignore[no-untyped-call]


class _Plain(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[[torch.Tensor], None], tensor: torch.Tensor) -> torch.Tensor:
        function(tensor)
        return torch.empty(0, device="cpu")

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise TypeError(
            "a decomposition cannot run under vmap, since each tensor stops on its own. Pass the "
            "whole batch to tuckeralt.nn.tucker_batch, which does what vmap would."
        )

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise TypeError("a decomposition has no forward-mode derivative: use grad, vjp or jacrev")


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(tensor: torch.Tensor, solution: Solution) -> Any:
        return solution.core.clone(), *(solution.factors[mode].clone() for mode in solution.free)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        tensor, context.solution = inputs
        context.save_for_backward(tensor)

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> Any:
        return _Gradient.apply(context.solution, *context.saved_tensors, *gradients), None  # type: ignore[no-untyped-call]


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(solution: Solution, tensor: torch.Tensor, *gradients: torch.Tensor) -> Any:
        return _gradient(solution, tensor, *gradients)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> Any:
        raise RuntimeError("cannot differentiate twice: a decomposition has no second derivative")

    @staticmethod
    def vmap(info: Any, axes: Any, solution: Solution, *tensors: torch.Tensor) -> Any:
        """One solve for each row of a Jacobian."""
        pairs, rows = list(zip(tensors, axes[1:], strict=True)), []
        for row in range(info.batch_size):
            own = (each if axis is None else each.select(axis, row) for each, axis in pairs)
            rows.append(_Gradient.apply(solution, *own))  # type: ignore[no-untyped-call]
        return torch.stack(rows), 0


@not_compiled
def _gradient(solution: Solution, tensor: torch.Tensor, of_core: Any, *of_factors: Any) -> Any:
    source = (BatchInput if solution.lead else Input)(tensor)
    backend, dtype, free = source.backend, source.dtype, solution.free
    with backend.running():
        whole = source.open(lambda: workspace_for(source.shape, {}, HosvdPlan()))
        factors = {mode: moved(f, backend, dtype) for mode, f in solution.factors.items()}
        hessian = Hessian(whole, factors, free)  # whose first pass settles the tensor's exponent
        given = {m: moved(g, backend, dtype) for m, g in zip(free, of_factors, strict=True)}
        of_core = times_power_of_two(backend, moved(of_core, backend, dtype), -whole.exponent)
        slack = SINGLE_SLACK if epsilon(dtype) > epsilon(np.float64) else DOUBLE_SLACK
        gradient, is_undefined = hessian.tensor_gradient(
            of_core, given, min(slack * solution.tol, 0.03)
        )
        gradient = times_power_of_two(backend, gradient, whole.exponent)
    if np.any(is_undefined):
        who = f" for {np.sum(is_undefined)} of the items" if solution.lead else ""
        warn(
            f"the decomposition has no derivative here{who}: there is no gap between the "
            "directions that the rank keeps and drops. The gradient omits what is undefined."
        )
    return moved(gradient, held(tensor)[0], dtype)
