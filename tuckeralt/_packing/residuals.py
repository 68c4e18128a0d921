"""Comparing a tensor with its packed model entry by entry, in one pass over its blocks."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tuckeralt_backends import Backend

from .._base.linalg import Factors, multiply
from .._saving.saved import Record
from .._tensors.base import Reduction, Tensor
from .._tensors.blocks import Region, extent
from . import corrections

COST_SAMPLE = 2**15  # entries of a residual, from which the cost of its corrections is predicted

Values = Callable[[Region], Any]
"""Gives an approximation's values on a block, as a new array in double precision."""


class Residual(NamedTuple):
    """What is known of the tensor less an approximation, over the observed entries."""

    squared_norm: float
    peak: float
    places: Any
    integers: Any
    """These two are the corrections that bring it within the tolerance."""
    sample: Any


def model_values(backend: Backend, core: Any, factors: Factors) -> Values:
    """The values of a Tucker model."""

    def on_block(region: Region) -> Any:
        part = core[
            tuple(slice(None) if m in factors else interval for m, interval in enumerate(region))
        ]
        rows = {mode: factor[region[mode]] for mode, factor in factors.items()}
        return backend.contiguous(multiply(backend, part, rows))

    return on_block


def decoded_values(backend: Backend, record: Record, shape: tuple[int, ...]) -> Values:
    """The values of a packed file, with its corrections, and rounded to its dtype."""
    double, additions = record.corrected or (record, None)
    model = model_values(backend, double.core, dict(zip(double.modes, double.factors, strict=True)))
    if additions is None:
        return model

    def on_block(region: Region) -> Any:
        picks = [range(interval.start, interval.stop) for interval in region]
        with np.errstate(over="ignore"):  # the residual will tell
            block = additions.on_region(model(region), picks, shape)
            block[...] = block.astype(record.core.dtype, copy=False)
        return block

    return on_block


def residual(tensor: Tensor, missing: Any, values: Values, tolerance: float = np.inf) -> Residual:
    """Measure tensor − values, which counts as zero where an entry is `missing`."""

    def of_block(backend: Backend, block: Any, region: Region) -> list[tuple[Region, Residual]]:
        rest = values(region)
        np.subtract(block, rest, out=rest)
        if missing is not None:
            np.copyto(rest, 0, where=missing[region])
        flat = rest.reshape(-1)
        sizes = abs(flat)
        places, integers = corrections.needed(flat, tolerance, sizes)
        places = _in_tensor(places, region, tensor.shape)
        norms = float(backend.squared_norm(flat)), float(sizes.max())
        sample = flat[_sample_places(region, tensor)]
        return [(region, Residual(*norms, places, integers, sample))]

    norms, peaks, *lists = zip(*_in_order(tensor.reduce(Reduction(of_block))), strict=True)
    places, integers, sample = map(np.concatenate, lists)
    if np.any(places[1:] < places[:-1]):
        order = np.argsort(places, kind="stable")
        places, integers = places[order], integers[order]
    return Residual(sum(norms), float(np.max(peaks)), places, integers, sample)


def sample_of(tensor: Tensor, missing: Any) -> Any:
    """A random sample of the entries, with zero for those that are `missing`."""

    def of_block(_: Backend, block: Any, region: Region) -> list[tuple[Region, Any]]:
        coords = np.unravel_index(_sample_places(region, tensor), block.shape)
        return [(region, block[coords] * (missing is None or ~missing[region][coords]))]

    return np.concatenate(_in_order(tensor.reduce(Reduction(of_block))))


def _in_order(blocks: list[tuple[Region, Any]]) -> list[Any]:
    """The blocks' values in one order, however the threads shared them."""
    return [value for _, value in sorted(blocks, key=lambda each: _corner(each[0]))]


def _corner(region: Region) -> list[int]:
    return [interval.start for interval in region]


def _sample_places(region: Region, tensor: Tensor) -> Any:
    """The flat indices, within a block, of its part of the sample."""
    size = prod(extent(region))
    if tensor.size <= COST_SAMPLE:
        return np.arange(size)
    count = 1 + size * COST_SAMPLE // tensor.size
    return np.random.default_rng(_corner(region)).integers(size, size=count)


def _in_tensor(places: Any, region: Region, shape: tuple[int, ...]) -> Any:
    """Flat indices within a block, as flat indices of the tensor."""
    first = np.ravel_multi_index(_corner(region), shape)
    if corrections.is_contiguous(extent(region), shape):
        return first + places
    return first + np.ravel_multi_index(np.unravel_index(places, extent(region)), shape)
