"""Moving a result to another back end, device or precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import check_range, held, loses_range, moved, with_precision
from . import checks
from .intake import chosen_backend


def arrays_on(
    result: Any, backend: str | Backend | None, device: Any, dtype: Any
) -> dict[str, Any]:
    """The fields `core` and `factors` of a result or a batch, there and in that precision."""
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
    return {"core": core, "factors": factors}


def _moved(array: Array, target: Backend, dtype: np.dtype[Any]) -> Array:
    """Within PyTorch, it keeps its gradient."""
    if getattr(array, "requires_grad", False) and target.name == "torch":
        return array.to(target.zeros((0,), dtype))
    return moved(array, target, dtype)
