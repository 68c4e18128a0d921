"""Decompositions that carry gradients to their tensor, by implicit differentiation."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from tuckeralt_backends import Backend

from .._api import batch, calls
from .._api.batch import BatchResult
from .._api.result import TuckerResult
from .._base.arrays import dtype_of, held, moved
from .._base.linalg import Factors, adjoint, epsilon, multiply, times_power_of_two, unfold
from .._base.warn import warn
from .._engine.hessian import Hessian
from .._engine.needs import Route, room
from .._setup import checks
from .._setup.checks import Rank
from .._setup.intake import Input

Result = TypeVar("Result", TuckerResult, BatchResult)
# A gradient needs the factors to many digits. A small tensor can afford more of them.
SMALL_TOL, LARGE_TOL, SINGLE_TOL = 1e-11, 1e-7, 3e-6
LARGE = 2**18  # entries


def tucker(tensor: torch.Tensor, rank: Rank | None = None, **options: Any) -> TuckerResult:
    """`tuckeralt.tucker`, with `core`, `factors` and `to_tensor()` differentiable in `tensor`.

    The gradient is that of the optimum, so `tol` is strict by default, and memory does not grow
    with the sweeps. It takes no `mask`, `backend` or `device`.

    >>> x = torch.eye(3, dtype=torch.float64).cumsum(0).requires_grad_()
    >>> torch.autograd.gradcheck(lambda x: tucker(x, 2).to_tensor(), x)
    True
    """
    options = _checked(tensor, options)
    result = calls.tucker(tensor, rank, **options)
    fixed = [] if options.get("fixed") is None else options["fixed"]
    return _tracked(tensor, result, checks.modes(fixed, tensor.ndim, "fixed"), 0, options["tol"])


def tucker_batch(tensors: torch.Tensor, rank: Rank, **options: Any) -> BatchResult:
    """`tuckeralt.tucker_batch`, with results that are differentiable as those of `tucker` are."""
    if isinstance(tensors, list | tuple):
        tensors = batch.stacked(tensors)
    options = _checked(tensors, options)
    return _tracked(tensors, batch.tucker_batch(tensors, rank, **options), [], 1, options["tol"])


def _checked(tensor: object, options: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(tensor, torch.Tensor) or tensor.layout != torch.strided:
        raise TypeError(f"gradients need a dense torch.Tensor; got {type(tensor).__name__}")
    for name in "mask", "backend", "device":
        if options.get(name) is not None:
            raise ValueError(f"a differentiable decomposition takes no {name}")
    if options.get("tol") is not None:
        return options
    chosen = options.get("dtype")
    if epsilon(dtype_of(tensor) if chosen is None else checks.precision(chosen)) > SMALL_TOL:
        return options | {"tol": SINGLE_TOL}
    return options | {"tol": LARGE_TOL if tensor.numel() > LARGE else SMALL_TOL}


def _tracked(
    tensor: torch.Tensor, result: Result, fixed: Collection[int], lead: int, tol: float
) -> Result:
    if not (tensor.requires_grad and torch.is_grad_enabled()):
        return result
    backend, axes = held(tensor)[0], [lead + mode for mode in result.modes]
    factors = dict(zip(axes, result.factors, strict=True))
    turning = [mode for mode in factors if mode not in fixed]
    with backend.running():
        tensor = tensor.to(result.core.dtype)
        if free := [m for m in turning if factors[m].shape[-1] < tensor.shape[m]]:
            core, *spans = _Optimum.apply(tensor, _Found(result.core, factors, free, lead, tol))  # type: ignore[no-untyped-call]
            factors = factors | dict(zip(free, spans, strict=True))
        else:
            core = multiply(backend, tensor, {mode: adjoint(f) for mode, f in factors.items()})
        turns = {mode: _turn(backend, core, factors[mode], mode, lead) for mode in turning}
        core = multiply(backend, core, {mode: adjoint(turn) for mode, turn in turns.items()})
        factors = factors | {mode: factors[mode] @ turn for mode, turn in turns.items()}
    return replace(result, core=core.contiguous(), factors=list(factors.values()))


def _turn(backend: Backend, core: Any, factor: Any, mode: int, lead: int) -> Any:
    """The identity, with the derivative that keeps a factor canonical.

    Columns of equal weight do not turn into each other. The model does not depend on that.
    """
    slices, eps = unfold(backend, core, [mode], lead), epsilon(backend.dtype(core))
    peak = slices.detach().abs().amax((-2, -1), keepdim=True)
    weights = (slices := slices / torch.where(peak > 0, peak, 1)) @ slices.mH
    values = weights.detach().diagonal(0, -2, -1).real
    gaps, sums = (values[..., None, :] + sign * values[..., None] for sign in (-1, 1))
    apart = gaps.abs() > eps**0.5 * sums + eps**1.5 * values[..., :1, None]
    turn = (weights - weights.detach()) * (apart / torch.where(apart, gaps, 1))
    turn = turn + torch.eye(turn.shape[-1], dtype=turn.dtype, device=turn.device)
    if not factor.is_complex():
        return turn
    pivots = (factor @ turn).gather(-2, factor.detach().real.argmax(-2, keepdim=True))
    return turn * (pivots.conj() / pivots.abs())


class _Found(NamedTuple):
    core: torch.Tensor
    factors: Factors
    free: list[int]
    lead: int
    tol: float


class _Optimum(torch.autograd.Function):
    """The core and the free factors, which move only at right angles to themselves."""

    @staticmethod
    def forward(context: Any, tensor: Any, found: _Found) -> Any:
        context.save_for_backward(tensor)
        context.found = found
        return found.core.clone(), *(found.factors[mode].clone() for mode in found.free)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, of_core: Any, *of_factors: Any) -> Any:
        (tensor,), (_, factors, free, lead, tol) = context.saved_tensors, context.found
        source = Input(tensor, lead=lead, shortcut=True)
        backend, dtype = source.backend, source.dtype
        with backend.running():
            whole = source.open(lambda: room(source.shape, {}, Route()))
            hessian = Hessian(
                whole, {m: moved(f, backend, dtype) for m, f in factors.items()}, free
            )
            given = {m: moved(g, backend, dtype) for m, g in zip(free, of_factors, strict=True)}
            of_core = times_power_of_two(backend, moved(of_core, backend, dtype), -whole.exponent)
            slack = 1e4 if epsilon(dtype) < SMALL_TOL else 100  # it need not outdo the factors
            gradient, doubtful = hessian.tensor_gradient(of_core, given, min(slack * tol, 0.03))
            gradient = times_power_of_two(backend, gradient, whole.exponent)
        if np.any(doubtful):
            who = f" for {np.sum(doubtful)} of the items" if lead else ""
            warn(
                f"the decomposition has no derivative here{who}: there is no gap between the "
                "directions that the rank keeps and drops. The gradient omits what is undefined."
            )
        return moved(gradient, held(tensor)[0], dtype), None
