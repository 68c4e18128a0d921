"""All that is kept of the blocks so far, and how one more block changes it.

The method is close to that of De, Li, Kolla and Phipps (2023). Each basis grows by what it misses
of a new block, and the growing mode is an incremental SVD of the blocks in those bases.
"""

from __future__ import annotations

from collections.abc import Callable
from math import frexp
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors, adjoint, times_power_of_two
from .._base.models import padded
from .._base.tolerances import gram_floor, is_coarse
from .._core.spectrum import whole_spectrum
from .._tensors.base import Tensor
from .._tensors.matrices import unfolding
from .._tensors.memory import InMemory

SHARE = 1 / 16  # of the squared bound: what the bases may drop, and what the growing mode may
SPENT_AT_ONCE = 0.5  # of what is left of that: with room to spare, the next blocks need no growth
NEARLY_FULL = 0.85  # of a mode's size: a wider basis is completed, since growing it saves little
LEAST_WAITING = 16  # slices: the SVD waits for so many, and for as many as its rank
SCALE_RANGE = 16  # in powers of two: the scale changes for a block whose norm is larger


class Stretch(NamedTuple):
    """Slices in a row that were projected on bases of the same widths."""

    length: int
    widths: tuple[int, ...]
    """Of the bases, in the order of their modes."""
    dropped: float
    """The squared norm that those missed."""


class Summary(NamedTuple):
    """It is never changed in place. Its values and squared norms are of the data · 2^`exponent`."""

    mode: int
    bases: Factors
    """Orthonormal, for each of the other modes."""
    cores: tuple[Array, ...] = ()
    """The core of the last SVD, if there was one, and then the blocks since, in their bases."""
    rotations: tuple[Array, ...] = ()
    """The left factor of each SVD. Its rows are the core before, and then the waiting slices."""
    stretches: tuple[Stretch, ...] = ()
    energy: float = 0.0
    truncated: float = 0.0
    """The squared norm that the SVDs have dropped."""
    exponent: int = 0

    @property
    def length(self) -> int:
        return sum(stretch.length for stretch in self.stretches)

    @property
    def dropped(self) -> float:
        return sum(stretch.dropped for stretch in self.stretches)

    def mapped(self, change: Callable[[Array], Array]) -> Summary:
        """With each array changed."""
        return self._replace(
            bases={mode: change(basis) for mode, basis in self.bases.items()},
            cores=tuple(map(change, self.cores)),
            rotations=tuple(map(change, self.rotations)),
        )

    def core(self, backend: Backend) -> Array:
        """The `cores` as one, in the bases as they are now."""
        parts = list(self.cores)
        for mode, basis in self.bases.items():
            parts = [padded(backend, x, mode, 0, basis.shape[1] - x.shape[mode]) for x in parts]
        return backend.contiguous(backend.concatenate(parts, self.mode))

    def by_slice(self, backend: Backend, factor: Array) -> Array:
        """From a factor with a row for each slice of `core`, the one with a row for each slice."""
        rows = []
        for at in reversed(range(len(self.rotations))):
            rank = self.rotations[at].shape[1]
            rows.append(factor[rank:])
            factor = self.rotations[at] @ factor[:rank]
        return backend.concatenate([factor, *reversed(rows)], 0)


def with_block(summary: Summary, block: Tensor, allowed: float) -> Summary:
    """After one more block. In the end, the share `allowed` of the energy may be lost."""
    backend, own = block.backend, float(block.energy())
    summary = _at_scale_for(summary, backend, own, int(block.exponent))
    shift = summary.exponent - int(block.exponent)
    energy = summary.energy + _shifted(own, 2 * shift)
    budget = _shifted(max(0.0, SHARE * allowed * energy - summary.dropped), -2 * shift)
    others = sorted(set(range(len(block.shape))) - {summary.mode}, key=lambda m: -block.shape[m])
    bases, left = Factors(), min(budget, own * len(others) / SPENT_AT_ONCE)
    dropped = 0.0
    for at, mode in enumerate(others):
        share = (left - dropped) / (len(others) - at)
        bases[mode], block, lost = _grown(summary.bases.get(mode), block, mode, share)
        dropped += lost

    bases, core = dict(sorted(bases.items())), backend.contiguous(block.array())
    widths = tuple(basis.shape[1] for basis in bases.values())
    new = Stretch(core.shape[summary.mode], widths, _shifted(dropped, 2 * shift))
    stretches = summary.stretches
    if stretches and (last := stretches[-1]).widths == widths:
        new = Stretch(last.length + new.length, widths, last.dropped + new.dropped)
        stretches = stretches[:-1]
    cores = (*summary.cores, times_power_of_two(backend, core, max(shift, -1200) if own else 0))
    summary = summary._replace(bases=bases, cores=cores, stretches=(*stretches, new), energy=energy)
    rank = summary.rotations[-1].shape[1] if summary.rotations else 0
    waiting = sum(core.shape[summary.mode] for core in cores) - rank
    return _truncated(summary, backend, allowed) if waiting >= max(rank, LEAST_WAITING) else summary


def _at_scale_for(summary: Summary, backend: Backend, energy: float, exponent: int) -> Summary:
    """In a scale that holds a block of this energy, which is itself scaled by 2^`exponent`."""
    fitting = exponent - frexp(energy**0.5)[1]
    if not energy or (summary.energy and summary.exponent - fitting <= SCALE_RANGE):
        return summary
    shift = fitting - summary.exponent if summary.energy else 0
    return summary._replace(
        cores=tuple(times_power_of_two(backend, core, max(shift, -1200)) for core in summary.cores),
        stretches=tuple(
            s._replace(dropped=_shifted(s.dropped, 2 * shift)) for s in summary.stretches
        ),
        energy=_shifted(summary.energy, 2 * shift),
        truncated=_shifted(summary.truncated, 2 * shift),
        exponent=fitting,
    )


def _shifted(value: float, exponent: int) -> float:
    with np.errstate(over="ignore", under="ignore"):
        return float(np.ldexp(value, exponent))


def _grown(basis: Array, block: Tensor, mode: int, budget: float) -> tuple[Array, Tensor, float]:
    """A basis that misses at most `budget` of the block; the block in it; and what it misses."""
    backend, size, energy = block.backend, block.shape[mode], float(block.energy())
    rest, width = block, 0 if basis is None else basis.shape[1]
    if basis is not None:
        inside = block.times(adjoint(basis), mode)
        if width == size or not energy:
            return basis, inside, 0.0
        lost = energy - float(inside.energy())
        if is_coarse(lost / energy, block.dtype) and lost <= budget:
            return basis, inside, lost
        rest = InMemory(backend, block.array() - inside.times(basis, mode).array())
        if (lost := float(rest.energy())) <= budget:
            return basis, inside, lost
    leading, tails = _spectrum(rest, mode, SPENT_AT_ONCE * budget)
    count = min(max(1, int((tails > SPENT_AT_ONCE * budget).sum())), size - width, len(tails) - 1)
    if width + count > NEARLY_FULL * size and width + len(tails) > size:
        count = size - width
    new = leading(count)
    if basis is not None:  # Householder's QR keeps even a vector of mere rounding orthogonal
        new = backend.qr(backend.concatenate([basis, new], 1))[0][:, width:]
        new = backend.concatenate([basis, new], 1)
    new = backend.contiguous(new)
    return new, block.times(adjoint(new), mode), float(tails[count]) * (width + count < size)


def _truncated(summary: Summary, backend: Backend, allowed: float) -> Summary:
    """After the SVD along the growing mode."""
    core, mode = InMemory(backend, summary.core(backend)), summary.mode
    budget = SPENT_AT_ONCE * max(0.0, SHARE * allowed * summary.energy - summary.truncated)
    leading, tails = _spectrum(core, mode, budget)
    rank = min(max(1, int((tails > budget).sum())), len(tails) - 1)
    rotation = backend.contiguous(leading(rank))
    return summary._replace(
        cores=(backend.contiguous(core.times(adjoint(rotation), mode).array()),),
        rotations=(*summary.rotations, rotation),
        truncated=summary.truncated + float(tails[rank]),
    )


def _spectrum(tensor: Tensor, mode: int, budget: float) -> tuple[Callable[[int], Array], Any]:
    """The leading vectors of an unfolding for a rank, and the energy that each rank drops."""
    matrix = unfolding(tensor, mode)
    floor = gram_floor(tensor.dtype, 1 + min(matrix.shape) // 8) * float(tensor.energy())
    spectrum, squares = whole_spectrum(matrix, precise=budget < floor)
    return spectrum.leading, np.append(np.cumsum(squares[::-1])[::-1], 0.0)
