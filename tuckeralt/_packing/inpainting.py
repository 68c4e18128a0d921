"""Values for the missing entries of a tensor that is to be packed.

They are never shown, so they need not be good predictions. They only have to cost few bytes,
which they do if they add nothing to the ranks.
"""

from __future__ import annotations

from math import sqrt
from typing import Any

import numpy as np

from tuckeralt_backends import Backend

from .._base.arrays import with_precision
from .._base.linalg import multiply
from .._tensors.memory import InMemory
from .quantised import truncated_hosvd

MOST_STEPS = 100  # a fill that is not done by then only makes the file larger
MOMENTUM = 0.6  # of the last change of the fill, which is added to the next
CONVERGED = 0.1  # the ranks grow once the fill's squared change is this share of the residual
RESIDUAL_SHARE = 1 / 8  # the share of the residual that the larger ranks may then drop
SINGLE_PRECISION = 1e-5  # from this squared relative error, a float32 Gram matrix is good enough


def filled(backend: Backend, known: Any, missing: Any, allowed: float) -> Any:
    """`known`, which is zero where it is `missing`, with values there that suit a low rank.

    They start as a smooth interpolation. Then they are taken, again and again, from a truncated
    HOSVD of the filled tensor. Its ranks start at 1 and grow only when the fill has converged,
    since a high rank would reproduce any fill. It ends when the squared residual is near `allowed`.
    """
    energy = float(backend.squared_norm(known))
    if not 0 < SINGLE_PRECISION * energy <= allowed:
        return _imputed(backend, known, missing, allowed)
    norm, single = sqrt(energy), with_precision(known.dtype, np.dtype(np.float32))
    scaled = np.multiply(known, 1 / norm, out=np.empty(known.shape, single))
    values = _imputed(backend, scaled, missing, allowed / energy)
    return np.multiply(values, norm, out=known.copy(), where=missing, dtype=known.dtype)


def _imputed(backend: Backend, known: Any, missing: Any, allowed: float) -> Any:
    """The iteration of `filled`, in the precision of `known`."""
    tensor, holes = _interpolated(known, ~missing), np.flatnonzero(missing)
    entries = tensor.reshape(-1)
    fill, level = entries[holes], np.inf
    for _ in range(MOST_STEPS):
        whole = InMemory(backend, tensor)
        share = min(1.0, level / (float(whole.energy()) or 1.0))
        model = backend.contiguous(multiply(backend, *truncated_hosvd(whole, share))).reshape(-1)
        previous, fill = fill, model[holes]
        model -= entries
        change = float(backend.squared_norm(model[holes]))
        model[holes] = 0
        residual = float(backend.squared_norm(model))
        if change > CONVERGED * max(residual, allowed * CONVERGED):
            entries[holes] = fill + MOMENTUM * (fill - previous)
            continue
        entries[holes] = fill
        if min(residual, level) <= 2 * allowed:
            break
        level = max(RESIDUAL_SHARE * min(residual, level), allowed)
    entries[holes] = fill
    return tensor


def _interpolated(sums: Any, counts: Any) -> Any:
    """sums / counts, and where the count is zero, the same from a grid half as fine.

    This is the pull-push interpolation of Gortler et al., "The Lumigraph" (SIGGRAPH 1996).
    """
    if counts.all():
        return sums / counts
    coarse = _interpolated(_halved(sums), _halved(counts.astype(np.float32)))
    for mode in reversed(range(sums.ndim)):
        coarse = _doubled(coarse, mode, sums.shape[mode])
    return np.divide(sums, counts, out=coarse, where=counts > 0)


def _halved(array: Any) -> Any:
    """The sums of neighbouring pairs along every mode."""
    for mode in range(array.ndim):
        slices = array.swapaxes(0, mode)
        pairs = slices[::2].copy("K")
        pairs[: len(slices) // 2] += slices[1::2]
        array = pairs.swapaxes(0, mode)
    return array


def _doubled(array: Any, mode: int, size: int) -> Any:
    """Linear interpolation to `size` slices along a mode, two for each of those given."""
    out = np.empty((*array.shape[:mode], size, *array.shape[mode + 1 :]), array.dtype)
    coarse, fine = array.swapaxes(0, mode), out.swapaxes(0, mode)
    quarter = (coarse[1:] - coarse[:-1]) / 4
    fine[0], fine[-1] = coarse[0], coarse[-1]
    np.add(coarse[:-1], quarter, out=fine[1::2][: len(quarter)])
    np.subtract(coarse[1:], quarter, out=fine[2::2])
    return out
