"""The search for ranks on a large tensor: project once on generous ranks, and search that core."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.linalg import Factors
from ..._tensors.base import Tensor
from ..._tensors.matrices import Unfolding
from ..._tensors.memory import InMemory
from ..products import Products
from ..run_state import Start
from ..spectrum import Spectrum, gram_floor
from .ranks import smallest, storage
from .sample import Sample

LEAST_ENTRIES = 2**20  # on fewer, the search itself takes most of the time
LONGEST_SIDE = 2048  # a whole spectrum of each mode must be cheap
COARSE_SHARE = 2e-4  # of ‖B‖²: above, a Gram matrix in single precision resolves the bound
MARGIN, EXTRA = 1.15, 4  # generous ranks are that many times the estimate, and so many more
SAMPLED_MARGIN = 1.5  # for a cut that stays as a sample made it
SAMPLED_SIDE = 32
FULL = 0.85  # of a mode's size: a cut above this does not repay its product
LOST = 0.9  # of what is allowed: a core that has lost more leaves the search no room


def quick(tensor: Tensor, modes: Sequence[int], allowed: float) -> Start | None:
    """None if the tensor is not one for this route, or the estimate of the ranks turns out poor."""
    longest = max(min(Unfolding(tensor, mode).shape) for mode in modes)
    if not isinstance(tensor, InMemory) or tensor.size <= LEAST_ENTRIES or longest > LONGEST_SIDE:
        return None
    if allowed < gram_floor(tensor.dtype, 1 + longest // 8):
        return None
    products = Products(tensor)
    outer = _generous(products, modes, allowed)
    core = products.projected(outer)
    energy, kept = float(tensor.energy()), float(core.energy())
    if not energy - kept < LOST * allowed * energy:
        return None
    left = (allowed * energy - (energy - kept)) / kept
    inner = smallest([Start(Products(core), {})], list(modes), left, tensor.shape).factors
    factors = outer | inner | {m: outer[m] @ inner[m] for m in outer.keys() & inner.keys()}
    first = next(iter(products.valid(outer)), None)
    if first in inner:
        products.narrow(inner, factors)
    return Start(products, factors, allowed / 2, last=first, spare_last=len(factors) > 1)


def _generous(products: Products, modes: Sequence[int], allowed: float) -> Factors:
    """A sequentially truncated HOSVD, with more columns than the spectra of a sample call for."""
    tensor, shape = products.tensor, products.tensor.shape
    spectra = {mode: _spectrum(tensor, mode, allowed, sampled=True) for mode in modes}
    estimate = _balanced(shape, {mode: each.on_host() for mode, each in spectra.items()}, allowed)
    widths = {mode: int(MARGIN * rank) + EXTRA for mode, rank in estimate.items()}
    order = sorted(modes, key=lambda mode: widths[mode] / shape[mode])
    order, outer = [mode for mode in order if widths[mode] < FULL * shape[mode]], Factors()
    # A sample finds fewer vectors well than it has slices. For more, the first cut is made again.
    if order and (sample := Sample.for_cut(tensor, first := order[0], SAMPLED_SIDE)):
        cheap = len(order) > 1 and widths[order[1]] <= 2 * widths[first]
        if estimate[first] * (1 + cheap) <= sample.slices:
            widths[first] = int(SAMPLED_MARGIN * estimate[first]) + EXTRA
        elif len(order) > 1:
            order.append(first)
    for mode in order:
        if outer:
            outer.pop(mode, None)
            spectra[mode] = _spectrum(products.projected(outer), mode, allowed, sampled=False)
        outer[mode] = spectra[mode].leading(min(widths[mode], *spectra[mode].matrix.shape))
    return outer


def _spectrum(tensor: Tensor, mode: int, allowed: float, sampled: bool) -> Spectrum:
    sample = Sample.for_cut(tensor, mode, SAMPLED_SIDE) if sampled else None
    coarse = allowed > COARSE_SHARE and tensor.dtype.char in "dD"
    return Spectrum.of(Unfolding(sample.tensor if sample else tensor, mode, coarse), precise=False)


def _balanced(shape: Sequence[int], squares: dict[int, Any], allowed: float) -> dict[int, int]:
    """Ranks whose tails add up to `allowed`, where a stored entry buys as much in each mode."""
    shares = {mode: values / (values.sum() or 1.0) for mode, values in squares.items()}
    tails = {m: np.append(np.cumsum(values[::-1])[::-1], 0.0) for m, values in shares.items()}
    ranks = dict.fromkeys(shares, 1)
    while sum(tails[mode][rank] for mode, rank in ranks.items()) > allowed:
        now = storage(shape, ranks)
        grown = {
            m: min(len(shares[m]), k + 1 + k // 16) for m, k in ranks.items() if k < len(shares[m])
        }
        mode = max(
            grown,
            key=lambda m: (
                (tails[m][ranks[m]] - tails[m][grown[m]])
                / (storage(shape, ranks | {m: grown[m]}) - now)
            ),
        )
        ranks[mode] = grown[mode]
    return ranks
