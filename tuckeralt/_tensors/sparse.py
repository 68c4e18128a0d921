"""A tensor that is zero except at some listed entries. Nothing of its dense size is formed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import Array, Backend

from .._base.coordinates import Coords, changes, sorting
from .._base.linalg import Factors, fibres, times_power_of_two
from .base import Reduction, Tensor
from .blocks import block_shape, everything, extent, tiles
from .budget import BudgetError, Workspace, format_bytes
from .contraction import Contraction
from .matrices import StoredMatrix
from .memory import SMALL
from .sparse_distance import squared_distance
from .sparse_matrix import SparseMatrix

DENSE_SHARE = 4  # a product is made dense if that is at most so many times its blocks
C_COPIES, FACTOR_COPIES, ENTRY_BYTES = 3, 8, 48  # what a run holds at its peak


class Sparse(Tensor):
    """The entries times some matrices. The products are taken together, when they are needed."""

    is_input = is_sparse = True
    gram_side = 512

    def __init__(
        self, backend: Backend, coords: Coords, values: Any, shape: Any, memory: int | None = None
    ) -> None:
        """From arrays on the host."""
        if not len(values):
            coords, values = np.zeros((len(shape), 1), np.int64), np.zeros(1, values.dtype)
        self.backend, self.shape, self.dtype, self._memory = backend, shape, values.dtype, memory
        self.coords, self._sizes, self._whole = coords, np.asarray(abs(values), np.float64), shape
        self.values = backend.asarray(values, values.dtype)
        self.keep_entries = self.matrix_entries = 0
        self._pending: Factors = {}
        self._contractions: dict[Any, Contraction] = {}
        with np.errstate(all="ignore"):  # the energy will tell
            self._check(np.asarray(self._sizes @ self._sizes), self._sizes.max() ** 2)

    @property
    def stored(self) -> int:
        return len(self._sizes)

    def with_values(self, values: Array) -> Sparse:
        """Other values at the same places, for products only."""
        other = copy(self)
        other.values = values
        return other

    def reserve(self, workspace: Workspace) -> None:
        check_workspace(
            self.backend, self._whole, self.stored, self.dtype, workspace.ranks, self._memory
        )

    def array(self) -> Array:
        backend, contraction = self.backend, self._contraction()
        sides = [self.shape[mode] for mode in contraction.staying]
        if not self._pending:  # every mode is at full rank
            rows = backend.asarray(np.ravel_multi_index(tuple(self.coords), sides), np.int64)
            zeros = backend.zeros([self.size], self.dtype)
            return backend.added_at(zeros, rows, self.values).reshape(self.shape)
        out = contraction.dense(self.values, self._pending, sides)
        stored = out.reshape([self.shape[mode] for mode in contraction.axes])
        return backend.permute(stored, np.argsort(contraction.axes).tolist())

    def unfolded(self, mode: int) -> StoredMatrix:
        width = prod(self.shape[other] for other in self._pending)
        last = len(self._pending) == len(self.shape) - 1
        if last or (self._pending and self.size <= DENSE_SHARE * self._runs() * width):
            return StoredMatrix(self.backend, fibres(self.backend, self.array(), mode))
        return SparseMatrix(self.backend, self._compact(mode))

    def energy(self) -> NDArray[np.float64]:
        if self._energy is None:
            sizes = abs(self._compact(self._contraction().staying[0]).data).astype(np.float64)
            self._energy = np.asarray(sizes @ sizes)
        return self._energy

    def squared_error(self, core: Array, factors: Factors) -> Any:
        # A sparse product adds its terms one by one, so in single precision a long fibre leaves
        # the core with too few digits for any difference of norms.
        if self.dtype.char in "fF" and not self._pending:
            return self.measured_error(core, factors)
        return super().squared_error(core, factors)

    def measured_error(self, core: Array, factors: Factors) -> Any:
        """It visits no zero."""
        if self._pending:
            return super().measured_error(core, factors)
        to_numpy, energy = self.backend.to_numpy, self.energy()
        model = to_numpy(core), {mode: to_numpy(factor) for mode, factor in factors.items()}
        distance = squared_distance(self.coords, to_numpy(self.values), self.shape, *model)
        return distance / (energy + (energy == 0))

    def peak(self) -> NDArray[Any]:
        return np.asarray(self._sizes.max())

    def peak_position(self) -> NDArray[np.intp]:
        return self.coords[:, int(self._sizes.argmax())]

    def slice_energies(self, mode: int) -> NDArray[np.float64]:
        return np.bincount(self.coords[mode], self._sizes**2, self.shape[mode]).astype(np.float64)

    def _times(self, matrix: Array, mode: int) -> Tensor:
        return self._deferred(matrix, mode)

    def _rescale(self) -> None:
        self.values = times_power_of_two(self.backend, self.values, self.exponent)
        self._sizes = np.ldexp(self._sizes, self.exponent)
        self._energy = np.asarray(self._sizes @ self._sizes)

    def _contraction(self) -> Contraction:
        """The longest mode goes first, since it leaves the fewest runs."""
        modes = sorted(self._pending, key=lambda m: (-self._whole[m], m))
        step = Contraction.step_for([self.shape[mode] for mode in modes])
        if (key := (*modes, min(step, self.stored))) not in self._contractions:
            if len(self._contractions) > 2 * len(self.shape):
                del self._contractions[next(iter(self._contractions))]
            self._contractions[key] = Contraction(
                self.backend, self.coords, self._whole, modes, step
            )
        return self._contractions[key]

    def _runs(self) -> int:
        return sum(piece.places.shape[1] for piece in self._contraction().pieces)

    def _compact(self, mode: int) -> Any:
        """The unfolding without its empty columns, on the host."""
        from scipy.sparse import csr_array

        staying, places, blocks = list(range(len(self.shape))), self.coords, self.values[:, None]
        if self._pending:
            staying = (contraction := self._contraction()).staying
            pieces = list(contraction.blocks(self.values, self._pending))
            places = np.concatenate([piece[0] for piece in pieces], 1)
            blocks = self.backend.concatenate([piece[1] for piece in pieces], 0)
        others = [row for row, other in enumerate(staying) if other != mode]
        groups, width = np.zeros(places.shape[1], np.int64), blocks.shape[1]
        if others:
            order = sorting(places[others], [self.shape[staying[row]] for row in others])
            groups[order] = np.cumsum(changes(places[others].take(order, 1))) - 1
        rows = np.repeat(places[staying.index(mode)], width)
        columns = (groups[:, None] * width + np.arange(width)).ravel()
        shape = self.shape[mode], (int(groups.max()) + 1) * width
        return csr_array((self.backend.to_numpy(blocks).ravel(), (rows, columns)), shape=shape)

    def _reduce(self, reduction: Reduction) -> Any:
        values = (reduction.of_block(self.backend, *pair) for pair in self._dense_blocks(reduction))
        return reduce(partial(reduction.combine, self.backend), values)

    def _dense_blocks(self, reduction: Reduction) -> Iterator[tuple[Array, Any]]:
        order, values = range(len(self.shape)), self.backend.to_numpy(self.values)
        block = block_shape(self.shape, min(SMALL, 1 + self.size // 8), order, reduction.whole)
        regions = tiles(everything(self.shape), block, order)
        counts = [-(-size // side) for size, side in zip(self.shape, block, strict=True)]
        tile, inside = np.divmod(self.coords, np.array(block)[:, None])
        entries = np.argsort(tile := np.ravel_multi_index(tuple(tile), counts))
        parts = np.split(entries, np.searchsorted(tile[entries], np.arange(1, len(regions))))
        for region, own in zip(regions, parts, strict=True):
            dense = np.zeros(extent(region), self.dtype)
            dense[tuple(inside[:, own])] = values[own]
            yield self.backend.asarray(dense, self.dtype), region


def check_workspace(
    backend: Backend,
    shape: tuple[int, ...],
    count: int,
    dtype: np.dtype[Any],
    ranks: Mapping[int, int],
    memory: int | None,
) -> None:
    """Refuse a run on `count` entries that would not fit."""
    core = prod(ranks.get(mode, size) for mode, size in enumerate(shape))
    C = max((prod(ranks.values()) // rank * shape[mode] for mode, rank in ranks.items()), default=0)
    factors = sum(shape[mode] * rank for mode, rank in ranks.items())
    dense = C_COPIES * max(C, core) + FACTOR_COPIES * factors // 2
    refuse_above(backend, dense * dtype.itemsize + ENTRY_BYTES * len(shape) * count, memory, ranks)


def refuse_above(backend: Backend, needed: int, memory: int | None, ranks: Any) -> None:
    if needed > (free := memory or backend.free_bytes()):
        raise WorkspaceError(
            f"a run on these entries needs about {format_bytes(needed)} at rank "
            f"{tuple(ranks.values())}, and there are {format_bytes(free)}. "
            f"Lower the ranks, {'raise memory=, ' * bool(memory)}or compress every mode."
        )


class WorkspaceError(BudgetError, MemoryError):
    """A run on a sparse tensor would not fit."""
