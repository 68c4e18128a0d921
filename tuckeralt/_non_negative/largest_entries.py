"""The non-negative model that holds a tensor's largest entries, as a start.

On very sparse data, each mode's leading vectors lie on slices that belong to different entries.
The core between them can then be zero, and no sweep leaves that point.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tuckeralt_backends import Array, Backend

from .._base.linalg import Factors
from .._base.log import logger
from .._completion.observations import Observations
from .._core.products import Products
from .._core.state import Start
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region
from .._tensors.sparse import Sparse
from .steps import positive

CANDIDATES = 4  # entries for each column: beyond the rank, those that share slices may still fit

Largest = tuple[Any, Any]
"""The coordinates, order × count, and the values of some entries, in falling order of value."""


def unless_worse(data: Observations, start: Start) -> Start:
    """`start`, or the model of the largest entries if that is nearer to the data.

    Sweeps never raise the cost, so a run from here ends no worse than those entries alone.
    """
    known, energy = data.known, float(data.energy())
    ranks = {mode: factor.shape[1] for mode, factor in start.factors.items()}
    if not (ranks and energy):
        return start
    error, count = (
        data.squared_distance(start.core, start.factors),
        CANDIDATES * max(ranks.values()),
    )
    if count * float(known.peak()) ** 2 < (1 - error) * energy:
        return start
    factors = _unit_vectors(known, _largest(known, count)[0], ranks)
    core = positive(Products(known).core(factors))
    if data.squared_distance(core, factors) >= error:
        return start
    logger.info("start: the tensor's largest entries, since they fit it better")
    data.guess_from(core, factors)
    return Start(Products(data.tensor), factors, error=1.0, core=core)


def _unit_vectors(tensor: Tensor, coords: Any, ranks: Mapping[int, int]) -> Factors:
    """Factors that pick the slices of each entry in turn, for as long as there are columns."""
    slices: dict[int, list[int]] = {mode: [] for mode in ranks}
    for entry in coords.T.tolist():
        new = [mode for mode in ranks if entry[mode] not in slices[mode]]
        if all(len(slices[mode]) < ranks[mode] for mode in new):
            for mode in new:
                slices[mode].append(entry[mode])
    factors = Factors()
    for mode, rank in ranks.items():
        rows = list(dict.fromkeys([*slices[mode], *coords[mode].tolist(), *range(rank)]))[:rank]
        columns = np.arange(tensor.shape[mode])[:, None] == np.array(rows)
        factors[mode] = tensor.backend.asarray(columns.astype(tensor.dtype), tensor.dtype)
    return factors


def _largest(tensor: Tensor, count: int) -> Largest:
    """The `count` largest entries by value. A large negative one is of no use to the model."""
    if isinstance(tensor, Sparse):
        return _first(tensor.coords, tensor.backend.to_numpy(tensor.values), count)
    found: Largest = tensor.reduce(Reduction(partial(_of_block, count), partial(_merged, count)))
    return found


def _of_block(count: int, backend: Backend, block: Array, region: Region) -> Largest:
    values = backend.to_numpy(block).ravel()
    flat = np.flatnonzero(values > 0)
    flat = flat[np.argsort(-values[flat], kind="stable")[:count]]
    corner = np.array([[interval.start] for interval in region])
    return np.array(np.unravel_index(flat, tuple(block.shape))) + corner, values[flat]


def _merged(count: int, _: Backend, first: Largest, second: Largest) -> Largest:
    return _first(np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]]), count)


def _first(coords: Any, values: Any, count: int) -> Largest:
    """Ties go by position, so that the choice does not depend on how the tensor is stored."""
    least = np.sort(values)[-count:].min(initial=np.inf)
    kept = np.flatnonzero((values >= least) & (values > 0))
    kept = kept[np.lexsort((*coords[::-1, kept], -values[kept]))[:count]]
    return coords[:, kept], values[kept]
