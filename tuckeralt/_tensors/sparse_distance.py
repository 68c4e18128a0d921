"""The distance of a sparse tensor from a Tucker model, accurate however small it is.

‖B‖² − ‖core‖² cancels, and there are too many zeros to visit. So the modes are projected one
after another, and what each projection drops from each nonzero fibre is summed. The drops are
orthogonal to each other, so their squares add up. All of it runs on the host, in double precision.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tuckeralt_backends import get_backend

from .._base.coordinates import Coords, changes, sorting
from .._base.linalg import multiply
from .._base.pattern import Pattern
from .contraction import Contraction

RESOLVED_SHARE = 1e-8  # of a squared norm: a difference above this keeps half its digits
DENSE_ENTRIES = 2**16  # fibres that span so few entries are made dense rather than split again


def squared_distance(
    coords: Coords,
    values: NDArray[Any],
    shape: Sequence[int],
    core: NDArray[Any],
    factors: Mapping[int, NDArray[Any]],
) -> float:
    """‖B − core ×ᵢ factorsᵢ‖², for distinct entries and any factors."""
    wide = np.result_type(values, core, np.float64)
    bases, triangles = {}, {}
    for mode, factor in factors.items():
        bases[mode], triangles[mode] = np.linalg.qr(factor.astype(wide))
    modes = sorted(factors, key=lambda mode: -shape[mode])  # the longest leaves the fewest fibres
    staying = [mode for mode in range(len(shape)) if mode not in factors]
    keys = [*staying, *modes[::-1]]
    order = sorting(coords[keys], [shape[mode] for mode in keys])
    coords, blocks = coords[keys].take(order, 1), values[order, None].astype(wide)

    # No fibre but those of the last mode crosses a slice of the first key, so memory is bounded
    # by taking the other modes on a few slices at a time.
    dropped, pieces = 0.0, []
    step = Contraction.step_for([core.shape[mode] for mode in modes])
    bounds = np.unique(np.append(np.searchsorted(coords[0], coords[0, ::step]), len(order)))
    for first, last in pairwise(bounds):
        piece = coords[:, first:last], blocks[first:last]
        for mode in modes[:-1]:
            piece, lost = _projected(*piece, bases[mode])
            dropped += lost
        pieces.append(piece)
    piece = np.concatenate([p[0] for p in pieces], 1), np.concatenate([p[1] for p in pieces])
    for mode in modes[-1:]:
        piece, lost = _projected(*piece, bases[mode])
        dropped += lost

    # What is left is the tensor's own core in these bases, which the model's may differ from.
    sides = [shape[mode] for mode in staying]
    model = multiply(get_backend("numpy"), core.astype(wide), triangles)
    difference = model.transpose([*staying, *modes]).reshape(prod(sides), -1)
    difference[np.ravel_multi_index(tuple(piece[0]), sides) if sides else [0]] -= piece[1]
    return dropped + _energy(difference)


class _Fibres(NamedTuple):
    """Sparse fibres, whose entries are rows of `blocks`, and their coefficients in a basis."""

    starts: NDArray[Any]
    """Fibre f has the entries `starts[f]:starts[f + 1]`."""
    rows: NDArray[Any]
    """The row of the basis that each entry belongs to."""
    blocks: NDArray[Any]
    coefficients: NDArray[Any]

    def part(self, first: int, last: int) -> _Fibres:
        entries = slice(self.starts[first], self.starts[last])
        starts = self.starts[first : last + 1] - self.starts[first]
        return _Fibres(
            starts, self.rows[entries], self.blocks[entries], self.coefficients[first:last]
        )


def _projected(
    coords: Coords, blocks: NDArray[Any], basis: NDArray[Any]
) -> tuple[tuple[Coords, NDArray[Any]], float]:
    """The sorted entries times basisᴴ along the last of their keys, and the energy that drops."""
    firsts = np.flatnonzero(changes(coords[:-1]))
    pattern = Pattern.of_runs(firsts, coords[-1])
    product = get_backend("numpy").sparse_product(pattern, blocks, basis.conj())
    lost = _dropped(_Fibres(pattern.starts, pattern.columns, blocks, product), basis)
    return (coords[:-1].take(firsts, 1), product.reshape(len(firsts), -1)), lost


def _dropped(fibres: _Fibres, basis: NDArray[Any]) -> float:
    """Σ ‖x − basis c‖² over the fibres x with coefficients c, for orthonormal columns."""
    energy = _energy(fibres.blocks)
    if (difference := energy - _energy(fibres.coefficients)) >= RESOLVED_SHARE * energy:
        return difference
    # Where all these fibres are zero only a norm is needed, so the R of those rows stands in.
    used, rows = np.unique(fibres.rows, return_inverse=True)
    basis = np.concatenate([basis[used], np.linalg.qr(np.delete(basis, used, 0), "r")])
    fibres, (count, width, _) = fibres._replace(rows=rows), fibres.coefficients.shape
    if count > 1 and count * width * len(basis) > DENSE_ENTRIES:
        halves = fibres.part(0, count // 2), fibres.part(count // 2, count)
        return sum(_dropped(half, basis) for half in halves)
    residual = fibres.coefficients @ basis.T
    residual[np.repeat(np.arange(count), np.diff(fibres.starts)), :, rows] -= fibres.blocks
    return _energy(residual)


def _energy(array: NDArray[Any]) -> float:
    return float(np.vdot(array, array).real)
