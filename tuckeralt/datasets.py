"""The random model of Li, Wang and Yang: a tensor of low multilinear rank, plus noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tuckeralt_backends import get_backend

from ._base.linalg import gaussian, multiply, positive_qr
from ._setup import checks
from ._setup.checks import Rank, Seed
from ._tensors.blocks import block_shape, everything, tiles

__all__ = ["random_tucker"]

_BLOCK = 2**19  # entries that are made at a time


def random_tucker(
    shape: Sequence[int],
    rank: Rank,
    noise: float = 0.0,
    *,
    dtype: DTypeLike = np.float64,
    seed: Seed = 0,
) -> tuple[NDArray[Any], list[NDArray[Any]]]:
    """B = T ×₁ P₁ ⋯ ×_m P_m + η E, and the planted factors P_i. `noise` is η.

    The entries of T and E are standard normal, in both parts if `dtype` is complex. The paper
    rotates E too, which leaves its distribution as it is. No second copy of B is made.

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
