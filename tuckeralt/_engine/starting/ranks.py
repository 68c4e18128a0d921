"""Searching for the ranks that store least within a bound on the error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array

from ..._base.linalg import Factors, multiply
from ..._tensors.base import Tensor
from ..._tensors.matrices import unfolding
from ..finish import squared_error
from ..run_state import Settings, Start, State
from ..spectrum import Spectrum, gram_floor

MAX_ROUNDS = 20
LEAST_SAVING = 0.005  # of the storage: a round that saves less is the last
PROBES = 2
NEAR_MISS = 1.02  # of what is allowed
WORTH_PROBING = 0.015  # of the storage
MAX_OPTIONS = 25  # ranks of one mode that a round compares
MAX_CANDIDATES = 10**5  # rank tuples that one round compares


def smallest(start: Start, modes: Sequence[int], allowed: float, shape: Sequence[int]) -> Start:
    """From a start that drops at most the share `allowed`, the one that stores least and does so.

    Each round takes a HOOI sweep that keeps a few vectors too many. The error of any leading
    part of that wider core is known exactly, so all nearby ranks are compared at once. Storage
    is that of a tensor of `shape`, of which the start's tensor may be a projection.
    """
    tensor, best, point = start.products.tensor, start, start
    least, probes = storage(shape, ranks_of(best, modes)), PROBES
    count = min(MAX_OPTIONS, int(MAX_CANDIDATES ** (1 / len(modes))))
    for number in range(MAX_ROUNDS):
        ranks = ranks_of(point, modes)
        is_survey = not (number or point.factors)  # a coarse look at all ranks comes first
        options = {
            m: _spread(ranks[m], count) if is_survey else _nearby(ranks[m], tensor.shape[m], count)
            for m in sorted(modes)
        }
        wide = widened_sweep(point, {mode: int(options[mode][-1]) for mode in modes}, allowed)
        core = point.products.core(wide)
        outside = 0.0 if core.shape == tensor.shape else squared_error(tensor, core, wide)
        errors = (outside + _dropped(tensor, core, options)).ravel()
        sizes = storage(shape, dict(zip(options, np.ix_(*options.values()), strict=True))).ravel()

        choice = np.lexsort((errors, np.where(errors <= allowed, sizes, np.inf)))[0]
        before = least
        if errors[choice] <= allowed and sizes[choice] < least:
            best, least = _leading_part(point, wide, options, choice), sizes[choice]
        if is_survey or least <= (1 - LEAST_SAVING) * before:
            point = best
            continue
        # Smaller ranks that just miss the bound may meet it after a sweep of their own.
        near = np.where(sizes <= (1 - WORTH_PROBING) * least, errors, np.inf)
        if not probes or near.min() > NEAR_MISS * allowed:
            break
        point, probes = _leading_part(point, wide, options, near.argmin()), probes - 1
    return best


def _leading_part(start: Start, wide: Factors, options: Mapping[int, Any], choice: Any) -> Start:
    tensor, factors = start.products.tensor, Factors()
    index = np.unravel_index(choice, [len(ranks) for ranks in options.values()])
    for (mode, ranks), at in zip(options.items(), index, strict=True):
        if ranks[at] < tensor.shape[mode]:
            factors[mode] = tensor.backend.contiguous(wide[mode][:, : int(ranks[at])])
    return Start(start.products, factors)


def ranks_of(start: Start, modes: Sequence[int]) -> dict[int, int]:
    shape = start.products.tensor.shape
    return {m: start.factors[m].shape[1] if m in start.factors else shape[m] for m in modes}


def storage(shape: Sequence[int], ranks: Mapping[int, Any]) -> Any:
    """The entries of the core and the factors."""
    core = prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    return core + sum(shape[mode] * rank for mode, rank in ranks.items())


def _spread(size: int, count: int) -> NDArray[np.int64]:
    """About `count` ranks from 1 to `size`, ascending."""
    return np.unique(np.geomspace(1, size, max(2, count)).round().astype(np.int64))


def _nearby(rank: int, size: int, count: int) -> NDArray[np.int64]:
    """About `count` ranks around `rank`, ascending, and dense near it."""
    down = np.geomspace(1, max(2, rank / 2), max(1, (count - 1) // 2))
    up = np.geomspace(1, max(2, rank / 4), (count - 1) // 2)
    steps = np.concatenate([-down, [0], up]).round().astype(np.int64)
    return np.unique(np.clip(rank + steps, 1, size))


def widened_sweep(start: Start, widths: Mapping[int, int], allowed: float) -> Factors:
    """One HOOI sweep, with each factor followed by the next singular vectors of its C."""
    tensor = start.products.tensor
    if not start.factors:  # every C is an unfolding of the tensor itself
        precise = allowed < gram_floor(tensor.dtype, max(widths.values()))
        return {m: Spectrum.of(unfolding(tensor, m), precise).leading(k) for m, k in widths.items()}
    ranks = ranks_of(start, list(widths))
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
