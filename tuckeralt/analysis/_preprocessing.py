"""Centring, scaling and weighting, in that order, and undoing them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._base.warn import withholding
from ._labels import first_place, labelled, named, taken_like, unknown_labels
from ._offsets import with_offsets

MEAN, SCALE, WEIGHTS = STEPS = "removed_mean", "removed_scale", "entry_weights"
ZERO_VARIANCE = 1e-13  # of the entries' size: a smaller deviation is rounding
TYPICAL_WITHIN = 10  # times the median distance from the median
MEAN_ROUNDS, SETTLED_MEAN = 10, 0.01  # the shift of the mean, over the squared residuals
WILD_MEAN = 2  # times the sum of squares: such a mean comes from holes that are not determined
ZERO_WEIGHT = 1e-12  # of the largest, as the cosine is at a pole
ROUNDED_WEIGHT = 1e-6  # of the largest: in single precision, that cosine is negative

Steps = Mapping[str, Any]
"""Some of `STEPS`, each a `Variable` over the dimensions along which it varies."""


def counted(data: xr.DataArray, weights: Any) -> xr.DataArray:
    """With NaN for the entries of weight zero, which count for nothing, not even for the mean."""
    if weights is None:
        return data
    values: Any = data.variable
    return data.copy(data=values.where(_weights(weights, data) > 0).values)


def steps_in(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Those of a model. A coordinate of the data may have the name of one that it lacks."""
    return {name: dataset[name] for name in STEPS if name in dataset.data_vars}


def steps_for(
    data: xr.DataArray, center: Any, scale: Any, weights: Any, by_median: bool = False
) -> dict[str, xr.Variable]:
    """The mean and the deviation are NaN where nothing is observed."""
    if data.ndim < 2:
        raise ValueError(f"data must have at least 2 dimensions; it has {data.dims}")
    if not data.count():
        raise ValueError("data has no observed entry")
    values, steps = data.variable.copy(deep=False), {}
    values.attrs, values.encoding = {}, {}
    if dims := named(center, data.dims, "center"):
        is_median = by_median and values.dtype.kind != "c"
        steps[MEAN] = _filled(values, dims).median(dims) if is_median else values.mean(dims)
    if dims := named(scale, data.dims, "scale"):
        centred = values - steps.get(MEAN, 0)
        if by_median:
            centred = _near_median(centred, dims)
        steps[SCALE] = (abs(centred - centred.mean(dims)) ** 2).mean(dims) ** 0.5
        size = abs(centred + steps.get(MEAN, 0)).mean(dims)
        if (constant := steps[SCALE] <= ZERO_VARIANCE * size).any():
            place = first_place(data.isel(dict.fromkeys(dims, 0)).copy(data=constant.values))
            raise ValueError(
                f"data has zero variance over {', '.join(dims)} at {place}, so it cannot be scaled "
                "there. Drop those entries, or set them to NaN"
            )
    if weights is not None:
        steps[WEIGHTS] = _weights(weights, data)
    return steps


def with_fitted_mean(
    steps: dict[str, Any], array: xr.DataArray, dims: list[str], fitted: Callable[[Any], Any]
) -> dict[str, Any]:
    """With the mean of the data whose holes the model has filled, and not that of the rest.

    The two differ by a pattern of no low rank, which the model would have to spend components on.
    """
    data = array.variable
    if not dims:
        return steps
    others = [dim for dim in data.dims if dim not in dims]
    fitted_at = data.notnull().any(dims) & data.notnull().any(others)
    values = applied(steps, data)
    if not (fitted_at & data.isnull()).any() or not (energy := np.nansum(abs(values) ** 2)):
        return steps
    typical = {}
    if WEIGHTS in steps:  # an entry of weight zero is a hole, and takes the weight of its fibre
        positive = steps[WEIGHTS].where(steps[WEIGHTS] > 0)
        typical[WEIGHTS] = positive.fillna(positive.mean([d for d in dims if d in positive.dims]))
    gain = np.nan_to_num((xr.zeros_like(data.real) + gains(steps | typical)).values)
    for _ in range(MEAN_ROUNDS):
        with withholding():  # the last fit gives its warnings
            core, factors = fitted(values)
        model = with_offsets(values, core, factors, gain, data.get_axis_num(dims))
        filled = undone(steps | typical, xr.Variable(data.dims, model)).where(fitted_at)
        mean = (filled.mean(dims) + (data - filled).mean(dims)).fillna(steps[MEAN])
        moved = applied(trial := steps | {MEAN: mean}, data)
        if np.nansum(abs(moved) ** 2) > WILD_MEAN * energy:
            break
        shift, misfit = (np.nansum(abs(values - other) ** 2) for other in (moved, model))
        steps, values = trial, moved
        if shift <= SETTLED_MEAN * misfit:
            break
    return steps


def _near_median(values: Any, dims: list[str]) -> Any:
    """With NaN for the entries that lie too far from the median to count for the deviation."""
    distances = abs(values - _filled(values.real, dims).median(dims))
    typical = _filled(distances, dims).median(dims)
    return values.where((distances <= TYPICAL_WITHIN * typical) | (typical == 0))


def _filled(values: Any, dims: list[str]) -> Any:
    """With zeros where nothing is observed, since NumPy warns of a median of nothing."""
    return values.where(values.notnull().any(dims), 0)


def _weights(weights: Any, data: xr.DataArray) -> Any:
    if not isinstance(weights, xr.DataArray) and np.shape(weights) != data.shape:
        raise TypeError(
            "weights must be a DataArray, whose dimensions say what they apply to: some of "
            f"{data.dims}. Got a {type(weights).__name__}"
        )
    weights = labelled(weights, "weights", list(map(str, data.dims)))
    for dim in named(weights.dims, data.dims, "weights"):
        if lacking := unknown_labels(data, weights, dim):
            raise ValueError(f"weights do not cover the data, which has {lacking}")
    values: Any = xr.Variable(weights.dims, taken_like(weights, data).values)
    if values.dtype.kind == "c" or not (largest := float(values.fillna(0).max())) > 0:
        raise ValueError("weights must be real, and some must be positive")
    observed = data.notnull().any([dim for dim in data.dims if dim not in values.dims])
    if (wrong := observed & ~(values >= -ROUNDED_WEIGHT * largest)).any():
        raise ValueError(
            f"weights are negative or NaN at {first_place(wrong)}, where there is data. In single "
            "precision the cosine of a pole is just below zero, so clip it before you take its "
            "root: np.sqrt(np.cos(np.deg2rad(lat)).clip(0))"
        )
    return values.where(values > ZERO_WEIGHT * largest, 0)


def gains(steps: Steps) -> Any:
    """What multiplies the centred data. It is NaN where the weight is zero."""
    weights = steps.get(WEIGHTS)
    return (1 if weights is None else weights.where(weights > 0)) / steps.get(SCALE, 1)


def applied(steps: Steps, values: xr.Variable) -> Any:
    """The array that the model is fitted to."""
    return ((values - steps.get(MEAN, 0)) * gains(steps)).transpose(*values.dims).values


def undone(steps: Steps, values: xr.Variable) -> Any:
    """In the data's units. Where the weight is zero, the model knows nothing."""
    return values / gains(steps) + steps.get(MEAN, 0)
