"""The steps of non-negative least squares on a core or a factor, given the small products."""

from __future__ import annotations

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, dot, multiply, transpose

FACTOR_STEPS = 5  # passes over the columns: they cost little beside the product that they share


def grams_of(factors: Factors) -> Factors:
    """The Gram matrix of each factor's columns."""
    return {mode: transpose(factor) @ factor for mode, factor in factors.items()}


def positive(array: Array) -> Array:
    """The array with zeros for its negative entries."""
    return (array + abs(array)) * 0.5


def unit_columns(backend: Backend, core: Array, factor: Array, mode: int) -> tuple[Array, Array]:
    """The same model, with the columns' norms in the core."""
    norms = (factor * factor).sum(0) ** 0.5
    along = norms.reshape([-1 if axis == mode else 1 for axis in range(core.ndim)])
    return core * along, factor / (norms + (norms == 0))


def better_core(
    backend: Backend, core: Array, target: Array, grams: Factors, steps: int
) -> tuple[Array, Array]:
    """FISTA on ½ ⟨G, G × grams⟩ − ⟨G, target⟩, and the squared size of its first step.

    The Gram matrices have no negative entry, so their row sums bound the curvature.
    """
    core, target = backend.contiguous(core), backend.contiguous(target)
    bound = multiply(backend, 0 * core + 1, grams)
    rate, ahead = 1 / (bound + (bound == 0)), core
    for step in range(steps):
        image = ahead
        for mode, gram in grams.items():
            image = backend.mode_product(image, gram, mode)
        old, core = core, positive(ahead - rate * (image - target))
        ahead = core + step / (step + 3) * (core - old)
        if not step:
            first = dot(backend, core - old, bound * (core - old))
    return core, first


def better_factor(
    backend: Backend, factor: Array, cross: Array, gram: Array, on_sphere: bool
) -> tuple[Array, Array]:
    """Minimise ½ tr(A gram Aᵀ) − ⟨A, cross⟩ column by column (HALS), from A = `factor`.

    With `on_sphere`, the columns keep unit norm. Also returns the squared size of the first pass.
    """
    rank, dtype = factor.shape[1], backend.dtype(factor)
    weights = gram.reshape((-1,))[:: rank + 1]
    used = weights > float(np.finfo(dtype).tiny) ** 0.75
    scale = (used / backend.where(used, weights, 1 + 0 * weights))[:, None]
    targets, mixing = backend.contiguous(transpose(cross) * scale), gram * scale
    rows = backend.contiguous(transpose(factor) * 1)
    for step in range(FACTOR_STEPS):
        for j in range(rank):
            best = rows[j] + targets[j] - mixing[j] @ rows
            new = _nearest_unit(backend, best) if on_sphere else positive(best)
            rows = backend.added_at(rows, j, new - rows[j])
        if not step:
            change = rows - transpose(factor)
            first = dot(backend, change, change * weights[:, None])
    return backend.contiguous(transpose(positive(rows))), first


def _nearest_unit(backend: Backend, vector: Array) -> Array:
    """The unit vector with no negative entry that is nearest to `vector`."""
    shifted = vector + backend.peak(vector)
    largest = backend.asarray(shifted == backend.peak(shifted), backend.dtype(vector))
    part = positive(vector)
    part = backend.where((part * part).sum() > 0, part, largest)
    return part / (part * part).sum() ** 0.5
