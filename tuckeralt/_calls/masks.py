"""The argument `mask`."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import held, moved, plain_mask


def checked_mask(mask: Any, shape: tuple[int, ...], backend: Backend) -> Array:
    """Booleans of this shape on the back end. A smaller mask is repeated, as NumPy would."""
    holder, mask = held(plain_mask(mask), "mask")
    sizes = zip(reversed(mask.shape), reversed(shape), strict=False)
    if not 0 < mask.ndim <= len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(f"mask has shape {tuple(mask.shape)}, but the tensor has shape {shape}")
    if holder.dtype(mask).kind != "b" and holder.to_numpy(((mask != 0) & (mask != 1)).sum()):
        raise ValueError("mask must hold only true and false, or 1 and 0; weights are not taken")
    seen = moved(mask if holder.dtype(mask).kind == "b" else mask != 0, backend, np.bool_)
    return seen if tuple(seen.shape) == shape else backend.zeros(shape, np.bool_) | seen
