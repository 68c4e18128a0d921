"""Applying a result's factors to new data."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend, get_backend

from .._base.arrays import dtype_of, held, moved, with_masks, working_dtype
from .._base.coordinates import as_sparse
from .._base.linalg import Factors, adjoint, epsilon, gaussian, multiply, times_power_of_two, unfold
from .._base.tracing import is_traced
from .._base.warn import warn
from .._core.products import Products
from .._tensors.sparse import Sparse
from .intake import Input

MOST_STEPS = 1000  # of conjugate gradients
SOLVED = 10  # in ε: the residual of the normal equations, relative to their right-hand side
MISSED = 1e-4  # of the squared norm of a random core: a solution that misses more is not unique
STEPS_BETWEEN_READS = 4  # each read waits for the device


def multiplied(core: Array, value: Any, what: str, matrices: Factors) -> Array:
    """`value` times a matrix along each of some modes, in the library and precision of `core`."""
    backend, sparse = held(value if is_traced(value) else core)[0], as_sparse(value)
    holder, array = (get_backend("numpy"), sparse) if sparse else held(value, what)
    _check_shape(tuple(array.shape), core.ndim, what, matrices)
    dtype = _common_dtype(dtype_of(core), working_dtype(holder.dtype(array)))
    with backend.running():
        matrices = {mode: backend.asarray(matrix, dtype) for mode, matrix in matrices.items()}
        if sparse:
            whole = Sparse(backend, sparse.coords, sparse.values.astype(dtype), sparse.shape)
            product = Products(whole).core({m: adjoint(x) for m, x in matrices.items()})
            return times_power_of_two(backend, backend.contiguous(product), -whole.exponent)
        return backend.contiguous(multiply(backend, moved(array, backend, dtype), matrices))


def projected(core: Array, tensor: Any, mask: Any, factors: Factors) -> Array:
    """The core of `tensor` for orthonormal factors, in the library and precision of `core`."""
    backend, tensor = held(tensor if is_traced(tensor) else core)[0], with_masks(tensor)
    with backend.running():
        adjoints = {mode: adjoint(factor) for mode, factor in factors.items()}
        if mask is None and not np.ma.is_masked(tensor):
            new = multiplied(core, tensor, "the tensor", adjoints)
            if prod(new.shape) and not is_traced(new) and backend.to_numpy((new != new).sum()):
                warn(
                    "the core holds NaN, so the tensor has NaN or infinity. If these are missing "
                    "values, call transform(tensor, mask=~np.isnan(tensor)), which fits the core "
                    "to the observed entries."
                )
            return new
        source = Input(tensor, backend, mask=mask)
        _check_shape(source.shape, core.ndim, "the tensor", adjoints)
        source.dtype = dtype = _common_dtype(backend.dtype(core), source.dtype)
        array, seen = source.whole("a mask"), source.observed()
        factors = {mode: backend.asarray(factor, dtype) for mode, factor in factors.items()}
        new = core_for_observed(backend, array, seen, factors)
        check_determined(backend, seen, factors)
        return new


def core_for_observed(backend: Backend, array: Array, seen: Array, factors: Factors) -> Array:
    """The core that fits the observed entries best, by conjugate gradients from zero.

    Each index along the modes that have no factor is a problem of its own, with its own steps.
    Where the entries leave the core open, this is the one of least norm.
    """
    dtype, modes = backend.dtype(array), tuple(factors)
    real, tiny = np.finfo(dtype).dtype, float(np.finfo(np.float64).tiny)
    adjoints = {mode: adjoint(factor) for mode, factor in factors.items()}
    each = [1 if mode in factors else size for mode, size in enumerate(array.shape)]
    known = backend.where(seen, array, backend.zeros((1,) * array.ndim, dtype))
    # Each problem gets its own scale, since one may be too small for the range that another leaves.
    whole = [mode for mode in range(array.ndim) if mode not in factors]
    peaks = backend.to_numpy(backend.peak(unfold(backend, known, whole), 1)).reshape(each)
    if not np.isfinite(peaks).all():
        raise ValueError("the tensor holds NaN or infinity where mask says that it is observed")
    exponent = -np.frexp(peaks)[1]
    slope = direction = multiply(backend, times_power_of_two(backend, known, exponent), adjoints)
    del known

    def inner(left: Array, right: Array) -> Array:
        return backend.asarray((left.conj() * right).real, np.float64).sum(modes).reshape(each)

    core, square = 0 * slope, inner(slope, slope)
    enough = (SOLVED * epsilon(dtype)) ** 2 * square
    for step in range(MOST_STEPS):
        is_open = square > enough
        if not step % STEPS_BETWEEN_READS and not backend.to_numpy(is_open.sum()):
            break
        image = multiply(backend, multiply(backend, direction, factors) * seen, adjoints)
        curvature = inner(direction, image)
        # Along a direction that no entry sees, a step would only amplify rounding.
        is_open = is_open & (curvature > epsilon(dtype) * inner(direction, direction))
        length = backend.asarray(is_open * square / (abs(curvature) + tiny), real)
        core, slope = core + length * direction, slope - length * image
        before, square = square, is_open * inner(slope, slope)
        direction = slope + backend.asarray(square / (before + tiny), real) * direction
    return backend.contiguous(times_power_of_two(backend, core, -exponent))


def check_determined(backend: Backend, seen: Array, factors: Factors) -> None:
    """Warn unless the observed entries of a model with a random core give that core back."""
    shape = [factors[m].shape[1] if m in factors else size for m, size in enumerate(seen.shape)]
    dtype, modes = backend.dtype(next(iter(factors.values()))), tuple(factors)
    core = gaussian(backend, np.random.default_rng(0), shape, dtype)
    found = core_for_observed(backend, multiply(backend, core, factors), seen, factors)
    missed, whole = (backend.to_numpy((abs(x) ** 2).sum(modes)) for x in (found - core, core))
    if count := np.count_nonzero(missed > MISSED * whole):
        which = f" of {count:,} of the {whole.size:,} samples" * (whole.size > 1)
        warn(
            f"the observed entries do not determine the core{which}: they are too few, or lie in "
            "too few slices. Do not trust it"
        )


def _common_dtype(model: np.dtype[Any], data: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(model, np.complex64) if data.kind == "c" else model


def _check_shape(shape: tuple[int, ...], order: int, what: str, matrices: Factors) -> None:
    if len(shape) != order:
        raise ValueError(f"{what} has {len(shape)} modes; expected {order}")
    for mode, matrix in matrices.items():
        if shape[mode] != matrix.shape[1]:
            raise ValueError(
                f"mode {mode} of {what} has size {shape[mode]}; expected {matrix.shape[1]}"
            )
