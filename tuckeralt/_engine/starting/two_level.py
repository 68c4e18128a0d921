"""The start of the default call: wide bases from the tensor, and factors chosen inside them.

What converges slowly in a sweep is the choice among the vectors around the rank. Bases with a few
columns too many hold them all, so that choice is made on the small tensor that the bases leave,
without a pass over the big one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from tuckeralt_backends import Array, Backend

from ..._base.linalg import Factors, adjoint, epsilon
from ..._base.log import logger
from ..._base.small_steps import in_small_steps
from ..._tensors.base import Tensor
from ..._tensors.memory import TINY_ENTRIES, InMemory
from ..loop import iterate
from ..plan import ending_with
from ..products import Products, products_for
from ..run_state import Settings, Start, State
from ..spectrum import gram_floor
from ..stopping import when_little_is_left
from ..subproblem import Subproblem
from ..subspace import GUARDS
from ..sweeps import gauss_seidel
from ..truncated_svd import approximate
from ..updates import Inexact
from ..workspace import Route
from .ranks import smallest

CORE_SWEEPS = 10  # at most
CORE_SLACK = 1 / 4  # these sweeps cost little, so they go on for longer than those over the tensor
CORE_SHARE = 1 / 32  # of the entries: a larger core takes nearly as long to sweep as the tensor
SINGLE_ERROR = 1e-8  # of ‖B‖²: a larger squared error dwarfs the rounding of single precision


def at_ranks(
    tensor: Tensor, ranks: Mapping[int, int], route: Route, rng: np.random.Generator
) -> Start:
    """An HOSVD with few digits and, on a sequential route, HOOI within its wide bases.

    A sequential route reads the tensor twice: for the basis of its first mode, and for the product
    with that basis. All else is computed from that product, in single precision if that will do.
    """
    if not route.sequential or len(ranks) < 2:
        return _classic(tensor, ranks)
    backend, dtype, (first, *others) = tensor.backend, tensor.dtype, route.modes
    widths = _widths(tensor, ranks, first)

    basis, beyond, is_flat, _ = approximate(tensor, first, ranks[first], widths[first])
    is_kept = tensor.size // tensor.shape[first] * widths[first] <= tensor.spare_entries
    is_coarse = beyond > SINGLE_ERROR * tensor.energy()
    source = tensor.in_single_precision() if is_kept and is_coarse else tensor
    logger.info("start: bases of widths %s, from a product in %s", widths, source.dtype)
    products = Products(source.times(adjoint(backend.asarray(basis, source.dtype)), first))
    bases = Factors()
    for mode in others:
        part = products.without(mode, bases)
        bases[mode], _, flat, _ = approximate(part, mode, ranks[mode], widths[mode], dtype)
        is_flat |= flat

    # The first sweep begins with the mode along which its pass is cheapest.
    *settled, leading, _ = ending_with(first, tensor.shape, ranks)
    error, factors = None, {first: basis}
    if widths != ranks:
        logger.info("start: HOOI within those bases, which takes no pass")
        core = backend.asarray(products.core(bases), dtype)
        hooi = partial(_hooi, ranks=ranks, energy=tensor.energy(), rng=rng)
        rotations, error = in_small_steps(backend, [core], hooi)
        factors[first] = basis @ backend.asarray(rotations[first], dtype)
        rotations = {mode: backend.asarray(R, source.dtype) for mode, R in rotations.items()}
        bases = {mode: bases[mode] @ rotations[mode] for mode in others} | {first: rotations[first]}
        products.narrow(rotations, bases)
        # The first product is kept, so these modes can leave their bases without a pass.
        precise = error < gram_floor(dtype, max(ranks.values()))
        for mode in sorted(settled, key=others.index, reverse=True):
            C = products.matrix(products.without(mode, bases).in_precision(dtype), mode, precise)
            problem = Subproblem(mode, C, backend.asarray(bases[mode], dtype), precise)
            bases[mode] = backend.asarray(Inexact(rng)(problem), source.dtype)

    for mode in others:
        factors[mode] = backend.asarray(bases[mode], dtype)
        if source.dtype != dtype:
            factors[mode] = backend.orthonormal(factors[mode])
    whole = Products(tensor)
    product = products.without(leading, bases).in_precision(dtype)
    whole.keep(product, {mode: factors[mode] for mode in (first, *settled)})
    return Start(whole, factors, error and error / 2, is_flat=is_flat)  # the sweeps will lower it


def _classic(tensor: Tensor, ranks: Mapping[int, int]) -> Start:
    """The classic HOSVD. A mode is truncated at once only if the others could hardly tell."""
    products, found, truncated = products_for(tensor), {}, Factors()
    for mode in sorted(ranks, key=tensor.shape.__getitem__):
        part = products.without(None, truncated) if truncated else tensor
        found[mode] = approximate(part, mode, ranks[mode], ranks[mode])
        if found[mode].has_gap and tensor.size > TINY_ENTRIES and not tensor.is_sparse:
            truncated[mode] = found[mode].vectors
    # No model drops less than one mode's truncation does.
    least = max([each.beyond for each in found.values()], default=0) / (tensor.energy() or 1)
    is_flat = any(each.is_flat for each in found.values())
    factors = {mode: found[mode].vectors for mode in ranks}
    error = least if least > gram_floor(tensor.dtype, max(ranks.values(), default=1)) else None
    return Start(products, factors, error, is_flat=is_flat)


def _hooi(
    backend: Backend, core: Array, ranks: Mapping[int, int], energy: Array, rng: np.random.Generator
) -> tuple[Factors, float]:
    """Factors for a wide core, from its leading part, and the share of `energy` that they drop."""
    dtype = backend.dtype(core)
    leading = {m: backend.asarray(np.eye(core.shape[m], k), dtype) for m, k in ranks.items()}
    settings = Settings(list(ranks), gram_floor(dtype, max(ranks.values())))
    state = State(Start(products_for(InMemory(backend, core)), leading, None), settings, energy)
    rule = when_little_is_left(None, epsilon(dtype), CORE_SLACK)
    fit = iterate(state, gauss_seidel(Inexact(rng)), rule, CORE_SWEEPS)
    assert fit.last
    return fit.factors, fit.last.error


def within_bound(wide: Start, modes: Sequence[int], allowed: float, shape: Sequence[int]) -> Start:
    """The factors inside the bases of `wide` that store least and drop at most `allowed`.

    `wide.error` has been measured, and meets that bound. Storage is that of a tensor of `shape`.
    """
    products, bases = wide.products, wide.factors
    backend, dtype = products.tensor.backend, products.tensor.dtype
    left = max(allowed - wide.error, 0.0) / (1 - wide.error)  # as a share of the core

    def search(worker: Backend, core: Array) -> Factors:
        logger.info("start: a search for the ranks within a core of shape %s", core.shape)
        return smallest(Start(Products(InMemory(worker, core)), {}), modes, left, shape).factors

    inner = in_small_steps(backend, [products.core(bases)], search)
    rotations = {mode: backend.asarray(R, dtype) for mode, R in inner.items()}
    factors = bases | {m: bases[m] @ R if m in bases else R for m, R in rotations.items()}
    products.narrow(rotations, factors)
    return Start(products, factors, allowed / 2)  # the sweeps will lower it


def _widths(tensor: Tensor, ranks: Mapping[int, int], first: int) -> Mapping[int, int]:
    """The ranks and their guards, or the ranks alone where no small core would be left."""
    shape = tensor.shape
    widths = {
        m: k + min(GUARDS, 2 + k // 2, 1 + (shape[m] - k) // 6, (shape[m] - k) // 2)
        for m, k in ranks.items()
    }
    if prod(widths[mode] / shape[mode] for mode in widths) > CORE_SHARE:
        logger.info("start: no wide bases, since the ranks are too high for a small core")
        return ranks
    if prod(shape) // shape[first] * widths[first] > tensor.spare_entries:
        logger.info("start: no wide bases, since the memory budget cannot hold their product")
        return ranks
    return widths
