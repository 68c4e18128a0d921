"""Lowering the ranks of a model of masked data, within a bound on the observed entries' error.

A search on the filled-in tensor also spends rank on the guesses, which the bound does not ask for.
So it is repeated with looser bounds, and each smaller model is fitted and held to the true bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from tuckeralt_backends import Array

from .._base.linalg import Factors, epsilon
from .._base.log import logger
from .._bounded.rank_search import ranks_of
from .._bounded.truncation import truncated
from .._core import sweeps, updates
from .._core.choice import HosvdPlan
from .._core.products import Products
from .._core.state import Start, State
from .._core.workspace import storage
from .._tensors.base import Tensor
from .determinacy import AMPLE_OBSERVATIONS, unknowns
from .imputing import Imputing, Observed
from .incomplete import Proposal

TIGHTENING = 0.5  # of the squared bound, from one filling-in of missing values to the next
FIRST_STEP = 1.05  # the factor on the squared bound that is tried first, and the finest step
FEW_OBSERVED = 0.1  # of the entries
MAX_SEARCHES = 20
MAX_SWEEPS = 100  # for one choice of ranks
HORIZON = 40  # sweeps: a fit is given up if its latest gains would not meet the bound in so many

Search = Callable[[Tensor, float], Start]
"""The smallest model of a tensor, for a share of its energy that may be dropped."""


def fill_in(observed: Observed, modes: list[int], allowed: float) -> None:
    """Guess the missing entries by models of falling error, so that poor guesses cost no rank."""
    share = 1.0
    floor = max(allowed, epsilon(observed.known.dtype) ** 2)
    while share > floor:
        share = max(floor, share * TIGHTENING)
        for _ in range(len(modes)):
            observed.refill(truncated(observed.tensor, HosvdPlan(modes, sequential=True), share))


def smallest(
    observed: Observed,
    search: Search,
    modes: Sequence[int],
    allowed: float,
    rng: np.random.Generator,
) -> Start:
    """The model of least storage that is found to miss the observed entries by at most `allowed`.

    The factor that loosens the bound is squared until a fit fails, and is then bisected.

    Parameters
    ----------
    observed : Observed
        The data, with a first guess. It is left with the guesses of the returned model.
    search : callable
        The search for a tensor with no missing entries.
    modes : sequence of int
        The modes to compress.
    allowed : float
        The bound on the squared relative error.
    rng : numpy.random.Generator
        For the least-squares fits that are tried where few entries are observed.

    Returns
    -------
    Start
        Its sweeps keep the bound.
    """

    def proposed(loosening: float) -> Start:
        share = float(observed.energy()) / (float(observed.tensor.energy()) or 1.0)
        return search(observed.tensor, min(loosening * allowed * share, 1.0))

    def size(start: Start) -> int:
        return int(storage(observed.known.shape, ranks_of(start, modes)))

    first = proposed(1.0)
    core, factors, least = first.products.core(first.factors), first.factors, size(first)
    lowest = storage(observed.known.shape, dict.fromkeys(modes, 1))
    low, high, loosening, failed = 1.0, None, FIRST_STEP, 0
    needed = AMPLE_OBSERVATIONS * unknowns(observed.known.shape, ranks_of(first, modes))
    del first  # its products take room
    are_few = observed.count < needed or observed.density < FEW_OBSERVED
    if are_few and (grown := _grown(observed, modes, allowed, least, rng)):
        (core, factors, _), least = grown
    for _ in range(MAX_SEARCHES):
        if least <= lowest or (high and high <= low * FIRST_STEP):
            break
        observed.fill(core, factors)
        candidate = proposed(loosening)
        if size(candidate) >= least:
            low = loosening
        elif size(candidate) > failed and (model := _fitted(observed, candidate, allowed)):
            logger.info("start: the ranks %s also meet the bound", ranks_of(candidate, modes))
            (core, factors), least = model, size(candidate)
            low, high = 1.0, None
            continue
        else:
            high, failed = loosening, max(failed, size(candidate))
        loosening = (low * high) ** 0.5 if high else low**2
    observed.fill(core, factors)
    return Start(Products(observed.tensor), factors, allowed / 2)


def _grown(
    observed: Observed, modes: Sequence[int], allowed: float, least: int, rng: np.random.Generator
) -> tuple[Proposal, int] | None:
    """The least-squares model of lowest rank that meets the bound, and its storage below `least`.

    With few entries observed, a search on the filled-in tensor mostly fits the guesses.
    """
    shape = observed.known.shape
    for rank in range(1, max(shape)):
        ranks = {mode: min(rank, shape[mode]) for mode in modes}
        size = int(storage(shape, ranks))
        if size >= least or unknowns(shape, ranks) >= observed.filled.count:
            break
        # It may take longer than filling in, since that fails here.
        if not (model := observed.proposal({m: rank for m in modes if rank < shape[m]}, rng, 1)):
            break
        if model.error <= allowed:
            logger.info("start: least squares meets the bound at the ranks %s", ranks)
            return model, size
    return None


def _fitted(observed: Observed, start: Start, allowed: float) -> tuple[Array, Factors] | None:
    """The core and the factors of the first sweep that meets the bound, if one is in sight."""
    state = State(start, list(start.factors), observed.energy())
    sweep, errors = Imputing(sweeps.gauss_seidel(updates.hooi), observed), []
    for _ in range(MAX_SWEEPS):
        errors.append(state.advance(sweep).error)
        if errors[-1] <= allowed:
            return state.core(), state.factors
        if len(errors) > 2 and errors[-1] - HORIZON * (errors[-3] - errors[-1]) / 2 > allowed:
            break
    return None
