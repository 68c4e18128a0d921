"""The random model of Li, Wang and Yang: a tensor of low multilinear rank, plus noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tuckeralt_backends import get_backend

from ._base.linalg import gaussian, multiply, positive_qr
from ._base.tracing import not_compiled
from ._calls import checks
from ._calls.checks import Rank, Seed
from ._tensors.blocks import block_shape, everything, tiles

__all__ = ["random_tucker"]

_BLOCK = 2**19  # entries that are made at a time


@not_compiled
def random_tucker(
    shape: Sequence[int],
    rank: Rank,
    noise: float = 0.0,
    *,
    dtype: DTypeLike = np.float64,
    seed: Seed = 0,
) -> tuple[NDArray[Any], list[NDArray[Any]]]:
    """Make a random tensor of low multilinear rank, and add Gaussian noise.

    The tensor is T ×₀ P₀ ×₁ P₁ ⋯ + η E. The entries of the core T and of E are standard normal, in
    both parts if `dtype` is complex, and the factors Pᵢ have random orthonormal columns. It is made
    in blocks, so it needs hardly more memory than its own size.

    Parameters
    ----------
    shape : sequence of int
        The shape of the tensor.
    rank : sequence of int, int or float
        The shape of the core, given as for `tuckeralt.tucker`.
    noise : float
        η, the standard deviation of the noise in each entry. It is not relative to the signal,
        whose norm is about that of the core however large the tensor is.
    dtype : dtype
        float32, float64, complex64 or complex128.
    seed : int, numpy.random.Generator or None
        For the random draws.

    Returns
    -------
    tensor : numpy.ndarray
        The noisy tensor.
    factors : list of numpy.ndarray
        The factors that it was made from, one for each mode.

    Examples
    --------
    >>> tensor, factors = random_tucker((60, 55, 50), (4, 3, 2), 2**-5, dtype=complex)
    >>> tensor.shape, factors[0].shape
    ((60, 55, 50), (60, 4))
    """
    shape = tuple(checks.integer(size, "each size", 1) for size in shape)
    modes, backend, rng = range(len(shape)), get_backend("numpy"), checks.generator(seed)
    ranks = checks.ranks(rank, shape, modes)
    noise, dtype = checks.real(noise, "noise"), np.dtype(dtype)
    if dtype.char not in "fdFD":
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128; got {dtype}")
    core = gaussian(backend, rng, list(ranks.values()), dtype)
    factors = [
        positive_qr(backend, gaussian(backend, rng, (shape[m], ranks[m]), dtype)) for m in modes
    ]
    tensor: NDArray[Any] = np.empty(shape, dtype)
    with backend.running():
        for region in tiles(everything(shape), block_shape(shape, _BLOCK, modes), modes):
            block = tensor[region]
            reals = block.reshape(-1).view(tensor.real.dtype)
            rng.standard_normal(out=reals, dtype=reals.dtype)
            reals *= noise
            block += multiply(backend, core, {m: factors[m][region[m]] for m in modes})
    return tensor, factors
