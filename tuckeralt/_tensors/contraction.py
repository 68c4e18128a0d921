"""Multiplying a sparse tensor along several modes, fibre by fibre (Smith and Karypis, 2017).

The entries are sorted once, with the modes that stay in front. Each product then sums over runs of
neighbours, and leaves a dense block for each run.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.coordinates import Coords, changes, sorting
from .._base.linalg import Factors, transpose
from .._base.pattern import Pattern

BLOCK_ENTRIES = 2**24  # of the blocks that a piece of the tensor leaves on its way


class Piece(NamedTuple):
    entries: slice
    levels: list[Pattern]
    places: Coords
    """Of the blocks that are left, along the modes that stay."""


class Contraction:
    def __init__(
        self,
        backend: Backend,
        coords: Coords,
        shape: Sequence[int],
        modes: Sequence[int],
        step: int,
    ) -> None:
        """For products along `modes`, in that order, on `step` entries at a time."""
        self._backend, self._modes = backend, modes
        self.staying = [mode for mode in range(len(shape)) if mode not in modes]
        self.axes = [*self.staying, *modes]
        """The modes, as the blocks have them."""
        keys = [*self.staying, *modes[::-1]]
        order = sorting(coords := coords[keys], [shape[mode] for mode in keys])
        self._order, coords = backend.asarray(order, np.int64), coords.take(order, 1)
        self._sorted: tuple[Array, Array] = None, None
        self._bands: list[tuple[slice, Pattern]] = []
        self.pieces = [
            self._piece(coords, slice(first, first + step)) for first in range(0, len(order), step)
        ]

    @staticmethod
    def step_for(ranks: Sequence[int]) -> int:
        """A power of two, so that nearby ranks share a sorting."""
        return 1 << max(10, (BLOCK_ENTRIES // prod(ranks[:-1])).bit_length() - 1)

    def blocks(self, values: Array, matrices: Factors) -> Iterator[tuple[Coords, Array]]:
        """For each piece, the places of its blocks, and those as the rows of a matrix."""
        for piece in self.pieces:
            yield piece.places, self._through(piece.levels, piece.entries, values, matrices)

    def dense(self, values: Array, matrices: Factors, sides: Sequence[int]) -> Array:
        """The same with a row for every place, in C order."""
        if not self._bands:
            self._bands = [_band(piece, sides, len(self.pieces) == 1) for piece in self.pieces]
        parts = (
            (rows, self._through([*piece.levels[:-1], last], piece.entries, values, matrices))
            for piece, (rows, last) in zip(self.pieces, self._bands, strict=True)
        )
        out = None
        for rows, part in parts:
            if out is None and part.shape[0] == prod(sides):
                out = part
                continue
            if out is None:
                out = self._backend.zeros((prod(sides), part.shape[1]), self._backend.dtype(part))
            out = self._backend.added_at(out, rows, part)
        return out

    def _through(
        self, levels: list[Pattern], entries: slice, values: Array, matrices: Factors
    ) -> Array:
        backend = self._backend
        if self._sorted[0] is not values:
            self._sorted = values, backend.rows_of(values, self._order)[:, None]
        blocks = self._sorted[1][entries]
        for pattern, mode in zip(levels, self._modes, strict=True):
            dense = backend.contiguous(transpose(matrices[mode]))
            blocks = backend.sparse_product(pattern, blocks, dense).reshape((pattern.height, -1))
        return blocks

    def _piece(self, coords: Coords, entries: slice) -> Piece:
        coords, levels = coords[:, entries], []
        for _ in self._modes:
            firsts = np.flatnonzero(changes(coords[:-1]))
            levels.append(Pattern.of_runs(firsts, coords[-1]))
            coords = coords[:-1].take(firsts, 1)
        return Piece(entries, levels, coords)


def _band(piece: Piece, sides: Sequence[int], whole: bool) -> tuple[slice, Pattern]:
    """The rows that a piece reaches, and its last pattern with the empty ones among them."""
    rows = np.ravel_multi_index(tuple(piece.places), sides) if sides else np.zeros(1, int)
    top, bottom = (0, prod(sides)) if whole else (int(rows[0]), int(rows[-1]) + 1)
    last = piece.levels[-1]
    starts = last.starts[np.searchsorted(rows, np.arange(top, bottom + 1))]
    return slice(top, bottom), Pattern(starts, last.columns)
