"""Decompositions that carry gradients to their tensor, by implicit differentiation."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any, Literal, TypeVar

import torch

from tuckeralt_backends import Backend

from ... import _tucker
from ..._base.arrays import dtype_of, held
from ..._base.linalg import adjoint, epsilon, multiply, unfold
from ..._base.tracing import not_compiled, refuse_export
from ..._batch import call
from ..._batch.result import BatchResult
from ..._calls import checks
from ..._calls.checks import MAX_SWEEPS, Integers, Rank, Seed
from ..._calls.result import TuckerResult
from ..._calls.signatures import Callback, Init
from .implicit import Solution, plainly, tracked_optimum

Result = TypeVar("Result", TuckerResult, BatchResult)
# A gradient needs the factors to many digits. A small tensor can afford more of them.
SMALL_TOL, LARGE_TOL, GRADIENT_SINGLE_TOL = 1e-11, 1e-7, 3e-6
LARGE = 2**18  # entries


@not_compiled
def tucker(
    tensor: torch.Tensor,
    rank: Rank | None = None,
    *,
    error: float | None = None,
    fixed: Integers | None = None,
    restarts: int = 0,
    modes: Integers | None = None,
    init: Init = "auto",
    tol: float | None = None,
    max_sweeps: int = MAX_SWEEPS,
    seed: Seed = 0,
    callback: Callback | None = None,
    progress: bool = False,
    memory: int | str | None = None,
    dtype: Any = None,
    mask: None = None,
    backend: None = None,
    device: None = None,
) -> TuckerResult:
    """The Tucker decomposition of `tuckeralt.tucker`, differentiable in the tensor.

    The gradient is that of the optimum, by implicit differentiation, so memory does not grow
    with the number of sweeps.

    Parameters
    ----------
    tensor : torch.Tensor
        Dense, and of order 2 or more.
    rank, error, fixed, restarts, modes, init
        As for `tuckeralt.tucker`.
    tol : float, optional
        A bound on the KKT residual. A gradient needs accurate factors, so the default is 3e-6 in
        single precision, and in double precision 1e-11, or 1e-7 for a large tensor.
    max_sweeps, seed, callback, progress, memory, dtype
        As for `tuckeralt.tucker`.
    mask, backend, device : None
        The gradient needs every entry, where it lies, so any other value is refused.

    Returns
    -------
    TuckerResult
        Its `core`, `factors` and `to_tensor()` carry gradients to `tensor`.

    Warns
    -----
    UserWarning
        In the backward pass, if a singular value that is kept ties with one that is dropped. The
        decomposition has no derivative there.

    Examples
    --------
    >>> x = torch.eye(3, dtype=torch.float64).cumsum(0).requires_grad_()
    >>> torch.autograd.gradcheck(lambda x: tucker(x, 2).to_tensor(), x)
    True
    """
    _check(tensor, mask=mask, backend=backend, device=device)
    tol = _default_tol(tensor, dtype) if tol is None else tol
    solve = partial(
        _tucker.tucker,
        rank=rank,
        error=error,
        fixed=fixed,
        restarts=restarts,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        callback=callback,
        progress=progress,
        memory=memory,
        dtype=dtype,
    )
    fixed_modes = checks.modes([] if fixed is None else fixed, tensor.ndim, "fixed")
    return _tracked(tensor, plainly(solve, tensor), fixed_modes, 0, tol)


@not_compiled
def tucker_batch(
    tensors: torch.Tensor,
    rank: Rank | None = None,
    *,
    method: Literal["hooi", "asi"] = "hooi",
    modes: Integers | None = None,
    init: Literal["hosvd", "st-hosvd", "random"] | BatchResult | TuckerResult = "hosvd",
    tol: float | None = None,
    max_sweeps: int = MAX_SWEEPS,
    seed: Seed = 0,
    dtype: Any = None,
    mask: None = None,
    backend: None = None,
    device: None = None,
) -> BatchResult:
    """The decompositions of `tuckeralt.tucker_batch`, differentiable in the tensors.

    Parameters
    ----------
    tensors : torch.Tensor or list of torch.Tensor
        The tensors, along axis 0.
    rank, method, modes, init, max_sweeps, seed, dtype
        As for `tuckeralt.tucker_batch`.
    tol, mask, backend, device
        As for `tuckeralt.nn.tucker`.

    Returns
    -------
    BatchResult
        Its `core`, `factors` and `to_tensor()` carry gradients to `tensors`.

    Examples
    --------
    >>> x = torch.arange(24.0).reshape(2, 3, 4).requires_grad_()
    >>> tucker_batch(x, 1).core.square().sum().backward()
    >>> x.grad.shape
    torch.Size([2, 3, 4])
    """
    if isinstance(tensors, list | tuple):
        tensors = call.stacked(tensors)
    if checks.is_auto(rank) or (rank is None and getattr(init, "_ranks", None) is not None):
        raise ValueError("a differentiable batch has one rank for all its items: give that rank")
    _check(tensors, mask=mask, backend=backend, device=device)
    tol = _default_tol(tensors, dtype) if tol is None else tol
    solve = partial(
        call.tucker_batch,
        rank=rank,
        method=method,
        modes=modes,
        init=init,
        tol=tol,
        max_sweeps=max_sweeps,
        seed=seed,
        dtype=dtype,
    )
    return _tracked(tensors, plainly(solve, tensors), [], 1, tol)


def _check(tensor: object, **options: object) -> None:
    if not isinstance(tensor, torch.Tensor) or tensor.layout != torch.strided:
        raise TypeError(f"gradients need a dense torch.Tensor; got {type(tensor).__name__}")
    refuse_export(tensor)
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"a differentiable decomposition takes no {name}")


def _default_tol(tensor: torch.Tensor, dtype: Any) -> float:
    if epsilon(dtype_of(tensor) if dtype is None else checks.precision(dtype)) > SMALL_TOL:
        return GRADIENT_SINGLE_TOL
    return LARGE_TOL if tensor.numel() > LARGE else SMALL_TOL


def _tracked(
    tensor: torch.Tensor, result: Result, fixed: Collection[int], lead: int, tol: float
) -> Result:
    if not (tensor.requires_grad and torch.is_grad_enabled()):
        return result
    backend, axes = held(tensor)[0], [lead + mode for mode in result.modes]
    factors = dict(zip(axes, result.factors, strict=True))
    rotating = [mode for mode in factors if mode not in fixed]
    with backend.running():
        tensor = tensor.to(result.core.dtype)
        if free := [m for m in rotating if factors[m].shape[-1] < tensor.shape[m]]:
            core, *spans = tracked_optimum(tensor, Solution(result.core, factors, free, lead, tol))
            factors = factors | dict(zip(free, spans, strict=True))
        else:
            core = multiply(backend, tensor, {mode: adjoint(f) for mode, f in factors.items()})
        rotations = {mode: _rotation(backend, core, factors[mode], mode, lead) for mode in rotating}
        core = multiply(
            backend, core, {mode: adjoint(rotation) for mode, rotation in rotations.items()}
        )
        factors = factors | {
            mode: backend.matmul(factors[mode], rotation) for mode, rotation in rotations.items()
        }
    return result._with(core=core.contiguous(), factors=list(factors.values()))


def _rotation(backend: Backend, core: Any, factor: Any, mode: int, lead: int) -> Any:
    """The identity, with the derivative that keeps a factor canonical.

    Columns of equal weight do not rotate into each other. The model does not depend on that.
    """
    slices, eps = unfold(backend, core, [mode], lead), epsilon(backend.dtype(core))
    peak = slices.detach().abs().amax((-2, -1), keepdim=True)
    slices = slices / torch.where(peak > 0, peak, 1)
    weights = backend.matmul(slices, slices.mH)
    values = weights.detach().diagonal(0, -2, -1).real
    gaps, sums = (values[..., None, :] + sign * values[..., None] for sign in (-1, 1))
    apart = gaps.abs() > eps**0.5 * sums + eps**1.5 * values[..., :1, None]
    rotation = (weights - weights.detach()) * (apart / torch.where(apart, gaps, 1))
    rotation = rotation + torch.eye(
        rotation.shape[-1], dtype=rotation.dtype, device=rotation.device
    )
    if not factor.is_complex():
        return rotation
    pivots = backend.matmul(factor, rotation).gather(
        -2, factor.detach().real.argmax(-2, keepdim=True)
    )
    return rotation * (pivots.conj() / pivots.abs())
