"""Rotating the factors of a model towards those of another (the paper's Lemma 2.1)."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arrays import dtype_of, held, moved
from .._base.linalg import adjoint
from .operands import common_dims, refuse_corrected


def aligned_fields(result: Any, previous: Any) -> dict[str, Any]:
    """The core and the factors of a result or a batch. They keep any gradient."""
    if not (hasattr(previous, "modes") and hasattr(previous, "_dims")):
        raise TypeError(f"aligned_to takes an earlier result; got {type(previous).__name__}")
    if hasattr(result, "_corrected"):
        refuse_corrected(result, "aligned_to")
        result._need_orthonormal("no rotation keeps them non-negative")
    common_dims([result, previous])
    if set(result.modes) != set(previous.modes):
        raise ValueError(
            f"the result compresses modes {result.modes}, and the other {previous.modes}"
        )
    backend, dtype, core, factors = held(result.core)[0], dtype_of(result.core), result.core, []
    if dtype_of(previous.core).kind == "c" and dtype.kind != "c":
        raise TypeError("the result is real, and the other is complex")
    with backend.running():
        for mode, factor in zip(result.modes, result.factors, strict=True):
            target = moved(previous.factors[previous.modes.index(mode)], backend, dtype)
            if tuple(target.shape) not in (tuple(factor.shape), tuple(factor.shape[-2:])):
                raise ValueError(
                    f"the factor for mode {mode} has shape {tuple(factor.shape)}, and the other's "
                    f"{tuple(target.shape)}. Their sizes and ranks must be the same"
                )
            own = backend.asarray(factor, dtype)
            # The columns of zeros that pad an item of a batch stay where they are.
            is_used = backend.asarray((abs(own) ** 2).sum(-2) > 0.5, dtype)[..., None, :]
            rest = backend.asarray(np.eye(own.shape[-1]), dtype) * (1 - is_used)
            rotation = backend.polar(adjoint(own) @ target * is_used + rest)
            rotation = rotation * is_used * is_used.swapaxes(-1, -2)
            factors.append(factor @ rotation)
            core = backend.mode_product(core, adjoint(rotation), mode + own.ndim - 2)
        return {"core": backend.contiguous(core), "factors": factors}
