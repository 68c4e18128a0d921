"""A cut of the HOSVD with few digits, which is all that a start needs.

Where the spectrum falls, a sample of the slices will do. Where noise dominates it will not: there
the start decides the optimum, and needs every entry.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tuckeralt_backends import Array

from ..._base.linalg import Factors, adjoint, epsilon, gaussian
from ..._tensors.base import Tensor
from ..._tensors.matrices import Matrix, Small, Unfolding, is_tall, unfolding
from .. import krylov, subspace
from ..products import Products
from ..run_state import Start
from ..spectrum import Spectrum
from ..stopping import ROUNDING
from . import starts
from .sample import Sample

COARSE_SIDE = 128  # from here on, a Gram matrix in single precision repays the conversion
COARSE_ENTRIES = 2**20
KRYLOV_SIDE = 32  # blocks: from here on, a Krylov step is faster than a Gram matrix
LONG_SIDE = 4  # blocks: from here on, iterating on a Gram matrix is faster than `eigh`
ROUND_STEPS = 3
ROUNDS = 3  # of iteration, after which the spectrum counts as flat, and `eigh` takes over
FLAT = 0.9  # of λ_k: with a last value above this, `eigh` is faster
SETTLED = 0.5  # of the fall from λ_k to the block's last value: a round that gains less is the last
GAP = 0.25  # of λ_k: with a next value below this, the cut leaves no choice
STEEP = 0.5  # a block whose last value is below this part of λ_k has converged in one Krylov step


class Rough:
    """Keeps `widths[mode]` vectors, which hold the leading `ranks[mode]` to a few digits."""

    def __init__(
        self, ranks: Mapping[int, int], widths: Mapping[int, int], rng: np.random.Generator
    ) -> None:
        self._ranks, self.widths, self._rng = ranks, widths, rng
        self.guards: Factors = {}
        """The vectors that follow those leading ones."""
        self._squares: dict[int, Array] = {}

    def found_gaps(self, tensor: Tensor) -> bool:
        """Whether every spectrum was seen to drop at its cut."""
        seen = ((tensor.backend.to_numpy(x), self._ranks[m]) for m, x in self._squares.items())
        return sum(len(x) > k and x[k] <= GAP * x[k - 1] for x, k in seen) == len(self._ranks)

    def sampled(self, tensor: Tensor, mode: int) -> Start | None:
        """The first cut from a sample or, if that turns out to be poor, from the rest as well."""
        rank, width = self._ranks[mode], self.widths[mode]
        sample = Sample.for_cut(tensor, mode)
        if not (sample and subspace.pays((tensor.shape[mode],) * 2, rank)):
            return None
        coarse = tensor.dtype.char in "dD"
        matrix = Unfolding(sample.tensor, mode, coarse)
        spectrum = _iterated(matrix, gram := matrix.gram(), rank, self._rng)[0]
        if sample.stands_out(squares := spectrum.on_host(), rank, tensor.shape[mode]):
            start = Start(Products(tensor), {mode: spectrum.leading(width)})
            if sample.was_fair(start.products.extend(start.factors, [mode]), squares[rank - 1]):
                self.guards[mode] = spectrum.vectors[:, rank:]
                return start
        else:
            self.widths = self._ranks  # beyond the cut there is only noise
        gram = sum((Unfolding(other, mode, coarse).gram() for other in sample.others()), gram)
        vectors = _leading(matrix, gram, rank, rank + subspace.GUARDS, self._rng)[0].vectors
        self.guards[mode] = vectors[:, rank:]
        return Start(
            Products(tensor), {mode: tensor.backend.contiguous(vectors[:, : self.widths[mode]])}
        )

    def __call__(self, tensor: Tensor, mode: int) -> tuple[Array, float]:
        rank, width = self._ranks[mode], self.widths[mode]
        vectors, dropped = self._vectors(tensor, mode, rank)
        if vectors.shape[-1] == rank + subspace.GUARDS:
            self.guards[mode] = vectors[:, rank:]
        return tensor.backend.contiguous(vectors[:, :width]), dropped

    def _vectors(self, tensor: Tensor, mode: int, rank: int) -> tuple[Array, float]:
        matrix, width = unfolding(tensor, mode), self.widths[mode]
        side, count = min(matrix.shape), rank + subspace.GUARDS
        if tensor.is_sparse and side > max(tensor.gram_side, LONG_SIDE * count):
            return self._by_powers(matrix, count, tensor.dtype), 0.0
        if krylov.pays(matrix, rank, tensor.gram_side):
            return starts.at_ranks(self.widths)(tensor, mode)[0], 0.0
        if side > max(KRYLOV_SIDE * (count + subspace.GUARDS), tensor.is_sparse * tensor.gram_side):
            block = gaussian(tensor.backend, self._rng, (matrix.shape[0], count), tensor.dtype)
            block, squares = krylov.step(matrix, block, precise=False)
            at_cut, last = tensor.backend.read_scalars([squares[rank - 1], squares[-1]])
            if last <= STEEP * at_cut:
                return block, 0.0
        if coarse := _may_be_coarse(tensor, side):
            matrix = Unfolding(tensor, mode, coarse)
        wanted = count if subspace.pays(matrix.shape, rank) and not is_tall(matrix) else width
        spectrum, dropped = _leading(matrix, matrix.gram(), rank, wanted, self._rng)
        self._squares[mode] = spectrum.squares
        return spectrum.leading(wanted), 0.0 if coarse else dropped

    def _by_powers(self, matrix: Matrix, count: int, dtype: np.dtype[Any]) -> Array:
        """Sparse products cost less than orthonormalising, so that is done on one side only."""
        backend = matrix.backend
        block = gaussian(backend, self._rng, (matrix.shape[0], count), dtype)
        for _ in range(ROUNDS * ROUND_STEPS):
            block = backend.orthonormal(matrix.times(adjoint(matrix.projected(block))))
        return block @ Spectrum.of(Small(backend, matrix.projected(block)), False).vectors


def _may_be_coarse(tensor: Tensor, side: int) -> bool:
    large = side >= COARSE_SIDE and tensor.size >= COARSE_ENTRIES
    return large and not tensor.is_sparse and tensor.dtype.char in "dD"


def _leading(
    matrix: Matrix, gram: Array, rank: int, width: int, rng: np.random.Generator
) -> tuple[Spectrum, float]:
    """At least `width` vectors, and a lower bound on the share of the energy beyond `rank`."""
    backend, side = matrix.backend, min(matrix.shape)
    if side > LONG_SIDE * (rank + subspace.GUARDS):
        spectrum, settled = _iterated(matrix, gram, rank, rng)
        if settled:
            return spectrum, 0.0
    spectrum = Spectrum(matrix, *backend.eigh(gram, min(width, side)))
    squares = spectrum.on_host().tolist()
    return spectrum, sum(squares[rank:]) / (sum(squares) or 1.0)


def _iterated(
    matrix: Matrix, gram: Array, rank: int, rng: np.random.Generator
) -> tuple[Spectrum, bool]:
    """By subspace iteration from a random block, and whether that has settled."""
    backend, dtype = matrix.backend, matrix.backend.dtype(gram)
    block, before = gaussian(backend, rng, (gram.shape[0], rank + subspace.GUARDS), dtype), 0.0
    edge = None
    for _ in range(ROUNDS):
        values, block = subspace.ritz_pairs(backend, gram, block, ROUND_STEPS, edge)
        squares, edge = (spectrum := Spectrum(matrix, values, block)).on_host(), values[-1]
        gained, before = squares[:rank].sum() - before, squares[:rank].sum()
        gap, noise = squares[rank - 1] - squares[-1], ROUNDING * epsilon(dtype) * before
        if squares[-1] <= STEEP**3 * squares[rank - 1] or gained <= SETTLED * gap + noise:
            return spectrum, True
        if squares[-1] > FLAT * squares[rank - 1]:
            break
    return spectrum, False
