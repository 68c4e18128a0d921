"""The start of the default call: a rough HOSVD, polished on a small core.

What converges slowly in a sweep is the choice among the vectors around the cut. A core with a few
columns too many holds them all, so that choice is made without a pass over the tensor. A tiny
tensor is its own core.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, adjoint, epsilon, fibres
from ..._tensors.base import Tensor
from ..._tensors.matrices import Small
from ..._tensors.memory import TINY, InMemory
from .. import subspace
from ..needs import Route
from ..run_state import Start
from ..spectrum import Spectrum
from ..stopping import ROUNDING, SETTLED_KKT, STALLED_GAIN
from . import starts
from .rough import Rough

SHRINKAGE = 32  # a core that is a larger part of the tensor does not repay the guards
SHORT_SIDE = 16  # up to here, C Cᴴ is the cheaper Gram matrix even if it is the larger
POLISHING = 6  # sweeps at most, and three times as many where they replace the real ones
DEAR = 3  # sweeps: a classic HOSVD that costs more is taken only where it may matter
FLAT = 0.25  # with more squared error than this there are many optima, and the start picks one


def _widths(tensor: Tensor, ranks: Mapping[int, int]) -> Mapping[int, int]:
    """The ranks with their guards, or without if those would not pay, or would strain a budget."""
    if len(ranks) < 2 or not isinstance(tensor, InMemory):
        return ranks
    shape = tensor.shape
    wide = {m: k + min(subspace.GUARDS, 1 + k // 2, (shape[m] - k) // 8) for m, k in ranks.items()}
    return wide if SHRINKAGE * prod(wide.values()) <= prod(shape[m] for m in ranks) else ranks


def quick(
    tensor: Tensor, ranks: Mapping[int, int], route: Route, rng: np.random.Generator
) -> Start:
    if route.sequential:
        return _sequential(tensor, ranks, _widths(tensor, ranks), route, rng)
    grams = sum(min(tensor.shape[mode], tensor.size // tensor.shape[mode]) for mode in ranks) / 2
    if (
        tensor.size > TINY
        and not tensor.is_sparse
        and grams > DEAR * (sum(ranks.values()) + tensor.read_cost / 2)
    ):
        cheapest = Route(starts.cheapest_order(tensor.shape, ranks), sequential=True)
        start = _sequential(tensor, ranks, ranks, cheapest, rng)
        if _error(tensor, start.products.core(start.factors)) < FLAT:
            return start
    start = starts.hosvd(tensor, route, cut := Rough(ranks, ranks, rng))
    if tensor.size > 2 * TINY or tensor.is_sparse or len(ranks) < 2:
        return replace(start, error=None, guards=cut.guards)
    factors, error, lively = _polished(tensor, tensor.array(), start.factors)
    return Start(start.products, factors, error / 2, start.least_error, cut.guards, lively=lively)


def _sequential(
    tensor: Tensor,
    ranks: Mapping[int, int],
    wide: Mapping[int, int],
    route: Route,
    rng: np.random.Generator,
) -> Start:
    cut = Rough(ranks, wide, rng)
    start = starts.hosvd(tensor, route, cut, cut.sampled(tensor, route.modes[0]) if ranks else None)
    start = replace(start, error=None, guards=cut.guards, last=route.modes[0] if ranks else None)
    if (wide := cut.widths) == ranks:
        return start
    leading = {
        m: tensor.backend.asarray(np.eye(wide[m], k), tensor.dtype) for m, k in ranks.items()
    }
    turns, error, lively = _polished(tensor, start.products.core(start.factors), leading)
    factors = {mode: start.factors[mode] @ turn for mode, turn in turns.items()}
    start.products.narrow(turns, factors)
    return replace(start, factors=factors, error=error / 2, lively=lively)


def _polished(tensor: Tensor, core: Array, factors: Factors) -> tuple[Factors, float, bool]:
    """HOOI steps on a small array, with nothing kept or measured. Also the error, and `lively`."""
    backend, energy = tensor.backend, float(tensor.energy()) or 1.0
    adjoints = {mode: adjoint(factor) for mode, factor in factors.items()}
    errors, rounding = list[float](), ROUNDING * epsilon(tensor.dtype)
    is_whole = tuple(core.shape) == tensor.shape
    enough = SETTLED_KKT**2 / 2 if is_whole else 1.0  # a gain is about the residual's square
    for _ in range(POLISHING * (3 if is_whole else 1)):
        for mode, own in adjoints.items():
            product = core
            for other, matrix in adjoints.items():
                product = product if other == mode else backend.mode_product(product, matrix, other)
            squares, vectors = _top(backend, fibres(backend, product, mode), rank := own.shape[0])
            adjoints[mode] = adjoint(vectors)
            errors.append(error := 1 - sum(backend.to_numpy(squares)[:rank].tolist()) / energy)
        # What the later updates gained on the first foretells the next sweep.
        small = min(enough, STALLED_GAIN / 2 * min(error, 1 - error))
        if errors[-len(adjoints)] - error <= small + rounding:
            break
    lively = errors[0] - error > rounding / 4
    return {mode: adjoint(matrix) for mode, matrix in adjoints.items()}, error, lively


def _top(backend: Backend, C: Array, rank: int) -> tuple[Array, Array]:
    if C.shape[0] <= max(C.shape[1], SHORT_SIDE):
        return backend.eigh(backend.gram(C), rank)
    spectrum = Spectrum.of(Small(backend, C), False, rank)
    return spectrum.squares, spectrum.leading(rank)


def _error(tensor: Tensor, core: Array) -> float:
    kept = tensor.backend.to_numpy(tensor.backend.squared_norm(core))
    return float(1 - kept / (tensor.energy() or 1.0))
