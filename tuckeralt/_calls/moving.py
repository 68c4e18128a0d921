"""Moving a result to another back end, device or precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend

from .._base.arrays import check_range, dtype_of, held, loses_range, moved, to_host, with_precision
from .._base.linalg import Factors, in_common_bases
from . import checks
from .intake import chosen_backend

HIDES_ROUNDING = 1e-4  # single precision changes a larger relative error by under a millionth


def arrays_on(
    result: Any, backend: str | Backend | None, device: Any, dtype: Any
) -> dict[str, Any]:
    """The fields of a result or a batch that change, there and in that precision."""
    if str(backend).startswith(("cpu", "cuda", "torch.", "float", "complex", "<class")):
        meant = "device" if str(backend).startswith(("cpu", "cuda")) else "dtype"
        raise ValueError(f"the first argument is a back end: pass {meant}={backend!r} by its name")
    holder = held(result.core)[0]
    target, old = chosen_backend(holder, backend, device), holder.dtype(result.core)
    new = old if dtype is None else with_precision(old, checks.precision(dtype))
    if loses_range(old, new):
        with holder.running():
            check_range(holder.to_numpy(holder.peak(result.core)), new)
    corrected = getattr(result, "_corrected", None)
    if corrected and corrected.corrections.max_error and new.itemsize < old.itemsize:
        raise ValueError(
            f"the result's max_error={corrected.corrections.max_error} holds in {old}, and "
            f"rounding to {new} could break it. Convert its values yourself."
        )
    core, *factors = (_moved(array, target, new) for array in [result.core, *result.factors])
    fields = {"core": core, "factors": factors}
    if new.itemsize < old.itemsize and np.any(result.relative_error < HIDES_ROUNDING):
        fields["relative_error"] = _error_after_rounding(result, core, factors)
    return fields


def _error_after_rounding(result: Any, core: Array, factors: list[Array]) -> Any:
    """The distance between the two models adds to the error, to which it is all but orthogonal."""
    host, lead = get_backend("numpy"), np.ndim(result.relative_error)
    axes, dtype = [lead + mode for mode in result.modes], dtype_of(result.core)

    def on_host(core: Array, factors: list[Array]) -> tuple[Array, Factors]:
        core, *factors = (to_host(array).astype(dtype) for array in [core, *factors])
        return core, dict(zip(axes, factors, strict=True))

    old, new = in_common_bases(host, on_host(result.core, result.factors), on_host(core, factors))
    moved_by, norm = host.squared_norm(new - old, lead), host.squared_norm(old, lead)
    error = np.sqrt(result.relative_error**2 + moved_by / (norm + (norm == 0)))
    return error if lead else float(error)


def _moved(array: Array, target: Backend, dtype: np.dtype[Any]) -> Array:
    """Within PyTorch, it keeps its gradient."""
    if getattr(array, "requires_grad", False) and target.name == "torch":
        return array.to(target.zeros((0,), dtype))
    return moved(array, target, dtype)
