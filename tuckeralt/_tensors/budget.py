"""Sharing a memory budget among slabs, small matrices and kept products."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite, isqrt, prod
from numbers import Real

MAX_GRAM_SIDE = 4096  # beyond, a Gram matrix and its eigenvectors cost more than iterating
SLAB_COPIES = 7  # two read ahead, one being converted, one in use, and a reduction's temporaries
MATRIX_COPIES = 8  # a small matrix, its scaled copy, and the workspace of its factorisation
SUM_COPIES = 3  # a product that is summed over slabs, one term of it, and its unfolding
MIN_SLAB_BYTES = 2**14
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class BudgetError(ValueError):
    """A memory budget cannot be met."""


def parse_bytes(memory: object) -> int:
    """A number of bytes, from a number or from text such as "256MB" or "1.5 GiB"."""
    count = 0.0
    if isinstance(memory, str):
        if match := re.fullmatch(
            r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?b?", memory.strip().lower()
        ):
            count = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""]
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        count = float(memory)
    if not (isfinite(count) and count >= 1):
        raise ValueError(
            f"memory must be a number of bytes or a size such as '256MB'; got {memory!r}"
        )
    return int(count)


def format_bytes(count: int) -> str:
    """A size that `parse_bytes` reads, rounded up."""
    for unit, power in ("TB", 4), ("GB", 3), ("MB", 2):
        if count >= 10 * 1000**power:
            return f"{-(-count // 1000**power)}{unit}"
    return f"{-(-count // 1000)}kB"


@dataclass(frozen=True)
class Workspace:
    """What a decomposition holds beside the tensor."""

    ranks: Mapping[int, int]
    """The columns of the widest matrix that multiplies each mode."""
    matrix: int
    """The entries of its largest small matrix."""
    gram: int
    """The entries of a Gram matrix that would save many passes, if there is room for it."""


@dataclass(frozen=True)
class Budget:
    """How many entries each use may take."""

    slab: int
    matrix: int
    keep: int
    gram_side: int

    @classmethod
    def share(
        cls,
        memory: int,
        shape: Sequence[int],
        itemsize: int,
        chunk: int,
        workspace: Workspace,
        good_slab: int,
    ) -> Budget:
        """Divide `memory` bytes, or refuse with the amount that would do."""
        ranks, matrix = workspace.ranks, workspace.matrix
        fibre = max(MIN_SLAB_BYTES // itemsize, *(shape[mode] for mode in ranks))
        # A block of C is whole along every compressed mode, and a chunk is decompressed whole.
        summed = max(prod(ranks.values()) // rank * shape[mode] for mode, rank in ranks.items())
        small = MATRIX_COPIES * matrix + SUM_COPIES * summed + 2 * chunk
        if (needed := (small + SLAB_COPIES * fibre) * itemsize) > memory:
            rank = tuple(ranks[mode] for mode in sorted(ranks))
            raise BudgetError(
                f"a memory budget of {memory:,} bytes is too small for a tensor of shape "
                f"{tuple(shape)} at rank {rank}: {format_bytes(needed)} would do. Set the "
                "budget with memory= or --memory; by default it is a quarter of the free memory."
            )
        spare = memory // itemsize - small
        if 0 < (more := MATRIX_COPIES * (workspace.gram - matrix)) <= spare - SLAB_COPIES * fibre:
            matrix, spare = workspace.gram, spare - more
        slab = max(fibre, min(good_slab, spare // (3 * SLAB_COPIES)))
        keep = (spare - SLAB_COPIES * slab) * 2 // 3  # the rest is for products of the product
        return cls(slab, matrix, keep, min(MAX_GRAM_SIDE, isqrt(matrix)))
