"""Improving a start on an array so small that a step takes the time of its calls.

So nothing is planned, kept or measured, and each product is a single call.
"""

from __future__ import annotations

from typing import NamedTuple

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, epsilon
from ..._tensors.base import Tensor
from ..._tensors.matrices import Small
from ..spectrum import Spectrum
from ..stopping import ROUNDING, SETTLED_KKT, STALLED_GAIN

SWEEPS = 6  # at most, and three times as many where they replace the real ones
SHORT_SIDE = 16  # up to here, C Cᴴ is the cheaper Gram matrix even if it is the larger


class Polished(NamedTuple):
    factors: Factors
    error: float
    """‖B − B̂‖² / ‖B‖²."""
    lively: bool
    """Whether the steps gained anything."""


def polished(tensor: Tensor, core: Array, factors: Factors) -> Polished:
    """For `core`, which is the tensor or a projection of it."""
    backend, energy = tensor.backend, float(tensor.energy()) or 1.0
    ranks = {mode: factor.shape[1] for mode, factor in factors.items()}
    modes, shape = list(ranks), tuple(core.shape)
    others = {mode: modes[at + 1 :] + modes[:at] for at, mode in enumerate(modes)}
    rest = [axis for axis in range(core.ndim) if axis not in ranks]
    # A product moves its mode from the front to the back, so these layouts end as C.
    layouts = {m: backend.contiguous(backend.permute(core, [*others[m], m, *rest])) for m in modes}
    conjugates = {mode: factor.conj() for mode, factor in factors.items()}

    def step(mode: int) -> Array:
        product = layouts[mode]
        for other in others[mode]:
            product = product.reshape((shape[other], -1)).swapaxes(0, 1) @ conjugates[other]
        squares, vectors = _top(backend, product.reshape((shape[mode], -1)), ranks[mode])
        conjugates[mode] = vectors.conj()
        return squares[: ranks[mode]]

    errors, rounding = list[float](), ROUNDING * epsilon(tensor.dtype)
    is_whole = shape == tensor.shape
    enough = SETTLED_KKT**2 / 2 if is_whole else 1.0  # a gain is about the residual's square
    for _ in range(SWEEPS * (3 if is_whole else 1)):
        first, *_, last = map(step, modes)
        errors += [1 - sum(backend.to_numpy(kept).tolist()) / energy for kept in (first, last)]
        # What the later updates gained on the first foretells the next sweep.
        error = errors[-1]
        if errors[-2] - error <= min(enough, STALLED_GAIN / 2 * min(error, 1 - error)) + rounding:
            break
    factors = {mode: conjugates[mode].conj() for mode in modes}
    return Polished(factors, error, errors[0] - error > rounding / 4)


def _top(backend: Backend, C: Array, rank: int) -> tuple[Array, Array]:
    if C.shape[0] <= max(C.shape[1], SHORT_SIDE):
        return backend.eigh(backend.gram(C), rank)
    spectrum = Spectrum.of(Small(backend, C), False, rank)
    return spectrum.squares, spectrum.leading(rank)
