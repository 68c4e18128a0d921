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
from .._base.linalg import Factors, adjoint, epsilon, multiply, times_power_of_two
from .._base.small_steps import in_small_steps
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region
from .._tensors.matrices import StoredMatrix, StoredUnfolding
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
    """`canonical` on one back end, with only the factors of `modes` in its result."""
    rotated, core = Factors(), backend.contiguous(core)
    weakest: Any = np.inf
    for mode in modes:
        least, rotation = _principal_axes(
            StoredUnfolding(backend, core, mode, lead), backend.dtype(core)
        )
        factor = rotation
        if mode in factors:
            factor = backend.matmul(factors[mode], rotation)
            weakest = np.minimum(weakest, abs(least), dtype=np.float64)
        signs = signs_for(backend, factor)
        rotated[mode] = backend.contiguous(factor * signs)
        core = backend.mode_product(core, adjoint(rotation * signs), mode)
    return backend.contiguous(core), rotated, weakest


def _principal_axes(slices: StoredMatrix, dtype: np.dtype[Any]) -> tuple[Any, Array]:
    """The least squared singular value, on the host, and all left singular vectors."""
    backend, (size, columns) = slices.backend, slices.shape
    if size > columns:
        spectrum = Spectrum.of(slices, True)
        return backend.to_numpy(spectrum.squares).T[-1], spectrum.leading(size)

    def solve(worker: Backend, gram: Array) -> tuple[Any, Array]:
        squares, vectors = worker.eigh(gram, size)
        return worker.to_numpy(squares).T, vectors

    gram: Array = slices.gram_in_double() if (is_single := dtype.char in "fF") else slices.gram()
    squares, vectors = (
        in_small_steps(backend, [gram], solve) if gram.ndim == 2 else solve(backend, gram)
    )
    if not is_single and any_of(needs_svd := squares[-1] < epsilon(dtype) ** 0.5 * squares[0]):
        return squares[-1], Spectrum.of(slices, needs_svd).leading(size)
    return squares[-1], backend.asarray(vectors, dtype)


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
    size, rank = factor.shape[-2:]
    tilt = (_kept_tilt if size <= KEPT_ROWS else _tilt)(size, backend.dtype(factor))
    rows = (abs(factor) * backend.asarray(tilt, tilt.dtype)).argmax(-2)
    if factor.ndim == 2:
        largest = factor[rows, backend.asarray(np.arange(rank), np.int64)]
    else:
        chosen = backend.asarray(np.arange(size)[:, None], np.int64) == rows[..., None, :]
        largest = (factor * chosen).sum(-2)[..., None, :]
    return abs(largest) / largest


def _tilt(size: int, dtype: np.dtype[Any]) -> Any:
    slope = epsilon(dtype) ** 0.5 / size
    return (1 - slope * np.arange(size)[:, None]).astype(np.finfo(dtype).dtype)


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
