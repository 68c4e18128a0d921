"""Starts with no negative entry."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend
from tuckeralt_backends._host import on_host_if_small

from .._base.linalg import Factors, dot, multiply
from .._completion.observations import Observations
from .._core.products import Products
from .._core.state import Start
from .bases import nearly_non_negative
from .steps import better_core, grams_of, positive, unit_columns

START_STEPS = 50  # of projected gradient for the first core, which begins at zero


def near_subspaces(start: Start) -> Start:
    """From orthonormal factors, non-negative ones with nearly the same spans."""
    tensor, backend = start.products.tensor, start.products.tensor.backend
    arrays = [start.products.core(start.factors), *start.factors.values()]
    core, *bases = (backend.to_numpy(array).astype(np.float64) for array in arrays)
    error = max(0.0, 1 - np.vdot(core, core) / (float(tensor.energy()) or 1.0))
    with get_backend("numpy").running():
        found = nearly_non_negative(core, dict(zip(start.factors, bases, strict=True)), error)
    factors = {mode: backend.asarray(found[mode], tensor.dtype) for mode in start.factors}
    return with_core(start._replace(factors=factors), ())


def absolute(start: Start) -> Start:
    """From factors of either sign, their absolute values."""
    return with_core(start._replace(factors={m: abs(f) for m, f in start.factors.items()}), ())


def at_random(
    data: Observations, best: Factors, free: Sequence[int], rng: np.random.Generator
) -> Start:
    """A restart: uniformly random columns for the `free` modes, and a diagonal core.

    Each column then begins with a part of its own. From a full core, columns of one factor often
    merge, and the model loses a direction.
    """
    tensor, factors = data.tensor, dict(best)
    backend, dtype = tensor.backend, tensor.dtype
    for mode in free:
        factors[mode] = backend.asarray(rng.random(best[mode].shape).astype(dtype), dtype)
    shape = [best[m].shape[1] if m in best else size for m, size in enumerate(tensor.shape)]
    diagonal, terms = np.zeros(shape, dtype), np.arange(max(shape[m] for m in best))
    diagonal[tuple(terms % k if m in best else slice(None) for m, k in enumerate(shape))] = 1
    core, products = backend.asarray(diagonal, dtype), Products(tensor)
    overlap = backend.to_numpy(dot(backend, core, products.core(factors)))
    energy = backend.to_numpy(dot(backend, core, multiply(backend, core, grams_of(factors))))
    core = core * (max(float(overlap), 0.0) / (float(energy) or 1.0))
    return with_core(Start(products, factors, core=core), best.keys() - free)


def with_core(start: Start, fixed: Collection[int]) -> Start:
    """From non-negative factors, and from the start's core if it has one."""
    backend, core = start.products.tensor.backend, start.core
    factors = dict(start.factors)
    for mode in factors.keys() - fixed:
        if core is None:
            norms = (factors[mode] * factors[mode]).sum(0) ** 0.5
            factors[mode] = factors[mode] / (norms + (norms == 0))
        else:
            core, factors[mode] = unit_columns(backend, core, factors[mode], mode)
    if core is None:

        def from_zero(worker: Backend, target: Array, *columns: Array) -> Array:
            grams = grams_of(dict(zip(factors, columns, strict=True)))
            return better_core(worker, 0 * positive(target), target, grams, START_STEPS)[0]

        core = on_host_if_small(
            backend, [start.products.core(factors), *factors.values()], from_zero
        )
        core = backend.asarray(core, start.products.tensor.dtype)
    return Start(start.products, factors, error=1.0, core=core)
