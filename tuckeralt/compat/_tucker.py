"""`tucker`, `partial_tucker` and `Tucker`."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly
from tensorly.tenalg.svd import SVD_FUNS
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from tuckeralt_backends import Array

from .._base.arrays import held, moved, plain_mask, to_host, with_masks
from .._base.coordinates import as_sparse
from .._base.labels import mask_for
from .._base.linalg import Factors, multiply
from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from .._calls.given import checked_factors
from .._calls.intake import Input
from .._calls.result import TuckerResult
from .._calls.sparse_input import input_of
from ._estimator import Estimator
from ._steps import Blend, Model, hooi_from, is_fractional


@not_compiled
def tucker(
    tensor: Array,
    rank: Any,
    fixed_factors: Sequence[int] | None = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    return_errors: bool = False,
    svd: Any = "truncated_svd",
    tol: float | None = 1e-4,
    random_state: Any = None,
    mask: Array | None = None,
    verbose: bool = False,
    differentiable: bool | None = None,
) -> Any:
    """Tucker decomposition by HOOI, as `tensorly.decomposition.tucker` computes it.

    Parameters
    ----------
    tensor : array
        A dense array of any back end, or a sparse array. The result is dense either way.
    rank : int, sequence of int, float or "same"
        The rank of each mode. A float is the share of the entries to store.
    fixed_factors : sequence of int, optional
        The modes whose factors stay as they are in `init`.
    n_iter_max : int
        The largest number of sweeps.
    init : "svd", "random", TuckerTensor or (core, factors)
        The start.
    return_errors : bool
        Whether to return the relative error after each sweep too.
    svd : str or callable
        Accepted for compatibility. It has no effect.
    tol : float, optional
        The run stops once a sweep changes the relative error by less than this.
    random_state : int or numpy.random.RandomState, optional
        For a random start.
    mask : array, optional
        1 where an entry of a dense tensor is observed, and 0 where it is missing.
    verbose : bool
        Whether to print the error after each sweep.
    differentiable : bool, optional
        Whether to sweep on to the optimum, and carry its gradient to a PyTorch tensor.

    Returns
    -------
    tensorly.tucker_tensor.TuckerTensor
        The core and the factors.
    errors : list of float
        Only with `return_errors`, and not with `fixed_factors`.

    Examples
    --------
    >>> core, factors = tucker(np.ones((4, 5, 6)), rank=[2, 2, 2])
    >>> core.shape
    (2, 2, 2)
    """
    if fixed_factors is not None and len(fixed_factors):
        return_errors = False  # as in TensorLy
        rank = [np.shape(factor)[1] for factor in factors_of(init, "fixed_factors")]
    elif isinstance(rank, float) or (isinstance(rank, str) and rank == "same"):
        rank = validate_tucker_rank(np.shape(tensor), rank)
    settings = _Settings(n_iter_max, init, svd, tol, random_state, mask, verbose, differentiable)
    parts, errors = _decompose(tensor, rank, range(len(np.shape(tensor))), settings, fixed_factors)
    return (TuckerTensor(parts), errors) if return_errors else TuckerTensor(parts)


@not_compiled
def partial_tucker(
    tensor: Array,
    rank: Any,
    modes: Sequence[int] | None = None,
    n_iter_max: int = 100,
    init: Any = "svd",
    tol: float | None = 1e-4,
    svd: Any = "truncated_svd",
    random_state: Any = None,
    verbose: bool = False,
    mask: Array | None = None,
    svd_mask_repeats: int = 5,
    differentiable: bool | None = None,
) -> tuple[tuple[Array, list[Array]], list[float]]:
    """Tucker decomposition along some modes, as `tensorly.decomposition.partial_tucker`.

    Parameters
    ----------
    tensor : array
        A dense array of any back end, or a sparse array.
    rank : int or sequence of int
        The rank of each of `modes`.
    modes : sequence of int, optional
        The modes to compress; all by default.
    n_iter_max, init, tol, svd, random_state, verbose, mask, differentiable
        As for `tucker`.
    svd_mask_repeats : int
        How often the SVD start refills the data under a mask that has fractions. It has no
        effect with a mask of zeros and ones.

    Returns
    -------
    (core, factors) : tuple
        The core, and one factor for each of `modes`.
    errors : list of float
        The relative error after each sweep.

    Examples
    --------
    >>> (core, factors), errors = partial_tucker(np.ones((4, 5, 6)), [2, 2], modes=[1, 2])
    >>> core.shape
    (4, 2, 2)
    """
    settings = _Settings(
        n_iter_max, init, svd, tol, random_state, mask, verbose, differentiable, svd_mask_repeats
    )
    return _decompose(tensor, rank, modes, settings)


@dataclass(eq=False, repr=False)
class Tucker(Estimator):
    """`tucker` as an estimator, like `tensorly.decomposition.Tucker`.

    Parameters
    ----------
    rank, n_iter_max, init, return_errors, svd, tol, fixed_factors, random_state, mask, verbose
        As for `tucker`.
    differentiable : bool, optional
        As for `tucker`.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        What `tucker` returned in the last fit.
    """

    return_errors: bool = False
    svd: Any = "truncated_svd"
    tol: float | None = 1e-4
    fixed_factors: Sequence[int] | None = None
    random_state: Any = None
    mask: Array | None = None
    verbose: bool = False
    differentiable: bool | None = None

    def _decomposition(self, tensor: Array, settings: dict[str, Any]) -> Any:
        return tucker(tensor, **settings)


@dataclass(frozen=True)
class _Settings:
    n_iter_max: int
    init: Any
    svd: Any
    tol: float | None
    random_state: Any
    mask: Array | None
    verbose: bool
    differentiable: bool | None
    svd_mask_repeats: int = 5


def _decompose(
    tensor: Array, rank: Any, modes: Any, settings: _Settings, fixed: Any = None
) -> tuple[tuple[Array, list[Array]], list[float]]:
    if not callable(settings.svd):  # any choice gives the same subspaces, so ours is used
        checks.choice(settings.svd, "svd", dict.fromkeys(SVD_FUNS))
    tensor = with_masks(tensor)
    sparse = as_sparse(tensor)
    source = input_of(sparse, mask=settings.mask) if sparse else Input(tensor)
    modes = checks.modes_for(rank, modes, len(source.shape))
    ranks, kept = capped_ranks(rank, source.shape, modes), [] if fixed is None else list(fixed)
    kept = checks.modes(kept, len(source.shape), "fixed")
    start, mask = _start(settings, source, ranks), plain_mask(mask_for(tensor, settings.mask))
    if mask is not None and tuple(np.shape(mask)) != source.shape:
        mask = np.broadcast_to(to_host(mask, "mask"), source.shape)
    errors: list[float] = []
    tracked = carries_gradient(tensor, settings.differentiable)

    def settled(error: float, span: int = 1) -> bool:
        errors.append(error)
        if len(errors) < 3:
            return False
        if settings.verbose:
            print(f"sweep {len(errors)}: error {errors[-1]}, change {errors[-2] - errors[-1]}")
        return bool(settings.tol and abs(errors[-1 - span] - errors[-1]) < settings.tol)

    if is_fractional(mask):
        blend = Blend(tensor, mask, ranks, kept)
        blend.start(start, settings.svd_mask_repeats)
        for _ in range(checks.integer(settings.n_iter_max, "n_iter_max", 0)):
            if settled(blend.sweep()):
                break
        result = blend.result
    else:
        # With missing values a sweep may be undone, which is no sign of having settled.
        span = 2 if mask is not None or source.is_masked else 1
        result = hooi_from(
            start, sparse or tensor, ranks, kept, settings.n_iter_max, mask,
            lambda iterate: settled(iterate.relative_error, span),
        )  # fmt: skip
        errors[-1:] = [result.relative_error] * bool(errors)
    if tracked:
        from .. import nn

        result = nn.tucker(tensor, result.rank, init=result, fixed=kept, mask=mask)
        errors[-1:] = [result.relative_error] * bool(errors)
    elif start and not errors:  # TensorLy hands a start back as it is
        return start.beside(tensor, result), errors
    return _with_fixed(result, {mode: start.factors[mode] for mode in kept if start}), errors


def carries_gradient(tensor: Array, differentiable: bool | None) -> bool:
    asks = getattr(tensor, "requires_grad", False) and sys.modules["torch"].is_grad_enabled()
    if asks and differentiable is None:
        warn(
            "the tensor requires a gradient, but the result is detached from it. Pass "
            "differentiable=True to carry the gradient, or False to silence this."
        )
    return bool(asks and differentiable)


def capped_ranks(rank: Any, shape: Sequence[int], modes: Sequence[int]) -> dict[int, int]:
    if rank is None:
        warn("No rank was given, so every mode keeps its size.")
        rank = max(shape)
    if isinstance(rank, Mapping):
        rank = [*checks.ranks(rank, [sys.maxsize] * len(shape), modes).values()]  # capped below
    checks.refuse_unordered(rank)
    if not checks.is_scalar(rank) and len(rank := list(rank)) == len(modes):
        rank = [
            min(checks.integer(k, "each rank"), shape[m]) for k, m in zip(rank, modes, strict=True)
        ]
    return checks.ranks(rank, shape, modes)


def _start(settings: _Settings, source: Input, ranks: dict[int, int]) -> Model | None:
    """None stands for the HOSVD."""
    init = settings.init
    if not isinstance(init, str):
        factors = checked_factors(factors_of(init, "init"), source.shape, source.dtype, ranks)
        return Model(init[0] if is_pair(init) else getattr(init, "core", None), factors)
    if checks.choice(init, "init", {"svd": True, "random": False}):
        return None
    rng = random_state_of(settings.random_state)
    core = rng.random_sample(list(ranks.values())) + 0.01  # TensorLy draws it first
    factors = {mode: rng.random_sample((source.shape[mode], k)) for mode, k in ranks.items()}
    return Model(core if len(ranks) == len(source.shape) else None, factors)


def random_state_of(state: Any) -> Any:
    """For TensorLy, None is NumPy's global generator, which we leave alone."""
    return np.random.RandomState() if state is None else tensorly.check_random_state(state)


def is_pair(init: Any) -> bool:
    return isinstance(init, tuple) and len(init) == 2 and isinstance(init[1], list | tuple)


def factors_of(init: Any, who: str) -> list[Array]:
    if hasattr(init, "factors"):
        return list(init.factors)
    if checks.is_scalar(init):
        raise ValueError(
            f"{who} needs a Tucker tensor, (core, factors) or factors as init; got {init!r}"
        )
    return list(init[1] if is_pair(init) else init)


def _with_fixed(result: TuckerResult, given: Factors) -> tuple[Array, list[Array]]:
    """The fixed factors exactly as they were given, orthonormal or not, with the core to match."""
    backend, factors = held(result.core)[0], dict(zip(result.modes, result.factors, strict=True))
    dtype, changes = backend.dtype(result.core), Factors()
    with backend.running():
        for mode, factor in given.items():
            change = np.linalg.lstsq(to_host(factor), to_host(factors[mode]))[0]
            changes[mode] = backend.asarray(change, dtype)
            factors[mode] = moved(factor, backend, dtype) * 1
        return multiply(backend, result.core, changes), list(factors.values())
