"""The factors from which further runs start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.linalg import Factors, gaussian
from .._core import starts
from .._core.products import Products
from .._core.state import Start, State
from .._tensors.base import Tensor
from .problem import restart_width

NARROWING = 1, 1, 0.65, 0.45, 0.25, 0.1, 0  # the share of its spare columns that a restart keeps


def narrowed(
    tensor: Tensor, best: Factors, free: Sequence[int], rng: np.random.Generator
) -> Factors:
    """Random factors with columns to spare, which HOOI sweeps give up by stages.

    That finds far better optima than a random start at the ranks themselves.
    """
    ranks = {mode: best[mode].shape[-1] for mode in free}
    widths = {mode: min(tensor.shape[mode], restart_width(rank)) for mode, rank in ranks.items()}
    wide = best | starts.random(tensor, widths, rng).factors
    state = State(Start(Products(tensor), wide), free, floor=-np.inf)
    for share in NARROWING:
        for mode, rank in ranks.items():
            width = rank + round(share * (widths[mode] - rank))
            state.move_to({mode: state.subproblem(mode).top_singular_vectors(width)})
    return best | {mode: tensor.backend.orthonormal(state.factors[mode]) for mode in free}


def perturbed(
    size: float, tensor: Tensor, best: Factors, free: Sequence[int], rng: np.random.Generator
) -> Factors:
    """With noise of this norm added to each column."""
    backend, factors = tensor.backend, dict(best)
    for mode in free:
        draw = gaussian(backend, rng, best[mode].shape, tensor.dtype)
        factors[mode] = backend.orthonormal(best[mode] + draw * (size / draw.shape[-2] ** 0.5))
    return factors


def through_largest_entry(tensor: Tensor, best: Factors, free: Sequence[int]) -> Factors:
    """Each factor gives its weakest column up for that entry's unit vector."""
    backend, position, factors = tensor.backend, tensor.peak_position(), dict(best)
    for mode in free:
        unit = np.arange(tensor.shape[mode]) == position[..., mode - tensor.lead, None]
        first = backend.asarray(unit[..., None], tensor.dtype)
        factors[mode] = backend.orthonormal(backend.concatenate([first, best[mode][..., :-1]], -1))
    return factors
