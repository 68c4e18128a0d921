"""Choosing ranks for a bound on the error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array

from .._base.linalg import Factors, epsilon, multiply
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from . import starts
from .finish import squared_error
from .missing import Observed
from .needs import Route, room
from .products import Products
from .run_state import Settings, Start, State
from .spectrum import Spectrum, gram_floor

MAX_ROUNDS = 20
MAX_CANDIDATES = 10**5  # rank tuples that one round compares
TIGHTENING = 0.5  # of the squared bound, from one filling-in of missing values to the next


def allowance(error: float, dtype: np.dtype[Any]) -> float:
    """The share of ‖B‖² that may be dropped, with room left for rounding."""
    eps = epsilon(dtype)
    return float(max(0.0, error * (1 - 2 * eps**0.5) - 20 * eps) ** 2)


def within(tensor: Tensor, route: Route, allowed: float) -> Start:
    """`truncated`, with its error measured. If rounding has broken the bound, it is tightened."""
    limit = (allowed**0.5 * (1 + epsilon(tensor.dtype) ** 0.5) + 10 * epsilon(tensor.dtype)) ** 2
    for tightening in 1, 0.9, 0.5, 0:
        if error_of(start := truncated(tensor, route, allowed * tightening)) <= limit:
            return start
    return Start(Products(tensor), {})  # every mode at full rank


def error_of(start: Start) -> float:
    """The squared relative error of a start."""
    core = start.products.core(start.factors)
    return float(squared_error(start.products.tensor, core, start.factors))


def truncated(tensor: Tensor, route: Route, allowed: float) -> Start:
    """The HOSVD in which each mode drops at most an equal part of the `allowed` share."""
    share, ranks = allowed / len(route.modes), dict.fromkeys(route.modes, 1)

    def cut(current: Tensor, mode: int) -> tuple[Array | None, float]:
        matrix = unfolding(current, mode)
        if min(matrix.shape) > tensor.gram_side:  # the whole spectrum needs the room of a high rank
            tensor.reserve(room(tensor.shape, ranks | {mode: min(matrix.shape) // 4}, route))
        spectrum = Spectrum.of(matrix, share < gram_floor(tensor.dtype, 1 + min(matrix.shape) // 8))
        tails = np.append(np.cumsum(spectrum.on_host()[::-1])[::-1], 0.0)
        energy = float(tensor.energy()) or 1.0
        ranks[mode] = rank = max(1, int(np.argmax(tails <= share * energy)))
        tensor.reserve(room(tensor.shape, ranks, route))
        return (spectrum.leading(rank) if rank < tensor.shape[mode] else None), tails[rank] / energy

    return starts.hosvd(tensor, route, cut)


def smallest(candidates: list[Start], modes: list[int], allowed: float) -> Start:
    """From the least of some starts that meet the bound, search for the ranks that store least.

    Each round takes a HOOI sweep that keeps a few vectors too many. The error of any leading
    part of that wider core is known exactly, so all nearby ranks are compared at once.
    """
    tensor = candidates[0].products.tensor
    best = min(candidates, key=lambda start: storage(tensor.shape, _ranks(start, modes)))
    least = storage(tensor.shape, _ranks(best, modes))
    for _ in range(MAX_ROUNDS):
        ranks = _ranks(best, modes)
        options = {mode: _nearby(ranks[mode], tensor.shape[mode], len(modes)) for mode in modes}
        wide = _widened(best, {mode: int(options[mode][-1]) for mode in modes}, allowed)
        core = best.products.core(wide)
        errors = squared_error(tensor, core, wide) + _dropped(tensor, core, options)
        grid = dict(zip(sorted(modes), np.ix_(*(options[m] for m in sorted(modes))), strict=True))
        sizes = np.where(errors <= allowed, storage(tensor.shape, grid), np.inf)
        choice = np.unravel_index(np.lexsort((errors.ravel(), sizes.ravel()))[0], sizes.shape)
        if sizes[choice] >= least:
            break
        least = sizes[choice]
        ranks = {mode: int(options[mode][i]) for mode, i in zip(grid, choice, strict=True)}
        factors = {
            mode: tensor.backend.contiguous(wide[mode][:, :rank])
            for mode, rank in ranks.items()
            if rank < tensor.shape[mode]
        }
        best = Start(best.products, factors)
    tensor.reserve(room(tensor.shape, _ranks(best, modes), Route()))
    return best


def fill_in(observed: Observed, modes: list[int], allowed: float) -> float:
    """Guess the missing entries by models of falling error, so that poor guesses cost no rank.

    Returns the allowed share of the filled-in tensor's energy.
    """
    known, share = float(observed.known.energy()), 1.0
    floor = max(allowed, epsilon(observed.known.dtype) ** 2)
    while share > floor:
        share = max(floor, share * TIGHTENING)
        for _ in range(len(modes)):
            observed.refill(truncated(observed.tensor, Route(modes, sequential=True), share))
    return allowed * known / (float(observed.tensor.energy()) or 1.0)


def _ranks(start: Start, modes: list[int]) -> dict[int, int]:
    shape = start.products.tensor.shape
    return {m: start.factors[m].shape[1] if m in start.factors else shape[m] for m in modes}


def storage(shape: Sequence[int], ranks: Mapping[int, Any]) -> Any:
    """The entries of the core and the factors."""
    core = prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    return core + sum(shape[mode] * rank for mode, rank in ranks.items())


def _nearby(rank: int, size: int, modes: int) -> NDArray[np.int64]:
    """Ranks around `rank`, ascending, and dense near it."""
    each_way = max(1, min(12, int((MAX_CANDIDATES ** (1 / modes) - 1) / 2)))
    down = np.geomspace(1, max(2, rank / 2), each_way)
    up = np.geomspace(1, max(2, rank / 4), each_way if 3**modes <= MAX_CANDIDATES else 0)
    steps = np.concatenate([-down, [0], up]).round().astype(np.int64)
    return np.unique(np.clip(rank + steps, 1, size))


def _widened(start: Start, widths: Mapping[int, int], allowed: float) -> Factors:
    """One HOOI sweep, with each factor followed by the next singular vectors of its C."""
    tensor = start.products.tensor
    ranks = _ranks(start, list(widths))
    identities = {
        mode: tensor.backend.asarray(np.eye(rank), tensor.dtype)
        for mode, rank in ranks.items()
        if mode not in start.factors
    }
    start = Start(start.products, start.factors | identities, allowed)
    settings = Settings(list(widths), gram_floor(tensor.dtype, max(widths.values())))
    state, wide = State(start, settings), Factors()
    for mode, width in widths.items():
        wide[mode] = state.subproblem(mode).top_singular_vectors(width)
        state.move_to({mode: wide[mode][:, : ranks[mode]]})
    return wide


def _dropped(tensor: Tensor, core: Array, options: Mapping[int, NDArray[np.int64]]) -> Any:
    """For each tuple of options, the share of ‖B‖² in the core outside that leading part.

    It is a sum of positive terms, the j-th of which lies outside along mode j and inside along
    the modes before. A difference would lose a small error to rounding.
    """
    backend, modes = tensor.backend, sorted(options)
    squares = backend.asarray((core * core.conj()).real, np.float64)
    bins = {}
    for mode, size in enumerate(core.shape):
        edges = options.get(mode, np.array([size]))
        member = (
            np.searchsorted(edges, np.arange(size), side="right") == np.arange(len(edges))[:, None]
        )
        bins[mode] = backend.asarray(member, np.float64)
    table = backend.to_numpy(multiply(backend, squares, bins)).reshape(
        [len(options[m]) for m in modes]
    )
    dropped = np.zeros_like(table)
    for axis in range(table.ndim):
        beyond = table.sum(tuple(range(axis + 1, table.ndim)), keepdims=True)
        later = np.triu(np.ones((table.shape[axis],) * 2), 1)
        dropped += np.moveaxis(np.tensordot(later, beyond, (1, axis)), 0, axis)
        table = table.cumsum(axis)
    return dropped / (float(tensor.energy()) or 1.0)
