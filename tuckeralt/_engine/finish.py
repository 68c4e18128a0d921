"""From the last iterate to what the user gets: canonical factors, and the true error."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, adjoint, epsilon, fibres, multiply, phases, times_power_of_two
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region
from .._tensors.matrices import Small
from .spectrum import Spectrum


def canonical(
    backend: Backend, core: Array, factors: Factors, modes: Collection[int], lead: int = 0
) -> tuple[Array, Factors, Any]:
    """The same approximation, with the columns of `modes` in one agreed form, and `Fit.weakest`.

    The core's slices along each mode become orthogonal and fall in norm, and each column's
    largest entry becomes real and positive. A mode of full rank gets its factor here.
    """
    factors, turns = dict(factors), Factors()
    weakest: Any = np.inf
    for mode in modes:
        slices = Small(backend, fibres(backend, core, mode, lead))
        spectrum = Spectrum.of(slices, precise=False)
        weights = spectrum.on_host()
        if np.any(weights[..., -1] < epsilon(backend.dtype(core)) ** 0.5 * weights[..., 0]):
            spectrum = Spectrum.of(slices, precise=True)
        if mode in factors:
            weakest = np.minimum(weakest, weights[..., -1])
        turn = spectrum.leading(core.shape[mode])
        factor = factors[mode] @ turn if mode in factors else turn
        signs = phases(backend, _largest_entries(backend, factor)).conj()[..., None, :]
        factors[mode], turns[mode] = backend.contiguous(factor * signs), adjoint(turn * signs)
    _check_orthonormal(backend, factors, modes)
    return backend.contiguous(multiply(backend, core, turns)), factors, weakest


def _largest_entries(backend: Backend, factor: Array) -> Array:
    """Of each column. A slight tilt gives ties to the first, so that rounding cannot choose."""
    real, rows = np.finfo(backend.dtype(factor)).dtype, np.arange(factor.shape[-2])[:, None]
    tilt = backend.asarray(1 - epsilon(real) ** 0.5 * rows / len(rows), real)
    largest = (abs(factor) * tilt).argmax(-2)[..., None, :]
    return (factor * (backend.asarray(rows, np.int64) == largest)).sum(-2)


def _drift(backend: Backend, factor: Array) -> Array:
    """‖Pᴴ P − I‖², summed over a batch."""
    identity = backend.asarray(np.eye(factor.shape[-1]), backend.dtype(factor))
    return backend.squared_norm(adjoint(factor) @ factor - identity)


def _check_orthonormal(backend: Backend, factors: Factors, modes: Collection[int]) -> None:
    """Some GPU solvers fail silently. Never hand their output on."""
    drifts = (
        backend.read_scalars([_drift(backend, factors[mode]) for mode in modes]) if modes else ()
    )
    for mode, value in zip(modes, drifts, strict=True):
        if not value <= epsilon(backend.dtype(factors[mode])) ** 0.75:
            raise FloatingPointError(
                f"{backend.name} on {backend.device} gave a factor for mode {mode} that is not "
                "orthonormal. Try double precision, or another back end."
            )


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
    total = np.where(energy > 0, energy, 1.0)
    share = (energy - backend.to_numpy(backend.squared_norm(core, tensor.lead))) / total
    # That difference is off by a few ε, so it keeps half the digits only well above √ε.
    if np.all((share > 10 * epsilon(tensor.dtype) ** 0.5) | (energy == 0)):
        return share
    return (
        backend.to_numpy(tensor.reduce(Reduction(partial(_misfit, core, factors, tensor.lead))))
        / total
    )


def _misfit(
    core: Array, factors: Factors, lead: int, backend: Backend, block: Array, region: Region
) -> Array:
    part = core[tuple(slice(None) if m in factors else cut for m, cut in enumerate(region))]
    rows = {mode: factor[..., region[mode], :] for mode, factor in factors.items()}
    return backend.squared_norm(block - multiply(backend, part, rows), lead)
