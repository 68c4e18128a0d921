"""The start of the default call: wide bases from the tensor, and factors chosen inside them.

What converges slowly in a sweep is the choice among the vectors around the rank. Bases with a few
columns too many hold them all, so that choice is made on the small tensor that the bases leave,
without a pass over the big one.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend
from tuckeralt_backends._host import on_host_if_small

from .._base.linalg import Factors, adjoint, epsilon
from .._base.log import logger
from .._base.tolerances import gram_floor
from .._tensors.base import Tensor
from .._tensors.memory import TINY_ENTRIES, InMemory
from .choice import Choice
from .loop import Step, iterate
from .plan import ending_with
from .products import Products, products_for
from .state import Start, State
from .stopping import when_settled
from .subproblem import Subproblem
from .subspace import GRAM_STEPS
from .sweeps import gauss_seidel
from .truncated_svd import approximate
from .updates import Overrelaxed, chebyshev, iterative

CORE_SWEEPS = 10  # at most
SINGLE_ERROR = 1e-8  # of ‖B‖²: a larger squared error dwarfs the rounding of single precision


def at_ranks(
    tensor: Tensor, ranks: Mapping[int, int], choice: Choice, rng: np.random.Generator
) -> Start:
    """An HOSVD with few digits and, on an ST-HOSVD, HOOI within its wide bases.

    An ST-HOSVD reads the tensor twice: for the basis of its first mode, and for the product
    with that basis. All else is computed from that product, in single precision if that will do.
    """
    if not choice.hosvd.sequential or len(ranks) < 2:
        return _classic(tensor, ranks)
    backend, dtype, (first, *others) = tensor.backend, tensor.dtype, choice.hosvd.modes
    widths = choice.widths

    basis, beyond, is_flat, _ = approximate(tensor, first, ranks[first], widths[first])
    source = tensor.in_single_precision() if beyond > SINGLE_ERROR * tensor.energy() else tensor
    room = source.spare_entries / (tensor.size // tensor.shape[first])  # in columns
    if room < ranks[first]:
        logger.info("start: no wide bases, since the memory budget cannot hold their product")
        source, widths = tensor, ranks
    elif room < widths[first]:
        widths = {**widths, first: int(room)}
    basis = backend.contiguous(basis[:, : widths[first]])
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
        rotations, error = on_host_if_small(backend, [core], hooi)
        factors[first] = basis @ backend.asarray(rotations[first], dtype)
        rotations = {mode: backend.asarray(R, source.dtype) for mode, R in rotations.items()}
        bases = {mode: bases[mode] @ rotations[mode] for mode in others} | {first: rotations[first]}
        products.narrow(rotations, bases)
        # The first product is kept, so these modes can leave their bases without a pass.
        precise = error < gram_floor(dtype, max(ranks.values()))
        for mode in sorted(settled, key=others.index, reverse=True):
            C = products.matrix(products.without(mode, bases).in_precision(dtype), mode, precise)
            problem = Subproblem(mode, C, backend.asarray(bases[mode], dtype), precise)
            bases[mode] = backend.asarray(
                chebyshev(iterative(rng), GRAM_STEPS, 0, problem), source.dtype
            )

    factors |= in_precision(backend, {mode: bases[mode] for mode in others}, dtype)
    whole = Products(tensor)
    product = products.without(leading, bases).in_precision(dtype)
    whole.keep(product, {mode: factors[mode] for mode in (first, *settled)})
    return Start(whole, factors, error and error / 2, is_steep=not is_flat)  # sweeps will lower it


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
    factors = {mode: found[mode].vectors for mode in ranks}
    error = least if least > gram_floor(tensor.dtype, max(ranks.values(), default=1)) else None
    return Start(products, factors, error)


def _hooi(
    backend: Backend, core: Array, ranks: Mapping[int, int], energy: Array, rng: np.random.Generator
) -> tuple[Factors, float]:
    """Factors for a wide core, from its leading part, and the share of `energy` that they drop."""
    dtype = backend.dtype(core)
    leading = {m: backend.asarray(np.eye(core.shape[m], k), dtype) for m, k in ranks.items()}
    state = State(Start(products_for(InMemory(backend, core)), leading, None), list(ranks), energy)
    step = Step(gauss_seidel(Overrelaxed(iterative(rng))), when_settled(None, epsilon(dtype)))
    fit = iterate(state, step, CORE_SWEEPS)
    assert fit.last
    return fit.factors, fit.last.error


def in_precision(backend: Backend, factors: Factors, dtype: np.dtype[Any]) -> Factors:
    """Factors that are orthonormal to the precision of `dtype`."""
    return {
        mode: f if backend.dtype(f) == dtype else backend.orthonormal(backend.asarray(f, dtype))
        for mode, f in factors.items()
    }
