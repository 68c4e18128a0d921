"""Running the library's decompositions on the slices that have data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tuckeralt_backends import owner

from .. import TuckerResult, robust_tucker
from .._base.warn import warn, withholding
from . import _preprocessing
from ._turns import holding

ROBUST_OPTIONS = "threshold", "modes", "seed", "backend", "device", "dtype"


def fitted(
    method: Callable[..., TuckerResult], dims: list[str], rank: Any, values: Any
) -> tuple[Any, dict[int, Any]]:
    part, places, arguments = _without_empty_slices(values, dims, rank)
    with holding(False):
        return _on_host(method(part, **arguments), places, values.shape)


def fitted_above_noise(
    method: Callable[..., TuckerResult], dims: list[str], steps: _preprocessing.Steps, values: Any
) -> tuple[Any, dict[int, Any]]:
    """`rank="auto"` needs noise of one level, which weights or a scale may give it or take from it.

    Uneven noise passes for signal, so of the ranks with and without them, the least are kept.
    """
    names = [name for name in (_preprocessing.WEIGHTS, _preprocessing.SCALE) if name in steps]
    fits = []
    for count in range(len(names) + 1):
        undone = {name: steps[name] for name in names[:count]}
        each = _preprocessing.undone(undone, xr.Variable(dims, values)).values
        with withholding() as warnings:
            fits.append((fitted(method, dims, "auto", each), warnings))
    (core, factors), warnings = best = min(fits, key=lambda fit: fit[0][0].size)
    for warning in warnings:
        warn(*warning)
    if best is fits[0]:
        return core, factors
    ranks = {dims[axis]: factor.shape[1] for axis, factor in factors.items()}
    return fitted(partial(method, modes=None), dims, ranks, values)


def outliers(
    array: xr.DataArray, rank: Any, center: Any, scale: Any, weights: Any, options: dict[str, Any]
) -> xr.Variable:
    """They would spoil a mean, so the search for them centres by the median."""
    if rank is None or isinstance(rank, str):
        raise ValueError("robust needs a rank in numbers, since outliers would pass for components")
    steps = _preprocessing.steps_for(array, center, scale, weights, by_median=True)
    values = _preprocessing.applied(steps, array.variable)
    part, places, arguments = _without_empty_slices(values, list(map(str, array.dims)), rank)
    chosen = {name: options[name] for name in ROBUST_OPTIONS if name in options}
    found = np.zeros(values.shape, bool)
    with holding(False):
        found[np.ix_(*places)] = _to_numpy(robust_tucker(part, **arguments, **chosen)[1])
    return xr.Variable(array.dims, found)


def _without_empty_slices(
    values: Any, dims: list[str], rank: Any
) -> tuple[Any, list[Any], dict[str, Any]]:
    """The slices that have an observed entry, their indices, and the arguments of their fit."""
    places = occupied(values)
    if isinstance(rank, dict):
        for dim, count in rank.items():
            if isinstance(count, str):
                raise TypeError(
                    f"the rank of {dim!r} must be a number. For some dimensions only, pass "
                    f'rank="auto" with modes={list(rank)}'
                )
            if isinstance(count, int | np.integer) and count > (
                size := len(places[dims.index(dim)])
            ):
                raise ValueError(
                    f"the rank of {dim!r} is {count}, but it has only {size} labels with data"
                )
        rank = {dims.index(dim): count for dim, count in rank.items()}
    seen = ~np.isnan(part := values[np.ix_(*places)])
    return part, places, {"rank": rank, "mask": None if seen.all() else seen}


def occupied(values: Any) -> list[Any]:
    """Along each axis, the indices of the slices that have an observed entry."""
    seen, axes = ~np.isnan(values), set(range(values.ndim))
    return [np.flatnonzero(seen.any(tuple(axes - {axis}))) for axis in range(values.ndim)]


def _on_host(
    result: TuckerResult, places: list[Any], shape: tuple[int, ...]
) -> tuple[Any, dict[int, Any]]:
    """The core and the factors, with zeros for the slices that were left out."""

    def padded(array: Any, axis: int, mode: int) -> Any:
        sizes = (*array.shape[:axis], shape[mode], *array.shape[axis + 1 :])
        whole = np.zeros(sizes, np.result_type(array, float))
        whole[(slice(None),) * axis + (places[mode],)] = array
        return whole

    core, pairs = _to_numpy(result.core), zip(result.modes, result.factors, strict=True)
    for mode in set(range(len(shape))) - set(result.modes):
        core = padded(core, mode, mode)
    return core, {mode: padded(_to_numpy(factor), 0, mode) for mode, factor in pairs}


def _to_numpy(array: Any) -> Any:
    holder = owner(array)
    assert holder
    return holder.to_numpy(array)
