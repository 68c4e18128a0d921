"""From the last iterate to what the user gets: canonical factors, and the true error."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import lru_cache, partial
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.arrays import moved_together
from .._base.items import any_of
from .._base.linalg import Factors, adjoint, epsilon, multiply, times_power_of_two, transpose
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region
from .._tensors.matrices import StoredMatrix
from .._tensors.sparse import Sparse
from .loop import Fit
from .spectrum import Spectrum

if TYPE_CHECKING:
    from .data import Data

KEPT_ROWS = 1024  # for a small factor, making the tilt takes as long as using it


def canonical_fit(data: Data, fit: Fit, modes: Collection[int]) -> Fit:
    """The fit with `canonical` factors, and with its error measured."""
    tensor = data.tensor
    core, factors, weakest = canonical(tensor.backend, fit.core, fit.factors, modes, tensor.lead)
    error = data.squared_error(core, factors)
    return fit._replace(core=core, factors=factors, error=error, weakest=weakest)


def canonical(
    backend: Backend, core: Array, factors: Factors, modes: Collection[int], lead: int = 0
) -> tuple[Array, Factors, Any]:
    """The same approximation, with the columns of `modes` in one agreed form, and `Fit.weakest`.

    The core's slices along each mode become orthogonal and fall in norm, and each column's
    largest entry becomes real and positive. A mode of full rank gets its factor here.
    """
    largest = max([prod(array.shape) for array in (core, *factors.values())])
    worker = backend if lead else backend.for_small_arrays(largest)
    if worker is backend:
        core, rotated, weakest = _rotated(backend, core, factors, modes, lead)
    else:
        given = [mode for mode in modes if mode in factors]
        core, *moved = moved_together([core, *map(factors.get, given)], backend, worker)
        with worker.running():
            parts = _rotated(worker, core, dict(zip(given, moved, strict=True)), modes, 0)
        core, rotated, weakest = parts
    # Some GPU solvers fail silently. Never hand their output on.
    if backend.device != "cpu" and not _are_orthonormal(worker, rotated.values(), lead):
        raise FloatingPointError(
            f"{backend.name} on {backend.device} gave a factor that is not "
            "orthonormal. Try double precision, or another back end."
        )
    if worker is not backend:
        rotated = {mode: backend.asarray(f, core.dtype) for mode, f in rotated.items()}
        core = backend.asarray(core, core.dtype)
    return core, factors | rotated, weakest


def _rotated(
    backend: Backend, core: Array, factors: Factors, modes: Collection[int], lead: int
) -> tuple[Array, Factors, Any]:
    """`canonical` on one back end, with only the factors of `modes` in its result.

    Each mode in turn is the first of the core, and its product moves it to the end.
    """
    rotated, shape, floor = Factors(), tuple(core.shape), epsilon(backend.dtype(core)) ** 0.5
    weakest: Any = np.inf
    for mode in range(lead, len(shape)):
        size, core = shape[mode], core.reshape((*shape[:lead], shape[mode], -1))
        if mode not in modes:
            core = transpose(core)
            continue
        spectrum = Spectrum.of(slices := StoredMatrix(backend, core), precise=False)
        weights = backend.to_numpy(spectrum.squares).T
        if any_of(needs_svd := weights[-1] < floor * weights[0]):
            spectrum = Spectrum.of(slices, needs_svd)
        factor = rotation = spectrum.leading(size)
        if mode in factors:
            factor = backend.matmul(factors[mode], rotation)
            weakest = np.minimum(weakest, abs(weights[-1]), dtype=np.float64)
        signs = signs_for(backend, factor)
        rotated[mode] = backend.contiguous(factor * signs)
        core = backend.matmul(transpose(core), (rotation * signs).conj())
    return backend.contiguous(core.reshape(shape)), rotated, weakest


def _are_orthonormal(backend: Backend, factors: Iterable[Array], lead: int) -> bool:
    """Each factor of each item is judged alone, so that a large batch is held to the same limit."""
    drifts, limit = [], 0.0
    for factor in factors:
        dtype = backend.dtype(factor)
        drift = adjoint(factor) @ factor - backend.asarray(np.eye(factor.shape[-1]), dtype)
        drifts.append(backend.squared_norm(drift, lead))
        limit = epsilon(dtype) ** 0.75
    return not drifts or bool(backend.read_scalars(drifts).max() <= limit)


def signs_for(backend: Backend, factor: Array) -> Array:
    """What makes each column's largest entry positive. A slight tilt gives ties to the first."""
    size = factor.shape[-2]
    tilt, rows = (_kept_tilt if size <= KEPT_ROWS else _tilt)(size, backend.dtype(factor))
    place = (abs(factor) * backend.asarray(tilt, tilt.dtype)).argmax(-2)[..., None, :]
    largest = (factor * (backend.asarray(rows, rows.dtype) == place)).sum(-2)[..., None, :]
    return abs(largest) / largest


def _tilt(size: int, dtype: np.dtype[Any]) -> Any:
    rows = np.arange(size)[:, None]
    return (1 - epsilon(dtype) ** 0.5 * rows / size).astype(np.finfo(dtype).dtype), rows


_kept_tilt = lru_cache(16)(_tilt)


def scaled_back(backend: Backend, core: Array, exponent: Any, lead: int = 0) -> Array:
    """core · 2^exponent, unless that would overflow."""
    dtype = backend.dtype(core)
    peaks = backend.to_numpy(backend.peak(core, lead))
    if np.any(np.frexp(peaks)[1] + exponent > np.finfo(dtype).maxexp):
        raise ValueError(f"the core is too large for {dtype}: scale the tensor down first")
    return times_power_of_two(backend, core, exponent)


def squared_error(tensor: Tensor, core: Array, factors: Factors) -> Any:
    """‖B − B̂‖² / ‖B‖², for a core that is the tensor times the factors."""
    backend, energy = tensor.backend, tensor.energy()
    total = energy + (energy == 0)
    is_sparse = isinstance(tensor, Sparse) and tensor.is_unmultiplied
    # A sparse product adds its terms one by one, so in single precision a long fibre leaves the
    # core with too few digits for any difference of norms.
    if is_sparse and tensor.dtype.char in "fF":
        return cast(Sparse, tensor).squared_distance(core, factors) / total
    share = (energy - backend.to_numpy(backend.squared_norm(core, tensor.lead))) / total
    # That difference is off by a few ε, so it keeps half the digits only well above √ε.
    if not any_of((share <= 10 * epsilon(tensor.dtype) ** 0.5) & (energy > 0)):
        return share
    if is_sparse:
        return cast(Sparse, tensor).squared_distance(core, factors) / total
    return measured_error(tensor, core, factors)


def measured_error(tensor: Tensor, core: Array, factors: Factors) -> Any:
    """‖B − B̂‖² / ‖B‖², block by block."""
    negated = factors | {mode: -1 * factors[mode] for mode in list(factors)[:1]}
    misfit = tensor.reduce(Reduction(partial(_misfit, core, negated, tensor.lead)))
    return tensor.backend.to_numpy(misfit) / (tensor.energy() + (tensor.energy() == 0))


def _misfit(
    core: Array, factors: Factors, lead: int, backend: Backend, block: Array, region: Region
) -> Array:
    """For factors of which one is negated."""
    part = core[
        tuple(slice(None) if m in factors else interval for m, interval in enumerate(region))
    ]
    rows = {mode: factor[..., region[mode], :] for mode, factor in factors.items()}
    if not rows:
        return backend.squared_norm(block - part, lead)
    # The block is added to the negated model in place, so that one temporary is enough.
    negated = multiply(backend, part, rows)
    if backend.dtype(negated) != backend.dtype(block):  # its squares might leave a narrower range
        return backend.squared_norm(block + negated, lead)
    return backend.squared_norm(backend.added_at(negated, slice(None), block), lead)
