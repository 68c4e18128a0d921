"""Why `rank="auto"` has found next to no noise to remove."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import fibres
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region

NEARLY_FULL = 0.5  # of its largest possible rank, in the geometric mean over the modes
LONG = 12  # a shorter mode, such as colour, often has full rank


def is_nearly_full(shape: Sequence[int], ranks: Mapping[int, int]) -> bool:
    """Whether the long modes keep most of their components."""
    sides = {mode: min(shape[mode], prod(shape) // shape[mode]) for mode in ranks}
    shares = [ranks[mode] / side for mode, side in sides.items() if side >= LONG]
    return bool(shares) and prod(shares) > NEARLY_FULL ** len(shares)


def likely_cause(tensor: Tensor) -> str:
    """A sentence or two for the warning. It takes a pass."""
    of_block = partial(_summary, tensor.shape, int(tensor.exponent))
    are_counts, *bounds = tensor.reduce(Reduction(of_block, _combined))
    for mode, (least, most) in enumerate(bounds):
        if len(flat := np.flatnonzero((least == most) & (most != 0))):
            return (
                f"Here {len(flat)} slices along mode {mode} are constant, from index {flat[0]} on, "
                "and so have no noise. Leave them out."
            )
    if are_counts:
        return (
            "If these are counts, their noise grows with their mean, and 2 * sqrt(tensor + 3 / 8) "
            "levels it."
        )
    return (
        "The noise here is likely to be correlated, to differ between slices, or to be absent, as "
        "in smooth or interpolated fields. If you know its deviation, pass noise=."
    )


def _summary(
    shape: Sequence[int], exponent: int, backend: Backend, block: Array, region: Region
) -> list[Any]:
    """Whether all entries are whole and not negative, and the bounds of each slice."""
    bounds = []
    for mode, size in enumerate(shape):
        rows = backend.to_numpy(fibres(backend, block, mode))
        least, most = np.full(size, np.inf), np.full(size, -np.inf)
        least[region[mode]], most[region[mode]] = rows.real.min(1), rows.real.max(1)
        bounds.append((least, most))
    return [not exponent and bool(np.all(rows == np.round(abs(rows)))), *bounds]


def _combined(_: Backend, first: list[Any], second: list[Any]) -> list[Any]:
    pairs = zip(first[1:], second[1:], strict=True)
    bounds = [(np.minimum(a[0], b[0]), np.maximum(a[1], b[1])) for a, b in pairs]
    return [first[0] and second[0], *bounds]
