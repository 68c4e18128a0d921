"""The little that the solver asks of the big tensor."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.items import any_of
from .._base.linalg import Factors, fibres, multiply, single, times_power_of_two
from .._base.tolerances import difference_floor
from .blocks import Region
from .budget import MAX_GRAM_SIDE, Workspace

SHORTEST_SUM = 256  # entries: a sum over fewer is slow


class NotFiniteError(ValueError):
    """The tensor holds infinity or NaN."""


class MissingValuesError(NotFiniteError):
    """The tensor holds NaN where no mask hides it."""


@dataclass(frozen=True)
class Reduction:
    """A value that is computed on each block of a tensor, and then combined."""

    of_block: Callable[[Backend, Array, Region], Any]
    combine: Callable[[Backend, Any, Any], Any] = lambda _, a, b: operator.add(a, b)
    whole: Collection[int] = ()
    """The modes that a block must hold in full."""
    entries: int = 1
    """The size of the value. A block must be larger, or combining costs more than reducing."""
    in_place: bool = False
    """Whether it makes no temporary of a block's size, so that blocks may be large."""
    with_norm: Callable[[Backend, Array, Region], Any] | None = None
    """For a Gram matrix: `Backend._gram_with_norm`. Both functions then convert their block, and
    take the whole of an array that the back end `_reads_in_place`."""


_NOTHING = Reduction(lambda *_: 0, in_place=True)


class Tensor(ABC):
    """A tensor that can be multiplied along a mode, and reduced block by block.

    The user's tensor is checked during its first reduction. If its squares would overflow or
    vanish, it stands from then on for the input times 2^`exponent`.
    """

    backend: Backend
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    lead = 0
    """How many leading axes count independent problems, as for the methods of a back end."""
    exponent: Any = 0
    """One int, or one for each tensor of a batch."""
    entry_bound: Any = np.inf
    """No |entry|² is above this."""
    is_input = False
    """Whether using it takes a pass over the user's tensor."""
    is_sparse = False
    has_array = False
    """Whether all of it is at hand, so that `array` needs neither a pass nor a budget."""
    read_cost = 16.0
    """The time to read an entry, in multiply-adds."""
    keep_entries: int
    """The size up to which a product is comfortable to keep."""
    matrix_entries: int
    """The size up to which a product may be unfolded and copied like any small matrix."""
    across_chunks: frozenset[int] = frozenset()
    """The modes whose Gram matrices would read each chunk of a file many times."""
    gram_side = MAX_GRAM_SIDE
    spare_entries = np.inf
    """The size up to which a product may be decomposed like a tensor of its own."""

    _unchecked = False
    _pending: Factors
    _energy: NDArray[np.float64] | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def item_shape(self) -> tuple[int, ...]:
        """The shape of one tensor of a batch, or of the only one."""
        return self.shape[self.lead :]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape[: self.lead]

    @property
    def stored(self) -> int:
        """The entries that a pass reads."""
        return self.size

    def columns(self, mode: int) -> int:
        """The width of its unfolding."""
        return self.size // self.shape[mode]

    def unfolded(self, mode: int) -> Any:
        """Its unfolding as a `StoredMatrix`, if it has a way of its own to that."""
        return None

    @abstractmethod
    def array(self) -> Array:
        """All of it, on the back end. For products that are small."""

    @abstractmethod
    def _times(self, matrix: Array, mode: int) -> Tensor: ...

    @abstractmethod
    def _reduce(self, reduction: Reduction) -> Any: ...

    @abstractmethod
    def _rescale(self) -> None:
        """Take on `exponent`."""

    def reserve(self, workspace: Workspace) -> None:  # noqa: B027
        """Set this workspace aside for a decomposition, or refuse it."""

    def in_precision(self, dtype: np.dtype[Any]) -> Tensor:
        """The checked tensor, read in another precision if its kind of storage can do that."""
        return self

    def fits_single_precision(self) -> bool:
        """Whether its scale is within that range."""
        least, most = _safe_range(single(self.dtype))
        return bool(least < self.energy() < most and not self.exponent)

    def in_single_precision(self) -> Tensor:
        """`in_precision` for that, unless its scale is out of range."""
        return self.in_precision(single(self.dtype)) if self.fits_single_precision() else self

    def times(self, matrix: Array, mode: int) -> Tensor:
        """self ×_mode matrix."""
        if self._unchecked:
            self.energy()
        return self._times(matrix, mode)

    def reduce(self, reduction: Reduction) -> Any:
        """One pass over the blocks."""
        if not self._unchecked:
            return self._reduce(reduction)
        both = replace(
            reduction,
            of_block=partial(_with_energy, reduction),
            combine=partial(_combine_with_energy, reduction.combine),
        )
        value, *sizes = self._reduce(both)
        self._check(*self.backend.read_scalars(sizes))
        return self._reduce(reduction) if self._energy is None else value

    def energy(self) -> NDArray[np.float64]:
        """The squared Frobenius norm, on the host."""
        if self._unchecked:
            self.reduce(_NOTHING)
        if self._energy is None:
            lead = self.lead
            total = self._reduce(
                Reduction(
                    lambda backend, block, _: backend.squared_norm(block, lead), in_place=True
                )
            )
            self._energy = self.backend.to_numpy(total)
        return self._energy

    def squared_error(self, core: Array, factors: Factors) -> Any:
        """‖B − B̂‖² / ‖B‖², for a core that is the tensor times orthonormal factors."""
        backend, energy = self.backend, self.energy()
        kept = backend.to_numpy(backend.squared_norm(core, self.lead))
        share = (energy - kept) / (energy + (energy == 0))
        if any_of((share <= difference_floor(self.dtype)) & (energy > 0)):
            return self.measured_error(core, factors)
        return share

    def measured_error(self, core: Array, factors: Factors) -> Any:
        """The same for any model, entry by entry."""
        negated = factors | {mode: -1 * factors[mode] for mode in list(factors)[:1]}
        misfit = self.reduce(Reduction(partial(_misfit, core, negated, self.lead)))
        return self.backend.to_numpy(misfit) / (self.energy() + (self.energy() == 0))

    def unscaled(self, core: Array) -> Array:
        """The core in the units of the user's tensor, unless that would overflow."""
        backend, dtype = self.backend, self.dtype
        peaks = backend.to_numpy(backend.peak(core, self.lead))
        if np.any(np.frexp(peaks)[1] - self.exponent > np.finfo(dtype).maxexp):
            raise ValueError(f"the core is too large for {dtype}: scale the tensor down first")
        return times_power_of_two(backend, core, -self.exponent)

    def peak(self) -> NDArray[Any]:
        """The largest |entry|, on the host."""
        reduction = Reduction(_peak, lambda _, a, b: np.maximum(a, b))
        peak: NDArray[Any] = self._reduce(reduction)
        return peak

    def peak_position(self) -> NDArray[np.intp]:
        """The index of the largest |entry| along each mode, in the last axis."""
        position: NDArray[np.intp] = self.reduce(Reduction(_top, _higher))[1]
        return position

    def slice_energies(self, mode: int) -> NDArray[np.float64]:
        """The squared norm of each slice along `mode`, on the host."""
        of_block = partial(_slice_energies, mode, self.shape[mode])
        energies: NDArray[np.float64] = self.reduce(Reduction(of_block))
        return energies

    def _deferred(self, matrix: Array, mode: int) -> Self:
        """A copy with one more product `_pending`, for a tensor that takes them at each use."""
        product = copy(self)
        product._energy, product._pending = None, {**self._pending, mode: matrix}
        product.shape = (*self.shape[:mode], matrix.shape[0], *self.shape[mode + 1 :])
        return product

    def _check(self, energy: Any, entry_bound: Any) -> None:
        least, most = _safe_range(self.dtype)
        energy = energy[()]
        safe = (least < energy) & (energy < most)
        exponent = _normalising_exponent(np.where(safe, 0, self.peak())) if any_of(~safe) else 0
        self._unchecked = False
        if any_of(exponent):
            self.exponent = exponent
            self._rescale()
        else:
            self._energy, self.entry_bound = energy, entry_bound


@cache
def _safe_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The squared norms at which H can be formed, and squared in double precision."""
    limits = np.finfo(dtype)
    return max(float(limits.tiny) ** 0.5, 1e-100), min(float(limits.max) ** 0.5, 1e100)


def _normalising_exponent(peak: NDArray[Any]) -> Any:
    """The power of two that brings the largest entry near 1. Refuses NaN and infinity."""
    if np.isfinite(peak).all():
        return -np.frexp(peak)[1]
    first = int(np.argmin(np.isfinite(peak)))
    what = f"item {first}" if peak.ndim else "the tensor"
    if np.isinf(peak.flat[first]):
        raise NotFiniteError(f"{what} holds infinity; every entry must be finite")
    raise MissingValuesError(
        f"{what} holds NaN. If these are missing values, give mask=~np.isnan(tensor) to tucker, "
        "or to another call that takes a mask. It is true where an entry is observed."
    )


def _misfit(
    core: Array, factors: Factors, lead: int, backend: Backend, block: Array, region: Region
) -> Array:
    """For factors of which one is negated."""
    part = core[
        tuple(slice(None) if m in factors else interval for m, interval in enumerate(region))
    ]
    rows = {mode: factor[..., region[mode], :] for mode, factor in factors.items()}
    if not rows:
        return backend.squared_norm(block - part, lead)
    # The block is added to the negated model in place, so that one temporary is enough.
    negated = multiply(backend, part, rows)
    if backend.dtype(negated) != backend.dtype(block):  # its squares might leave a narrower range
        return backend.squared_norm(block + negated, lead)
    return backend.squared_norm(backend.added_at(negated, slice(None), block), lead)


def _peak(backend: Backend, block: Array, _: Region) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        return backend.to_numpy(backend.peak(block))


def _top(backend: Backend, block: Array, region: Region) -> tuple[Any, Any]:
    index = np.unravel_index(backend.to_numpy(abs(block).reshape((-1,)).argmax(-1)), block.shape)
    return _peak(backend, block, region), np.add(index, [interval.start for interval in region])


def _higher(_: Backend, first: Any, second: Any) -> Any:
    return min(first, second, key=lambda top: (-top[0], tuple(top[1])))


def _slice_energies(
    mode: int, size: int, backend: Backend, block: Array, region: Region
) -> NDArray[np.float64]:
    energies, order = np.zeros(size), backend.memory_order(block)
    if (at := order.index(mode)) < block.ndim - 1:  # sums along memory, with no copy
        norms = backend.to_numpy(backend.squared_norm(backend.permute(block, order), at + 1))
        energies[region[mode]] = norms.sum(tuple(range(at)))
    else:
        norms = backend.squared_norm(fibres(backend, block, mode), 1)
        energies[region[mode]] = backend.to_numpy(norms)
    return energies


def _with_energy(reduction: Reduction, backend: Backend, block: Array, region: Region) -> Any:
    """The value, the squared norm, and the largest squared norm of a short run of entries."""
    if reduction.with_norm and (all_three := reduction.with_norm(backend, block, region)):
        return all_three
    stored, outer = backend.permute(block, backend.memory_order(block)), 0
    while outer < block.ndim - 1 and prod(stored.shape[outer + 1 :]) >= SHORTEST_SUM:
        outer += 1
    with np.errstate(all="ignore"):  # the energy will tell
        runs = backend.squared_norm(stored, outer)  # it reads in order, and so fills the cache fast
        value = reduction.of_block(backend, block, region)
        if not outer:
            return value, runs, runs
        return value, runs.sum(tuple(range(outer))), backend.peak(runs)


def _combine_with_energy(combine: Callable[..., Any], backend: Backend, a: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        return combine(backend, a[0], b[0]), a[1] + b[1], backend.where(a[2] > b[2], a[2], b[2])
