"""The `init` argument: checking it, and turning it into a start."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import get_backend

from .._api.result import TuckerResult
from .._base.arrays import to_host
from .._base.linalg import epsilon, positive_qr
from .._engine import starts
from .._engine.products import Products
from .._engine.state import Start
from .._tensors.base import Tensor
from .._tensors.budget import Route
from . import checks

CLASSIC_ENTRIES = 2**18

Ranks = Mapping[int, int]
Router = Callable[[tuple[int, ...], Ranks], Route]
HostFactors = dict[int, NDArray[Any]]


@dataclass(frozen=True)
class Starter:
    """How to make a start, and the route that a memory budget must leave room for."""

    make: Callable[[Tensor, Ranks, np.random.Generator], Start]
    route: Router = lambda shape, ranks: Route()


def _by_hosvd(router: Router) -> Starter:
    def make(tensor: Tensor, ranks: Ranks, _: np.random.Generator) -> Start:
        return starts.hosvd(tensor, router(tensor.shape, ranks), starts.at_ranks(ranks))

    return Starter(make, router)


def _automatic(shape: tuple[int, ...], ranks: Ranks) -> Route:
    """The cheapest ST-HOSVD, unless the classic one costs next to nothing.

    Neither leads to better optima on the whole. But the classic one is TensorLy's start, from
    which we take TensorLy's steps and more, and so cannot end at a worse optimum than it does.
    """
    if prod(shape) <= CLASSIC_ENTRIES:
        return Route(list(ranks))
    return Route(starts.cheapest_order(shape, ranks), sequential=True)


NAMED: dict[str, Starter] = {
    "auto": _by_hosvd(_automatic),
    "hosvd": _by_hosvd(lambda _, ranks: Route(list(ranks))),
    "st-hosvd": _by_hosvd(lambda _, ranks: Route(list(ranks), sequential=True)),
    "random": Starter(starts.random),
}


def default_modes(init: object, modes: Any) -> Any:
    """An earlier result remembers its modes."""
    return init.modes if modes is None and isinstance(init, TuckerResult) else modes


def starter(init: Any, shape: Sequence[int], dtype: np.dtype[Any], ranks: Ranks) -> Starter:
    """Check `init` now, for a start that is made later."""
    if isinstance(init, str):
        return checks.choice(init, "init", NAMED)
    factors = given_factors(init, shape, dtype, list(ranks))
    for mode, factor in factors.items():
        if factor.shape[1] != ranks[mode]:
            raise ValueError(
                f"the factor for mode {mode} has {factor.shape[1]} columns, "
                f"but its rank is {ranks[mode]}"
            )
    return Starter(lambda tensor, wanted, _: start_from(tensor, {m: factors[m] for m in wanted}))


def start_from(tensor: Tensor, factors: HostFactors) -> Start:
    on_device = {mode: tensor.backend.asarray(f, tensor.dtype) for mode, f in factors.items()}
    return Start(Products(tensor), on_device, least_error=None)


def given_factors(
    init: Any, shape: Sequence[int], dtype: np.dtype[Any], modes: Sequence[int]
) -> HostFactors:
    """Orthonormal copies of the user's factors, by mode."""
    if isinstance(init, TuckerResult):
        if set(init.modes) != set(modes):
            raise ValueError(f"the result compresses modes {init.modes}, not {tuple(modes)}")
        init = [init.factors[init.modes.index(mode)] for mode in modes]
    elif hasattr(init, "factors"):  # TensorLy's TuckerTensor
        init = init.factors
    if checks.is_scalar(init):
        raise TypeError(
            f"expected a list of factors, a result, or one of {list(NAMED)}; got {init!r}"
        )
    if len(init := list(init)) != len(modes):
        raise ValueError(f"got {len(init)} factors for the {len(modes)} modes {tuple(modes)}")
    return {
        m: _orthonormal(factor, m, shape[m], dtype) for m, factor in zip(modes, init, strict=True)
    }


def _orthonormal(value: Any, mode: int, size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    what = f"the factor for mode {mode}"
    factor: NDArray[Any] = to_host(value, what)
    if factor.ndim != 2 or len(factor) != size or not 1 <= factor.shape[1] <= size:
        raise ValueError(
            f"{what} has shape {factor.shape}; expected ({size}, k) with 1 <= k <= {size}"
        )
    if factor.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"{what} is complex, but the tensor is real")
    if not np.isfinite(factor).all():
        raise ValueError(f"{what} holds NaN or infinity")
    factor = factor.astype(np.result_type(dtype, np.float64))
    peaks, identity = abs(factor).max(0), np.eye(factor.shape[1])
    if peaks.max() > 2 or abs(factor.conj().T @ factor - identity).max() > 64 * epsilon(dtype):
        factor = factor / np.where(peaks > 0, peaks, 1)
        if np.linalg.matrix_rank(factor) < len(identity):
            raise ValueError(f"{what} has linearly dependent columns")
        factor = positive_qr(get_backend("numpy"), factor)
    return factor.astype(dtype, order="C")
