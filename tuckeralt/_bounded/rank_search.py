"""Searching for the ranks that store least within a bound on the error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array

from .._base.linalg import Factors, multiply
from .._base.tolerances import gram_floor, is_coarse
from .._core.products import Products
from .._core.spectrum import Spectrum
from .._core.state import Start, State
from .._core.workspace import storage
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .._tensors.memory import InMemory
from .wide_bases import dropped_by

MAX_ROUNDS = 20
LEAST_SAVING = 0.005  # of the storage: a round that saves less is the last
DEAR_SAVING = 0.06  # the same where a round costs about as much as a sweep over the whole tensor
DEAR_SHARE = 1 / 16  # of the tensor's entries: a core of that size makes it so
DEAR_ENTRIES = 2**18  # but rounds on a smaller core than this are always worth their time
PROBES = 2
NEAR_MISS = 1.02  # of what is allowed
WORTH_PROBING = 0.015  # of the storage
MAX_OPTIONS = 17  # ranks of one mode that a round compares
MAX_CANDIDATES = 2**14  # rank tuples that one round compares


class _Table(NamedTuple):
    """The leading parts of a core at some ranks: what each drops, and what it stores."""

    options: Mapping[int, NDArray[np.int64]]
    errors: Any
    sizes: Any

    @classmethod
    def of(
        cls, squares: Tensor, options: Mapping[int, Any], outside: float, shape: Sequence[int]
    ) -> _Table:
        sizes = storage(shape, dict(zip(options, np.ix_(*options.values()), strict=True)))
        return cls(options, (outside + _dropped(squares, options)).ravel(), sizes.ravel())

    def best(self, allowed: float) -> int:
        """The least storage within `allowed`, and then the least error. Or the least error."""
        sizes = np.where(self.errors <= allowed, self.sizes, np.inf)
        return int(np.where(sizes == sizes.min(), self.errors, np.inf).argmin())

    def ranks(self, choice: int) -> dict[int, int]:
        index = np.unravel_index(choice, [len(ranks) for ranks in self.options.values()])
        pairs = zip(self.options.items(), index, strict=True)
        return {mode: int(ranks[at]) for (mode, ranks), at in pairs}


def smallest_in(
    core: Tensor, modes: Sequence[int], allowed: float, shape: Sequence[int], is_sorted: bool
) -> Start:
    """`smallest`, from the best leading part of a core's HOSVD, which it may be `is_sorted` as."""
    backend, products, sides = core.backend, Products(core), {m: core.shape[m] for m in modes}
    if is_sorted:
        bases = {m: backend.asarray(np.eye(side), core.dtype) for m, side in sides.items()}
        squares = _squares(core, core.array())
    else:
        precise = allowed < gram_floor(core.dtype, max(sides.values()))
        bases = {m: Spectrum.of(unfolding(core, m), precise).leading(k) for m, k in sides.items()}
        squares = _squares(core, products.core(bases))
    count, least = _option_count(modes), np.inf
    options = {m: _spread(sides[m], count) for m in sorted(modes)}  # a coarse look comes first
    while True:
        table, before = _Table.of(squares, options, 0.0, shape), least
        ranks = table.ranks(table.best(allowed))
        if (least := storage(shape, ranks)) > (1 - LEAST_SAVING) * before:
            break
        options = {m: _nearby(ranks[m], sides[m], count) for m in options}
    return smallest(_leading_part(products, bases, ranks), modes, allowed, shape)


def smallest(start: Start, modes: Sequence[int], allowed: float, shape: Sequence[int]) -> Start:
    """From a start that drops at most the share `allowed`, the one that stores least and does so.

    Each round takes a HOOI sweep that keeps a few vectors too many. The error of any leading
    part of that wider core is known exactly, so all nearby ranks are compared at once. Storage
    is that of a tensor of `shape`, of which the start's tensor may be a projection.
    """
    products, best, point = start.products, start, start
    tensor, least = products.tensor, storage(shape, ranks_of(best, modes))
    is_dear = tensor.size > max(DEAR_SHARE * prod(shape), DEAR_ENTRIES) and not tensor.is_sparse
    is_dear |= tensor.backend.device != "cpu"  # each round waits for it several times
    saving, probes = (DEAR_SAVING, 0) if is_dear else (LEAST_SAVING, PROBES)
    for _ in range(MAX_ROUNDS):
        ranks, count, before = ranks_of(point, modes), _option_count(modes), least
        options = {m: _nearby(ranks[m], tensor.shape[m], count) for m in sorted(modes)}
        wide = widened_sweep(point, {mode: int(options[mode][-1]) for mode in modes}, allowed)
        core = products.core(wide)
        outside = 0.0 if core.shape == tensor.shape else dropped_by(tensor, core, wide, allowed)
        table = _Table.of(_squares(tensor, core), options, outside, shape)
        choice = table.best(allowed)
        if table.errors[choice] <= allowed and table.sizes[choice] <= least:
            best, least = _leading_part(products, wide, table.ranks(choice)), table.sizes[choice]
        if least <= (1 - saving) * before:
            point = best
            continue
        # Smaller ranks that just miss the bound may meet it after a sweep of their own.
        near = np.where(table.sizes <= (1 - WORTH_PROBING) * least, table.errors, np.inf)
        if not probes or near.min() > NEAR_MISS * allowed:
            break
        point, probes = _leading_part(products, wide, table.ranks(int(near.argmin()))), probes - 1
    return best


def _option_count(modes: Sequence[int]) -> int:
    return max(3, min(MAX_OPTIONS, int(MAX_CANDIDATES ** (1 / len(modes)))))


def _leading_part(products: Products, wide: Factors, ranks: Mapping[int, int]) -> Start:
    backend, shape = products.tensor.backend, products.tensor.shape
    factors = {m: backend.contiguous(wide[m][:, :k]) for m, k in ranks.items() if k < shape[m]}
    return Start(products, factors)


def ranks_of(start: Start, modes: Sequence[int]) -> dict[int, int]:
    shape = start.products.tensor.shape
    return {m: start.factors[m].shape[1] if m in start.factors else shape[m] for m in modes}


def _steps(last: float, count: int) -> set[int]:
    """About `count` integers from 1 to `last`, in geometric progression."""
    return {round(last ** (step / max(1, count - 1))) for step in range(count)}


def _spread(size: int, count: int) -> NDArray[np.int64]:
    """About `count` ranks from 1 to `size`, ascending."""
    return np.array(sorted(_steps(size, count)))


def _nearby(rank: int, size: int, count: int) -> NDArray[np.int64]:
    """About `count` ranks around `rank`, ascending, and dense near it."""
    down, up = (_steps(max(2, rank / part), (count - 1) // 2) for part in (2, 4))
    ranks = [*(rank - step for step in down), rank, *(rank + step for step in up)]
    return np.array(sorted({min(max(rank, 1), size) for rank in ranks}))


def widened_sweep(start: Start, widths: Mapping[int, int], allowed: float) -> Factors:
    """One HOOI sweep, with each factor followed by the next singular vectors of its C."""
    tensor = start.products.tensor
    ranks = ranks_of(start, list(widths))
    identities = {
        mode: tensor.backend.asarray(np.eye(rank), tensor.dtype)
        for mode, rank in ranks.items()
        if mode not in start.factors
    }
    start = Start(start.products, start.factors | identities, allowed)
    # The rows of a sorted core are graded, so its Gram matrices lose less than others would.
    floor = (
        0.0 if is_coarse(allowed, tensor.dtype) else gram_floor(tensor.dtype, max(widths.values()))
    )
    state, wide = State(start, list(widths), floor=floor), Factors()
    for mode, width in widths.items():
        wide[mode] = state.subproblem(mode).top_singular_vectors(width)
        state.move_to({mode: wide[mode][:, : ranks[mode]]})
    return wide


def _squares(tensor: Tensor, core: Array) -> Tensor:
    """The squared moduli of a core's entries, as shares of the energy of `tensor`."""
    scaled = core * (float(tensor.energy()) or 1.0) ** -0.5
    return InMemory(tensor.backend, (scaled * scaled.conj()).real)


def _dropped(squares: Tensor, options: Mapping[int, NDArray[np.int64]]) -> Any:
    """For each tuple of options, the sum of the `squares` outside that leading part."""
    backend, modes = squares.backend, sorted(options)
    bins = {}
    for mode, size in enumerate(squares.shape):
        edges = np.append(options[mode], size) if mode in options else np.array([size])
        member = (
            np.searchsorted(edges, np.arange(size), side="right") == np.arange(len(edges))[:, None]
        )
        bins[mode] = backend.asarray(member, squares.dtype)
    table = backend.to_numpy(multiply(backend, squares.array(), bins)).astype(np.float64)
    table = table.reshape([len(options[m]) + 1 for m in modes])  # the last bin is beyond them all
    return outside_leading_parts(table)


def outside_leading_parts(table: Any, lead: int = 0) -> Any:
    """For each leading part of a table but those that hold a last slice, the sum of the rest.

    It is a sum of positive terms, the j-th of which lies outside along axis j and inside along
    the axes before. A difference would lose a small error to rounding.
    """
    dropped = np.zeros([*table.shape[:lead], *(size - 1 for size in table.shape[lead:])])
    for axis in range(lead, table.ndim):
        beyond = table.sum(tuple(range(axis + 1, table.ndim)), keepdims=True)
        before = (slice(None),) * axis
        dropped += np.flip(beyond[(*before, slice(None, 0, -1))].cumsum(axis), axis)
        table = table[(*before, slice(-1))].cumsum(axis)
    return dropped
