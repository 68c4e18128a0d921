"""`non_negative_tucker`, `non_negative_tucker_hals` and their classes. All take our own steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from tensorly.tenalg.svd import SVD_FUNS
from tensorly.tucker_tensor import TuckerTensor, validate_tucker_rank

from tuckeralt_backends import Array

from .._base.arrays import to_host
from .._base.tracing import not_compiled
from .._base.warn import warn
from .._calls import checks
from .._calls.result import TuckerResult
from .._non_negative import call
from ._estimator import Estimator
from ._tucker import capped_ranks, factors_of, is_pair, random_state_of


@not_compiled
def non_negative_tucker(
    tensor: Array,
    rank: Any,
    n_iter_max: int = 10,
    init: Any = "svd",
    tol: float | None = 1e-4,
    random_state: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
    normalize_factors: bool = False,
) -> Any:
    """Non-negative Tucker decomposition, called as `tensorly.decomposition.non_negative_tucker`.

    It takes the steps of `tuckeralt.non_negative_tucker`, not multiplicative updates.

    Parameters
    ----------
    tensor : array
        The tensor to decompose.
    rank, n_iter_max, init, tol, random_state, verbose, return_errors
        As for `tucker`. The signs of a given start are dropped.
    normalize_factors : bool
        Accepted for compatibility. The columns of the factors always have unit norm.

    Returns
    -------
    tensorly.tucker_tensor.TuckerTensor
        A core and factors with no negative entry.
    errors : list of float
        Only with `return_errors`: the relative error after each sweep.
    """
    model, errors = _decompose(tensor, rank, n_iter_max, init, tol, random_state, verbose, {}, [])
    return (model, errors) if return_errors else model


@not_compiled
def non_negative_tucker_hals(
    tensor: Array,
    rank: Any,
    n_iter_max: int = 100,
    init: Any = "svd",
    svd: Any = "truncated_svd",
    tol: float | None = 1e-8,
    sparsity_coefficients: Any = None,
    core_sparsity_coefficient: float | None = None,
    fixed_modes: Sequence[int] | None = None,
    random_state: Any = None,
    verbose: bool = False,
    normalize_factors: bool = False,
    return_errors: bool = False,
    exact: bool = False,
    algorithm: str = "fista",
) -> Any:
    """Non-negative Tucker decomposition, called as TensorLy's `non_negative_tucker_hals`.

    Parameters
    ----------
    tensor : array
        The tensor to decompose.
    rank, n_iter_max, init, tol, random_state, verbose, return_errors
        As for `tucker`. The signs of a given start are dropped.
    sparsity_coefficients : float or sequence of float, optional
        The weight of an L1 penalty on each factor, whose columns have unit norm.
    core_sparsity_coefficient : float, optional
        The weight of an L1 penalty on the core.
    fixed_modes : sequence of int, optional
        The modes whose factors stay as they start.
    svd, normalize_factors, exact, algorithm
        Accepted for compatibility. They have no effect.

    Returns
    -------
    tensorly.tucker_tensor.TuckerTensor
        A core and factors with no negative entry.
    errors : list of float
        Only with `return_errors`: the relative error after each sweep.

    Examples
    --------
    >>> non_negative_tucker_hals(np.ones((4, 5, 6)), rank=[2, 2, 2]).core.shape
    (2, 2, 2)
    """
    checks.choice(algorithm, "algorithm", dict.fromkeys(["fista", "active_set"]))
    if not callable(svd):
        checks.choice(svd, "svd", dict.fromkeys(SVD_FUNS))
    order, weights = len(np.shape(tensor)), sparsity_coefficients
    if len(weights := [weights] * order if checks.is_scalar(weights) else list(weights)) != order:
        raise ValueError(f"sparsity_coefficients has {len(weights)} entries, for {order} modes")
    given: dict[Any, Any] = {**dict(enumerate(weights)), "core": core_sparsity_coefficient}
    sparsity = {key: weight for key, weight in given.items() if weight is not None}
    fixed = [] if fixed_modes is None else fixed_modes
    settings = n_iter_max, init, tol, random_state, verbose
    model, errors = _decompose(tensor, rank, *settings, sparsity, fixed)
    return (model, errors) if return_errors else model


@dataclass(eq=False, repr=False)
class _NonNegativeEstimator(Estimator):
    """Fitting also sets `errors_`."""

    svd: Any = "truncated_svd"

    def _decomposition(self, tensor: Array, settings: dict[str, Any]) -> Any:
        model, self.errors_ = self._call(tensor, settings | {"return_errors": True})
        return model

    def _call(self, tensor: Array, settings: dict[str, Any]) -> Any:
        raise NotImplementedError


@dataclass(eq=False, repr=False)
class Tucker_NN(_NonNegativeEstimator):
    """`non_negative_tucker` as an estimator, like TensorLy's class of this name.

    Parameters
    ----------
    rank, n_iter_max, init, tol, random_state, verbose, normalize_factors
        As for `non_negative_tucker`.
    svd : str or callable
        Accepted for compatibility. It has no effect.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        The result of the last fit.
    errors_ : list of float
        Its relative error after each sweep.
    """

    tol: float | None = 1e-4
    random_state: Any = None
    verbose: bool = False
    normalize_factors: bool = False

    def _call(self, tensor: Array, settings: dict[str, Any]) -> Any:
        del settings["svd"]
        return non_negative_tucker(tensor, **settings)


@dataclass(eq=False, repr=False)
class Tucker_NN_HALS(_NonNegativeEstimator):
    """`non_negative_tucker_hals` as an estimator, like TensorLy's class of this name.

    Parameters
    ----------
    rank, n_iter_max, init, svd, tol, sparsity_coefficients, core_sparsity_coefficient
        As for `non_negative_tucker_hals`.
    fixed_modes, random_state, verbose, normalize_factors, return_errors, exact, algorithm
        As for `non_negative_tucker_hals`.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        The result of the last fit.
    errors_ : list of float
        Its relative error after each sweep.
    """

    tol: float | None = 1e-8
    sparsity_coefficients: Any = None
    core_sparsity_coefficient: float | None = None
    fixed_modes: Sequence[int] | None = None
    random_state: Any = None
    verbose: bool = False
    normalize_factors: bool = False
    return_errors: bool = False
    exact: bool = False
    algorithm: str = "fista"

    def _call(self, tensor: Array, settings: dict[str, Any]) -> Any:
        return non_negative_tucker_hals(tensor, **settings)


def _decompose(
    tensor: Array,
    rank: Any,
    sweeps: int,
    init: Any,
    tol: float | None,
    random_state: Any,
    verbose: bool,
    sparsity: Any,
    fixed: Sequence[int],
) -> tuple[Any, list[float]]:
    shape, errors = np.shape(tensor), list[float]()
    if getattr(tensor, "requires_grad", False):
        warn("the tensor requires a gradient, but a non-negative result is detached from it")
    if isinstance(rank, float | str):
        rank = validate_tucker_rank(shape, rank)
    options: Any = {"rank": list(capped_ranks(rank, shape, range(len(shape))).values()), "tol": 0}
    if isinstance(init, str):
        options["init"] = checks.choice(init, "init", {"svd": "auto", "random": "random"})
        options["seed"] = 0 if init == "svd" else random_state_of(random_state).randint(2**31 - 1)
        if len(fixed):
            options["init"] = call.non_negative_tucker(tensor, max_sweeps=0, **options)
    else:  # TensorLy drops the signs of a start
        core = init[0] if is_pair(init) else getattr(init, "core", None)
        factors = [abs(to_host(factor)) for factor in factors_of(init, "init")]
        options["init"] = SimpleNamespace(core=core if core is None else abs(core), factors=factors)

    def settled(iterate: TuckerResult) -> bool:
        errors.append(iterate.relative_error)
        if verbose and len(errors) > 2:
            print(f"sweep {len(errors)}: error {errors[-1]}, change {errors[-2] - errors[-1]}")
        return bool(tol and len(errors) > 2 and abs(errors[-2] - errors[-1]) < tol)

    options |= {"max_sweeps": sweeps, "sparsity": sparsity, "fixed": fixed, "callback": settled}
    result = call.non_negative_tucker(tensor, **options)
    errors[-1:] = [result.relative_error] * bool(errors)
    return TuckerTensor(tuple(result)), errors
