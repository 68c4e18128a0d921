"""From results to the models that arithmetic works on, and back."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from math import isfinite, nan, prod
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import dtype_of, held, to_host
from .._base.labels import Dims
from .._base.linalg import times_power_of_two
from .._base.models import Model
from .._core.canonical import canonical
from . import checks

if TYPE_CHECKING:
    from .result import TuckerResult

CONSISTENT = 1e-3  # of ‖core‖²: a last objective that differs by more is not that of a projection


def refuse_corrected(result: Any, what: str) -> None:
    if result._corrected:
        raise ValueError(
            f"{what} cannot take a result that was packed with max_error or with missing entries: "
            "its core and factors lack the corrections and the mask, and so are not its values. "
            "Use to_tensor(), or from_factors(core, factors, modes) for the model alone"
        )


def models_of(results: Sequence[Any], what: str, *others: Any) -> list[Model]:
    """On the first one's back end, in a dtype that holds all, and is complex if an operand is."""
    for result in results:
        refuse_corrected(result, what)
    dtype = np.result_type(*(dtype_of(array) for r in results for array in (r.core, *r.factors)))
    if any(isinstance(x, complex) or (hasattr(x, "kind") and x.kind == "c") for x in others):
        dtype = np.result_type(dtype, np.complex64)
    backend = results[0]._backend
    with backend.running():
        return [Model(r._backend, r.core, r._by_mode).on(backend, dtype) for r in results]


def refuse_gradients(results: Sequence[Any], what: str) -> None:
    if any(getattr(result.core, "requires_grad", False) for result in results):
        import torch

        if torch.is_grad_enabled():
            raise ValueError(
                f"{what} would lose the gradient that the result carries. Compute with its "
                "to_tensor(), or under torch.no_grad()"
            )


def result_for(
    kind: type[TuckerResult],
    model: Model,
    dims: Dims = (),
    error: float = nan,
    fixed: Collection[int] = (),
) -> TuckerResult:
    """A result in the canonical form, for a model whose factors are orthonormal."""
    from .result import History

    backend, shape = model.backend, model.shape
    if not model.factors:  # a result compresses at least one mode
        model = model.with_factors([min(range(len(shape)), key=lambda m: _cost(shape, m))])
    (_, core, factors), exponent = model.balanced()
    if not isfinite(float(backend.to_numpy(backend.peak(core)))):
        raise ValueError(f"the model holds NaN or infinity, or is too large for {model.dtype}")
    free = [mode for mode in factors if mode not in fixed]
    core, factors, _ = canonical(backend, core, factors, free, core.ndim)
    if np.frexp(backend.to_numpy(backend.peak(core)))[1] + exponent > np.finfo(model.dtype).maxexp:
        raise ValueError(f"the core is too large for {model.dtype}: scale the models down first")
    return kind(
        core=times_power_of_two(backend, core, exponent),
        factors=list(factors.values()),
        modes=tuple(factors),
        relative_error=error,
        converged=True,
        passes=0,
        history=History([], [], []),
    )._with(_dims=dims)


def _cost(shape: Sequence[int], mode: int) -> int:
    return shape[mode] * min(shape[mode], prod(shape) // shape[mode])


def common_dims(results: Sequence[Any]) -> Dims:
    """The names of the modes, which must agree among the results that have some."""
    named = list(dict.fromkeys(result._dims for result in results if result._dims))
    if len(named) > 1:
        raise ValueError(f"one model has the dimensions {named[0]}, and another {named[1]}")
    return named[0] if named else ()


def number(value: Any) -> float | complex | None:
    """A Python number for a scalar of any library, and None for anything else."""
    if not isinstance(value, Number) and getattr(value, "ndim", None) != 0:
        return None
    plain: Any = value if isinstance(value, Number) else to_host(value, "the number")
    scalar = complex(plain)
    if not (isfinite(scalar.real) and isfinite(scalar.imag)):
        raise ValueError(f"a model cannot be combined with {value}; the number must be finite")
    return scalar if np.iscomplexobj(plain) else scalar.real


def known_error(result: Any) -> float:
    """Its relative error, if that is the distance of its core and factors from some tensor."""
    return nan if result._limits else float(result.relative_error)


def tensor_norm(result: Any) -> float:
    """‖B‖ for the tensor B that a result is the projection of, or NaN if it is none."""
    norm, error = result.norm(), known_error(result)
    last = result.history.objective[-1:]
    if last and 0 < last[0] < np.inf and abs(last[0] / (norm * norm or 1) - 1) > CONSISTENT:
        return nan  # some entries were missing, or there was a penalty
    return float(norm / (1 - error**2) ** 0.5) if error < 1 else nan


def given_model(core: Any, factors: Any, modes: Any) -> Model:
    """The user's core and factors, checked, on the core's back end."""
    if type(core).__name__ == "sptensor":
        core = core.full()
    backend, core = held(core, "the core")
    if checks.is_scalar(factors):
        raise TypeError(f"factors must be a list of matrices; got {factors!r}")
    factors = [f.toarray() if hasattr(f, "toarray") else f for f in factors]
    axes = checks.modes(modes, core.ndim)
    if len(factors) != len(axes):
        advice = ". Say which modes they belong to, with modes=" if modes is None else ""
        raise ValueError(f"got {len(factors)} factors for the modes {tuple(axes)}{advice}")
    by_mode = {
        m: held(f, f"the factor for mode {m}")[1] for m, f in zip(axes, factors, strict=True)
    }
    for mode, factor in by_mode.items():
        if factor.ndim != 2 or factor.shape[1] != core.shape[mode]:
            raise ValueError(
                f"the factor for mode {mode} has shape {tuple(factor.shape)}, but the core of "
                f"shape {tuple(core.shape)} needs (n, {core.shape[mode]})"
            )
    dtype = np.result_type(*map(dtype_of, [core, *by_mode.values()]))
    with backend.running():
        model = Model(backend, core, by_mode).on(backend, dtype)
        if not core.ndim or 0 in (*model.shape, *core.shape):
            raise ValueError(f"the model is empty: shape {model.shape}, core {tuple(core.shape)}")
        for mode, array in [(-1, model.core), *model.factors.items()]:
            if not np.isfinite(backend.to_numpy(backend.peak(array))):
                what = "the core" if mode < 0 else f"the factor for mode {mode}"
                raise ValueError(f"{what} holds NaN or infinity")
    return model
