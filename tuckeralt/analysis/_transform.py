"""New data, matched to a model by its labels and expressed in its components."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from .. import History, TuckerResult, non_negative_tucker
from .._base.warn import warn
from . import _layout, _preprocessing
from ._components import times, unfolded
from ._labels import reindexed, taken_like, unknown_labels

OTHER_DATA = 0.01  # of the core: the data of the fit gives it back more closely than this


def transformed(dataset: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    compressed = _layout.dims_in(dataset, "compressed_dims")
    samples = _sample_dims(dataset, array)
    projected = [dim for dim in compressed if dim not in samples]
    if samples == compressed and len(samples) == 1:
        return scores(dataset, array, samples[0])
    array = _prepared(dataset, array, samples, projected)
    values = array.values
    core = _core_of(dataset, values, {array.dims.index(dim): dim for dim in projected})
    names = [f"{dim}_component" if dim in projected else dim for dim in array.dims]
    coords = {name: c for name, c in array.coords.items() if not set(c.dims) & set(projected)}
    coords |= {dim: dataset.indexes[dim] for dim in names if dim not in array.dims}
    for dim in set(projected) & set(_layout.dims_in(dataset, "centred_dims")):
        own = dataset[_layout.CORE].values
        if core.shape != own.shape or (dim in array.indexes and dim in dataset.indexes):
            continue
        if np.linalg.norm(np.nan_to_num(core) - own) > OTHER_DATA * np.linalg.norm(own):
            warn(
                f"the new data has as many entries along {dim!r} as the fit, and no labels to "
                "tell them apart, so they are taken for the same. If they are new samples, "
                "label both, or pass another number of them"
            )
    return xr.DataArray(core, coords, names, _layout.CORE)


def _prepared(
    dataset: xr.Dataset, array: xr.DataArray, samples: list[str], matched: list[str]
) -> xr.DataArray:
    """With the model's labels along the `matched` dimensions, and centred, scaled and weighted."""
    for dim in matched:
        array = reindexed(array, dataset, dim)
    array = array.transpose(..., *(dim for dim in _layout.dims_in(dataset) if dim in array.dims))
    values = _preprocessing.applied(_steps(dataset, array, samples), array.variable)
    if np.isnan(values).all():
        raise ValueError("the new data has no observed entry where the model has one")
    return array.copy(data=values)


def _sample_dims(dataset: xr.Dataset, array: xr.DataArray) -> list[str]:
    """Those along which the data has other samples than the fit had."""
    centred, found = _layout.dims_in(dataset, "centred_dims"), []
    for dim in _layout.dims_in(dataset):
        unknown = unknown_labels(array, dataset, dim) if dim in array.dims else f"no {dim!r}"
        if unknown and f"factor_{dim}" in dataset.data_vars and dim not in centred:
            raise ValueError(
                f"the new data has {unknown}, which does not match the model. New samples go "
                "along a dimension that the fit left out of its rank, or centred over"
            )
        if unknown or (centred == [dim] and array.sizes[dim] < dataset.sizes[dim]):
            found.append(dim)
    return found


def _steps(dataset: xr.Dataset, array: xr.DataArray, samples: list[str]) -> _preprocessing.Steps:
    steps = _preprocessing.steps_in(dataset)
    for name, step in steps.items():
        for dim in set(step.dims) & set(samples):
            unknown = unknown_labels(array, dataset, dim) if dim in array.dims else f"no {dim!r}"
            if unknown:
                raise ValueError(
                    f"the new data has {unknown}, which does not match the model: its {name} "
                    f"varies along {dim!r}, and is known only for the labels of the fit. To take "
                    "new samples there, centre, scale or weight each yourself before the fit"
                )
    return {name: taken_like(step, array) for name, step in steps.items()}


def _core_of(dataset: xr.Dataset, values: Any, dims: dict[int, str]) -> Any:
    factors, seen = [dataset[f"factor_{dim}"].values for dim in dims.values()], ~np.isnan(values)
    if not factors:
        return values
    modes, rank = tuple(dims), [factor.shape[1] for factor in factors]
    is_empty = ~seen.any(modes, keepdims=True)
    values, mask = np.where(seen, values, 0), None if (seen | is_empty).all() else seen | is_empty
    if dataset.attrs["non_negative"]:
        given: dict[str, Any] = {"modes": modes, "fixed": modes, "init": factors, "mask": mask}
        core = non_negative_tucker(values, rank, **given).core
    else:
        core = TuckerResult(
            core=np.zeros((1,) * values.ndim, dataset[_layout.CORE].dtype), factors=factors,
            modes=modes, relative_error=0, converged=True, passes=0, history=History([], [], []),
        ).transform(values, mask)  # fmt: skip
    return np.where(is_empty, np.nan, core)


def scores(dataset: xr.Dataset, array: xr.DataArray, dim: str) -> xr.DataArray:
    """The rows that the factor of `dim` would have for the slices of `array` along it."""
    dims, (core, factors, _) = _layout.dims_in(dataset), _layout.components_in(dataset)
    axis, others = dims.index(dim), [other for other in dims if other != dim]
    for other in others:
        if (
            unknown := unknown_labels(array, dataset, other)
            if other in array.dims
            else f"no {other!r}"
        ):
            raise ValueError(
                f"the new data has {unknown}, which does not match the model. The samples go "
                f"along {dim!r}"
            )
    array = _prepared(dataset, array, [dim], others).transpose(..., *others)
    for other in others:  # where the fit had no data, the model's values are no pattern to match
        array = array.where(dataset.variables[f"residual_{other}"].notnull())
    if (never := dataset.data_vars.get(f"never_observed_along_{dim}")) is not None:
        array = array.where(never.variable == 0)
    patterns = unfolded(times(core, {a: P for a, P in factors.items() if a != axis}), axis).T
    found = _solved(
        patterns, array.values.reshape(-1, len(patterns)), dataset.attrs["non_negative"]
    )
    kept, name = array.isel(dict.fromkeys(others, 0), drop=True), f"{dim}_component"
    coords = {**kept.coords, name: dataset.indexes[name]}
    return xr.DataArray(found.reshape(*kept.shape, -1), coords, (*kept.dims, name), "scores")


def _solved(patterns: Any, rows: Any, non_negative: bool) -> Any:
    """Least squares on the entries that are not NaN, once for all rows with the same holes."""
    from scipy.optimize import nnls

    found = np.full((len(rows), patterns.shape[1]), np.nan, np.result_type(rows, patterns))
    alike, rank, too_few = defaultdict(list), np.linalg.matrix_rank(patterns), 0
    for at, row in enumerate(rows):
        alike[np.packbits(np.isnan(row)).tobytes()].append(at)
    for members in alike.values():
        if (seen := ~np.isnan(rows[members[0]])).any():
            matrix, values = patterns[seen], rows[members][:, seen]
            solution, _, seen_rank, _ = np.linalg.lstsq(matrix, values.T)
            found[members] = (
                [nnls(matrix, row)[0] for row in values] if non_negative else solution.T
            )
            too_few += len(members) * (seen_rank < rank)
    if too_few:
        warn(
            f"the observed entries do not determine the scores of {too_few:,} of the {len(rows):,} "
            "samples: they are too few. Do not trust those"
        )
    return found
