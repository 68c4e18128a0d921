"""The user's own factors: checking them, and making them orthonormal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import get_backend

from .._base.arrays import to_host
from .._base.labels import Dims
from .._base.linalg import Factors, epsilon, positive_qr
from . import checks


def is_result(init: object) -> bool:
    return hasattr(init, "modes") and hasattr(init, "factors")


def modes_of(init: Any, modes: Any, order: int, rank: Any = None, dims: Dims = ()) -> list[int]:
    """The modes to compress. An earlier result remembers its own."""
    if not is_result(init):
        return checks.modes_for(rank, modes, order, dims)
    earlier: Dims = getattr(init, "_dims", ())
    if any(dim in dims and dims.index(dim) != mode for mode, dim in enumerate(earlier)):
        raise ValueError(
            f"the result is of a tensor with the dimensions {earlier}, but this one has {dims}: "
            "transpose it"
        )
    return checks.modes(init.modes if modes is None else modes, order, "modes", dims)


def given_factors(
    init: Any, shape: Sequence[int], dtype: np.dtype[Any], ranks: Mapping[int, int | None]
) -> Factors:
    """Orthonormal copies of the user's factors, by mode. A rank of None may be any."""
    factors = checked_factors(init, shape, dtype, ranks)
    return {mode: orthonormal(factor, mode, dtype) for mode, factor in factors.items()}


def checked_factors(
    init: Any, shape: Sequence[int], dtype: np.dtype[Any], ranks: Mapping[int, int | None]
) -> Factors:
    """The user's factors as they are, on the host."""
    modes = list(ranks)
    if is_result(init):
        if set(init.modes) != set(modes):
            raise ValueError(f"the result compresses modes {init.modes}, not {tuple(modes)}")
        init = [init.factors[init.modes.index(mode)] for mode in modes]
    elif hasattr(init, "factors"):  # TensorLy's TuckerTensor
        init = init.factors
    if checks.is_scalar(init):
        raise TypeError(
            f"expected a list of factors, a result, or the name of a start; got {init!r}"
        )
    if len(init := list(init)) != len(modes):
        raise ValueError(f"got {len(init)} factors for the {len(modes)} modes {tuple(modes)}")
    pairs = zip(modes, init, strict=True)
    return {m: _checked(factor, m, shape[m], ranks[m], dtype) for m, factor in pairs}


def _checked(
    value: Any, mode: int, size: int, rank: int | None, dtype: np.dtype[Any]
) -> NDArray[Any]:
    what = f"the factor for mode {mode}"
    factor: NDArray[Any] = to_host(value, what)
    if factor.ndim != 2 or len(factor) != size or not 1 <= factor.shape[1] <= size:
        raise ValueError(
            f"{what} has shape {factor.shape}; expected ({size}, k) with 1 <= k <= {size}"
        )
    if rank not in (None, factor.shape[1]):
        raise ValueError(f"{what} has {factor.shape[1]} columns, but its rank is {rank}")
    if factor.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"{what} is complex, but the tensor is real")
    if not np.isfinite(factor).all():
        raise ValueError(f"{what} holds NaN or infinity")
    return factor


def orthonormal(factor: NDArray[Any], mode: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    factor = factor.astype(np.result_type(dtype, np.float64))
    peaks, identity = abs(factor).max(0), np.eye(factor.shape[1])
    if peaks.max() > 2 or abs(factor.conj().T @ factor - identity).max() > 64 * epsilon(dtype):
        factor = factor / np.where(peaks > 0, peaks, 1)
        if np.linalg.matrix_rank(factor) < len(identity):
            raise ValueError(f"the factor for mode {mode} has linearly dependent columns")
        factor = positive_qr(get_backend("numpy"), factor)
    return factor.astype(dtype, order="C")
